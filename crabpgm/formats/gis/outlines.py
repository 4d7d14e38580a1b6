"""Reads building outlines from a network file or a map."""

import contextlib
import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from crabpgm.errors import InputError
from crabpgm.formats.gis.building_tags import select_buildings
from crabpgm.formats.gis.files import SourceFile, as_layer, read_map, unpacked
from crabpgm.formats.gis.geojson import is_geojson, read_geojson
from crabpgm.formats.gis.layer import Layer
from crabpgm.formats.gis.projection import could_be_degrees, is_wgs84, parse_crs, reproject
from crabpgm.formats.gis.solids import find_courtyards, resolve_parts
from crabpgm.formats.gis.wkt_tables import read_wkt_frame, read_wkt_table
from crabpgm.formats.limits import MAX_COORDINATE_M, MAX_CORNERS, check_count
from crabpgm.formats.messages import counted, quoted, warn
from crabpgm.formats.tables.cells import NumberFormat
from crabpgm.radio.buildings import Buildings
from crabpgm.radio.network import Network
from crabpgm.support.arrays import Floats

_LARGEST_BUILDING_DEG = 0.05
_DEGREES_PER_M = 1e-5


@dataclass(frozen=True)
class Outlines:
    """Buildings in the coordinates of their file, before projection into the network's plane."""

    buildings: Buildings
    place: Callable[[int], str]
    """Names the position in the file of the outline with a given index, for error messages."""
    in_degrees: bool
    crs: str | None = None
    """The system that the file declares, if it is not WGS 84 longitude and latitude."""

    def corner_place(self, corner: int) -> str:
        """Name the position in the file of the outline that has this corner."""
        return self.place(int(np.searchsorted(self.buildings.start, corner, "right")) - 1)

    def lon_lat(self) -> Floats:
        """Return the corners as WGS 84 longitude and latitude."""
        if self.crs is None:
            return self.buildings.corners
        return reproject(self.buildings.corners, self.crs, self.place(0))


def read_outlines(value: object, where: str) -> Outlines:
    """Read buildings from a map file, GeoJSON, a DataFrame, or a list of corner lists or shapes."""
    if isinstance(value, Buildings):
        outlines = _from_rings(value.outlines(), lambda outline: f"{where}[{outline}]", where)
        return replace(outlines, buildings=value)
    if isinstance(value, SourceFile):
        with unpacked(value) as source:
            value, where = read_map(source), str(source.path)
            value = read_wkt_table(source) if value is None else value
    elif hasattr(value, "columns") and not is_geojson(value):
        value = read_wkt_frame(value, where)
    if isinstance(value, Mapping) or is_geojson(value):
        layer = as_layer(value, where)
        value = layer if isinstance(layer, Layer) else read_geojson(value, where)
    if isinstance(value, Layer):
        return _from_layer(value)
    if not isinstance(value, Iterable) or isinstance(value, str | bytes):
        raise InputError(f"{where}: must be a list of outlines, or GeoJSON, not {quoted(value)}")
    items = value.tolist() if isinstance(value, np.ndarray) and value.ndim else list(value)
    if set(map(type, items)) - {list} and any(map(is_geojson, items)):
        shapes = [i if is_geojson(i) else {"type": "Polygon", "coordinates": [i]} for i in items]
        return _from_layer(read_geojson(shapes, where))
    return _from_rings(items, lambda outline: f"{where}[{outline}]", where)


def sized_in_degrees(buildings: Buildings) -> bool:
    """Return whether outlines are in degrees, since as metres most would be under 5 cm wide."""
    if not could_be_degrees(buildings.corners):
        return False
    corners, starts = buildings.corners, buildings.start[:-1]
    extents = np.maximum.reduceat(corners, starts) - np.minimum.reduceat(corners, starts)
    return bool(0 < np.median(extents.max(axis=1)) < _LARGEST_BUILDING_DEG)


def _drop_closing_corners(buildings: Buildings) -> Buildings:
    """Remove the last corner of each outline where it repeats the first."""
    corners, first, last = buildings.corners, buildings.start[:-1], buildings.start[1:] - 1
    closed = (last - first >= 3) & (corners[last] == corners[first]).all(axis=1)
    start = buildings.start - np.append(0, np.cumsum(closed))
    return replace(buildings, corners=np.delete(corners, last[closed], axis=0), start=start)


def _from_rings(rings: Sequence[Any], place: Callable[[int], str], where: str) -> Outlines:
    """Validate lists of corners, and return them as outlines without heights.

    `place(i)` names ring i, and `where` the whole input, in the `InputError` for a bad ring.
    """
    for number, ring in enumerate(rings):
        if not isinstance(ring, list | tuple | np.ndarray) or len(ring) < 3:
            raise InputError(
                f"{place(number)}: an outline must be a list of at least 3 points, "
                f"[[x, y], ...], not {quoted(ring)}"
            )
    sizes = np.fromiter(map(len, rings), np.int64, len(rings))
    check_count(where, int(sizes.sum()), MAX_CORNERS, "corners", "keep those near the gNBs")
    corners = _corners_fast(rings)
    if corners is None:
        corners = np.array(list(_corners_checked(rings, place)))
    buildings = _drop_closing_corners(Buildings(corners, np.append(0, np.cumsum(sizes))))
    return Outlines(buildings, place, sized_in_degrees(buildings))


def _corners_fast(rings: Sequence[Any]) -> Floats | None:
    """Return all corners as one array if each is a plain pair of numbers in range, or else None."""
    points = list(itertools.chain.from_iterable(rings))
    if set(map(type, points)) - {list, tuple} or set(map(len, points)) - {2}:
        return None
    values = list(itertools.chain.from_iterable(points))
    if set(map(type, values)) <= {int, float}:
        with contextlib.suppress(OverflowError):
            corners = np.array(values, np.float64).reshape(-1, 2)
            return corners if (np.abs(corners) <= MAX_COORDINATE_M).all() else None
    return None


def _corners_checked(rings: Sequence[Any], place: Callable[[int], str]) -> Iterator[list[float]]:
    """Yield each corner of the rings as [x, y], accepting numbers that are written as text.

    A bad corner raises an `InputError`, in which `place(i)` names ring i.
    """
    points = (point for ring in rings for point in ring if isinstance(point, list))
    notation = NumberFormat(points)
    for number, ring in enumerate(rings):
        for point in ring:
            try:
                if not isinstance(point, list | tuple | np.ndarray) or not 2 <= len(point) <= 4:
                    raise ValueError(f"must be [x, y], not {quoted(point)}")
                xy = [notation.number(value) for value in point[:2]]
                if not all(abs(value) <= MAX_COORDINATE_M for value in xy):
                    raise ValueError(f"must be finite and within ±1e8, not {quoted(point)}")
            except ValueError as error:
                raise InputError(f"{place(number)}: a corner {error}") from None
            yield xy


def _from_layer(layer: Layer) -> Outlines:
    """Return the outlines, courtyards and heights of the features of a layer that block beams."""
    solids = select_buildings(layer)
    places = [solid.place for solid in solids for _ in solid.rings]
    rings = [ring for solid in solids for ring in solid.rings]
    outlines = _from_rings(rings, places.__getitem__, layer.where)
    checked = iter(outlines.buildings.outlines())
    for solid in solids:
        solid.rings = [next(checked) for _ in solid.rings]

    units_per_m = _DEGREES_PER_M if outlines.in_degrees else 1.0
    solids = resolve_parts(find_courtyards(solids), units_per_m, layer.where)
    roofs_m = [solid.roof_m for solid in solids]
    buildings = Buildings.from_polygons(
        [solid.rings for solid in solids], None if np.isnan(roofs_m).all() else roofs_m
    )
    places = [solid.place for solid in solids for _ in solid.rings]
    outlines = Outlines(buildings, places.__getitem__, sized_in_degrees(buildings))
    if layer.crs is None or not solids or is_wgs84(layer.crs, layer.where):
        return outlines
    if not parse_crs(layer.crs, f"{layer.where}: crs").is_geographic:
        return replace(outlines, in_degrees=False, crs=layer.crs)
    # GIS programs label a layer that has no system as longitude and latitude.
    return replace(outlines, crs=layer.crs) if outlines.in_degrees else outlines


def warn_if_inside_buildings(network: Network) -> None:
    """Warn of gNBs and zones that lie inside a building, as rooftop sites do in planar geometry."""
    spatial = network.radio.spatial
    advice = (
        "give each a height above its roof"
        if spatial
        else "for sites on roofs, give heights and add --set geometry=3d"
    )
    groups = (
        ("gNB", network.gnb_ids, network.gnb_xy, network.gnb_heights, advice),
        ("zone", network.zone_ids, network.zone_xy, network.zone_heights, "check their positions"),
    )
    for noun, ids, xy, z, remedy in groups:
        inside = np.flatnonzero(network.buildings.contain(xy, z if spatial else None))
        if len(inside):
            names = ", ".join(quoted(ids[at]) for at in inside[:3]) + ", ..." * (len(inside) > 3)
            warn(f"walls enclose {counted(len(inside), noun)} ({names}); {remedy}")
