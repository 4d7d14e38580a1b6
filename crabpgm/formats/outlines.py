"""Reads buildings: the outlines in a network file, or the polygons of a map."""

import contextlib
import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from crabpgm.errors import InputError
from crabpgm.formats.geography import could_be_degrees, is_wgs84, parse_crs, reproject
from crabpgm.formats.gis.buildings import buildings_in
from crabpgm.formats.gis.files import Source, layer_in, read_map, unpacked
from crabpgm.formats.gis.geojson import is_geojson, read_geojson
from crabpgm.formats.gis.layer import Layer
from crabpgm.formats.gis.shape_tables import layer_in_csv, layer_in_frame
from crabpgm.formats.limits import MAX_COORDINATE_M, MAX_CORNERS, check_count
from crabpgm.formats.messages import quoted
from crabpgm.formats.tables.cells import NumberFormat
from crabpgm.radio.network import Buildings
from crabpgm.support.arrays import Floats

_LARGEST_BUILDING_DEG = 0.05


@dataclass(frozen=True)
class Outlines:
    """Buildings in the coordinates of their file."""

    buildings: Buildings
    place: Callable[[int], str]
    """Where an outline stands, for a message."""
    in_degrees: bool
    crs: str | None = None
    """The system that the file declares, if it is not WGS 84 longitude and latitude."""

    def corner_place(self, corner: int) -> str:
        return self.place(int(np.searchsorted(self.buildings.start, corner, "right")) - 1)

    def lon_lat(self) -> Floats:
        if self.crs is None:
            return self.buildings.corners
        return reproject(self.buildings.corners, self.crs, self.place(0))


def read_outlines(value: object, where: str) -> Outlines:
    """A file; a layer in memory; or a list of outlines, each a list of [x, y] or a shape."""
    if isinstance(value, Buildings):
        outlines = _from_rings(value.outlines(), lambda outline: f"{where}[{outline}]", where)
        return replace(outlines, buildings=value)
    if isinstance(value, Source):
        with unpacked(value) as source:
            value, where = read_map(source), str(source.path)
            value = layer_in_csv(source) if value is None else value
    elif hasattr(value, "columns") and not is_geojson(value):
        value = layer_in_frame(value, where)
    if isinstance(value, Mapping) or is_geojson(value):
        layer = layer_in(value, where)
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
    """Whether the outlines are degrees: as metres, most would be smaller than a hand."""
    if not could_be_degrees(buildings.corners):
        return False
    corners, starts = buildings.corners, buildings.start[:-1]
    extents = np.maximum.reduceat(corners, starts) - np.minimum.reduceat(corners, starts)
    return bool(0 < np.median(extents.max(axis=1)) < _LARGEST_BUILDING_DEG)


def drop_closing_corners(buildings: Buildings) -> Buildings:
    """An outline closes itself, so a last corner that repeats the first says nothing."""
    corners, first, last = buildings.corners, buildings.start[:-1], buildings.start[1:] - 1
    closed = (last - first >= 3) & (corners[last] == corners[first]).all(axis=1)
    start = buildings.start - np.append(0, np.cumsum(closed))
    return replace(buildings, corners=np.delete(corners, last[closed], axis=0), start=start)


def _from_rings(rings: Sequence[Any], place: Callable[[int], str], where: str) -> Outlines:
    for number, ring in enumerate(rings):
        if not isinstance(ring, list | tuple | np.ndarray) or len(ring) < 3:
            raise InputError(
                f"{place(number)}: an outline must be a list of at least 3 points, "
                f"[[x, y], ...], not {quoted(ring)}"
            )
    sizes = np.fromiter(map(len, rings), np.int64, len(rings))
    check_count(where, int(sizes.sum()), MAX_CORNERS, "corners", "keep those near the gNBs")
    corners = _plain_corners(rings)
    if corners is None:
        corners = np.array(list(_typed_corners(rings, place)))
    buildings = drop_closing_corners(Buildings(corners, np.append(0, np.cumsum(sizes))))
    return Outlines(buildings, place, sized_in_degrees(buildings))


def _plain_corners(rings: Sequence[Any]) -> Floats | None:
    """All corners at once, if each is a pair of numbers in range."""
    points = list(itertools.chain.from_iterable(rings))
    if set(map(type, points)) - {list, tuple} or set(map(len, points)) - {2}:
        return None
    values = list(itertools.chain.from_iterable(points))
    if set(map(type, values)) <= {int, float}:
        with contextlib.suppress(OverflowError):
            corners = np.array(values, np.float64).reshape(-1, 2)
            return corners if (np.abs(corners) <= MAX_COORDINATE_M).all() else None
    return None


def _typed_corners(rings: Sequence[Any], place: Callable[[int], str]) -> Iterator[list[float]]:
    """Corners one by one: numbers may be in quotes, and a height is dropped."""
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
    """A courtyard's ring is a wall like any other."""
    found = [
        (building, ring) for building in buildings_in(layer) for ring in building.feature.rings
    ]
    outlines = _from_rings(
        [ring for _, ring in found], lambda ring: found[ring][0].feature.place, layer.where
    )
    if not np.isnan(height := np.array([building.height_m for building, _ in found])).all():
        outlines = replace(outlines, buildings=replace(outlines.buildings, height=height))
    if layer.crs is None or not found or is_wgs84(layer.crs, layer.where):
        return outlines
    if not parse_crs(layer.crs, f"{layer.where}: crs").is_geographic:
        return replace(outlines, in_degrees=False, crs=layer.crs)
    # GIS programs label a layer that has no system as longitude and latitude.
    return replace(outlines, crs=layer.crs) if outlines.in_degrees else outlines
