"""Reads buildings: the outlines in a network file, or the polygons of a GeoJSON file."""

import contextlib
import itertools
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from crabpgm.errors import InputError
from crabpgm.formats.geography import could_be_degrees, parse_crs, reproject
from crabpgm.formats.limits import MAX_COORDINATE_M, MAX_CORNERS, check_count
from crabpgm.formats.numerals import Notation
from crabpgm.formats.spelling import shown, sort_keys, squeezed, warn
from crabpgm.radio.network import Buildings
from crabpgm.support.arrays import Floats

_LARGEST_BUILDING_DEG = 0.05
_MEMBERS = ("type", "features", "geometry", "geometries", "coordinates", "crs")


@dataclass(frozen=True)
class Outlines:
    """Buildings in the coordinates of their file."""

    buildings: Buildings
    place: Callable[[int], str]
    """Where an outline stands, for a message."""
    in_degrees: bool
    crs: str | None = None
    """The system that a GeoJSON file names, if it is not longitude and latitude."""

    def corner_place(self, corner: int) -> str:
        return self.place(int(np.searchsorted(self.buildings.start, corner, "right")) - 1)

    def lon_lat(self) -> Floats:
        if self.crs is None:
            return self.buildings.corners
        return reproject(self.buildings.corners, parse_crs(self.crs, "crs"), self.place(0))


def read_outlines(value: object, where: str) -> Outlines:
    """A list of outlines, each a list of [x, y]; or a GeoJSON object."""
    if isinstance(value, Mapping):
        return _read_geojson(value, where)
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if not isinstance(value, list | tuple):
        raise InputError(f"{where}: must be a list of outlines, or GeoJSON, not {shown(value)}")
    return _from_rings(value, lambda outline: f"{where}[{outline}]", where)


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
    return Buildings(np.delete(corners, last[closed], axis=0), start)


def _from_rings(rings: Sequence[Any], place: Callable[[int], str], where: str) -> Outlines:
    for number, ring in enumerate(rings):
        if not isinstance(ring, list | tuple | np.ndarray) or len(ring) < 3:
            raise InputError(
                f"{place(number)}: an outline must be a list of at least 3 points, "
                f"[[x, y], ...], not {shown(ring)}"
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
    notation = Notation(points)
    for number, ring in enumerate(rings):
        for point in ring:
            try:
                if not isinstance(point, list | tuple | np.ndarray) or not 2 <= len(point) <= 4:
                    raise ValueError(f"must be [x, y], not {shown(point)}")
                xy = [notation.number(value) for value in point[:2]]
                if not all(abs(value) <= MAX_COORDINATE_M for value in xy):
                    raise ValueError(f"must be finite and within ±1e8, not {shown(point)}")
            except ValueError as error:
                raise InputError(f"{place(number)}: a corner {error}") from None
            yield xy


def _read_geojson(document: object, where: str) -> Outlines:
    skipped: Counter[str] = Counter()
    found = list(_rings(document, where, skipped))
    if skipped:
        kinds = ", ".join(f"{count} {kind}" for kind, count in skipped.items())
        if not found:
            raise InputError(f"{where}: holds no polygon, only {kinds}; export building outlines")
        warn(f"{where}: only polygons block; skipped {kinds}")
    outlines = _from_rings([ring for _, ring in found], lambda ring: found[ring][0], where)
    crs = _named_crs(document, where)
    if crs is None or not found:
        return outlines
    if parse_crs(crs, f"{where}: crs").is_geographic:
        # GIS programs label a layer that has no system as longitude and latitude.
        return outlines
    return replace(outlines, in_degrees=False, crs=crs)


def _named_crs(document: object, where: str) -> str | None:
    """The `crs` member of GeoJSON before RFC 7946, which GIS programs still write."""
    member = sort_keys(document, ["crs"], where)[0].get("crs")
    for key in ("properties", "name"):
        if isinstance(member, Mapping):
            member = sort_keys(member, [key], where)[0].get(key, member)
    if not isinstance(member, str | None):
        raise InputError(f"{where}: crs must name a system, such as 'EPSG:32632'")
    return member


def _rings(node: object, where: str, skipped: Counter[str]) -> Iterator[tuple[str, Any]]:
    """Each ring of each polygon, after its place. A courtyard's ring is a wall like any other."""
    members, _ = sort_keys(node, _MEMBERS, where)
    kind = squeezed(members.get("type"))

    def items(value: object, name: str) -> Sequence[Any]:
        if not isinstance(value, list | tuple):
            raise InputError(f"{where}: {name} must be a list, not {shown(value)}")
        return value

    if kind in ("featurecollection", "geometrycollection"):
        name = "features" if kind == "featurecollection" else "geometries"
        for number, child in enumerate(items(members.get(name), name)):
            yield from _rings(child, f"{where}: {name}[{number}]", skipped)
    elif kind == "feature":
        if "geometry" in members:
            yield from _rings(members["geometry"], where, skipped)
    elif kind in ("polygon", "multipolygon", "linestring", "multilinestring"):
        parts = items(members.get("coordinates"), "coordinates")
        if kind == "multipolygon":
            parts = [ring for polygon in parts for ring in items(polygon, "each polygon")]
        for ring in [parts] if kind == "linestring" else parts:
            if ring == []:
                skipped["empty shape(s)"] += 1
            elif "polygon" in kind or (len(items(ring, "each line")) > 3 and ring[0] == ring[-1]):
                yield where, ring
            else:
                skipped["open line(s)"] += 1
    elif kind in ("point", "multipoint"):
        skipped["point(s)"] += 1
    else:
        raise InputError(f"{where}: not GeoJSON: its type is {shown(members.get('type'))}")
