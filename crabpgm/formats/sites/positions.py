"""Gathers positions into two columns, from several columns, from one, or from a GIS layer."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from crabpgm.errors import InputError
from crabpgm.formats.gis.layer import Feature, Layer
from crabpgm.formats.gis.projection import could_be_degrees, is_wgs84, reproject
from crabpgm.formats.keys import normalised_key
from crabpgm.formats.messages import format_counts, note, quoted, warn
from crabpgm.formats.sites.layouts import OPPOSITE
from crabpgm.formats.tables.cells import is_blank, parse_degrees
from crabpgm.formats.tables.layouts import TableLayout
from crabpgm.formats.tables.records import Records, records_from_objects

_AXES = {"lat": "(lat|latitude)", "lon": "(lon|long|lng|longitude)"}
_PARTS = ("(m|mm|mins?|minutes?)", "(s|ss|secs?|seconds?)")
_HEMISPHERE = "(h|hem|hemi|hemisphere|dir|direction|ref|{letters})|{letters}(indicator)?|{words}"
_LETTERS = {"lat": ("ns", "northsouth"), "lon": ("(ew|we)", "eastwest")}
_WKT = re.compile(r"(?:SRID=4326;)?\s*POINT\s*Z?\s*\(\s*(\S+)\s+([^\s)]+)[^)]*\)", re.IGNORECASE)
_PAIRS = [
    re.compile(pattern)
    for pattern in (
        r"([^;/|]+)[;/|]([^;/|]+)",
        r"([^,]+),([^,]+)",
        r"(.+), (.+)",
        r"(\d.*[NSEW]) ?(\d.*[NSEW])",
        r"([NSEW].*\d\W*) ([NSEW].*\d\W*)",
        r"(\S+) (\S+)",
    )
]
_WIDEST_DEG = 20
_MAST = re.compile(r"communication\w*|telecom\w*|mast|antenna")


def with_positions(rows: Records) -> Records:
    found = set(rows.cells)
    if found >= {"lat", "lon"}:
        return rows.with_cells(**{axis: _joined(rows, axis) for axis in _AXES})
    if "position" in found and not found >= {"x", "y"}:
        return _split(rows)
    return rows


def _joined(rows: Records, axis: str) -> Sequence[Any]:
    """Licence registers give degrees, minutes, seconds and the hemisphere a column each."""
    name, cells = _AXES[axis], rows.cells[axis]
    letters, words = _LETTERS[axis]
    minutes, seconds = (rows.written_as(name + part) for part in _PARTS)
    hemisphere = rows.written_as(name + _HEMISPHERE.format(letters=letters, words=words))
    parts = [cells]
    if minutes and not any(re.search(r"[.,]\d*[1-9]", str(cell)) for cell in cells):
        parts += [rows.written[header[0]] for header in (minutes, seconds) if header]
    if hemisphere and not any(re.search("[NSEW]", str(cell)) for cell in cells):
        parts.append(rows.written[hemisphere[0]])
    elif _counts_backwards(rows.headers.get(axis, ""), OPPOSITE[axis]):
        letter = OPPOSITE[axis][0].upper()
        parts.append(["" if re.search("[NSEW]", str(cell)) else letter for cell in cells])
    if len(parts) == 1:
        return cells
    return [
        None if is_blank(row[0]) else " ".join(str(part) for part in row if not is_blank(part))
        for row in zip(*parts, strict=True)
    ]


def _counts_backwards(header: str, side: str) -> bool:
    return bool(re.search(rf"(?i:{side}|[\W_]{side[0]})\W*$|[a-z]{side[0].upper()}$", header))


def _split(rows: Records) -> Records:
    header = rows.headers["position"]
    order = re.search("lat|lon|lng", normalised_key(header))
    assumed = False

    def lon_lat(cell: object) -> Sequence[object]:
        nonlocal assumed
        if is_blank(cell):
            return None, None
        text = " ".join(str(cell)[:200].split())
        if point := _WKT.fullmatch(text):
            return point.groups()
        pair = next(filter(None, (form.fullmatch(text.strip("()[] ")) for form in _PAIRS)), None)
        if not pair or not all(re.search(r"\d", half) for half in pair.groups()):
            raise ValueError(
                f"under {quoted(header)} must be a latitude and a longitude, not {quoted(cell)}"
            )
        if lettered := re.search("[NSEW]", pair[1]):
            return pair.groups()[:: 1 if lettered[0] in "EW" else -1]
        if order:
            return pair.groups()[:: -1 if order[0] == "lat" else 1]
        assumed |= abs(parse_degrees(pair[2], "lon")) <= 90
        return pair.groups()[::-1]

    pairs = rows.converted("position", lon_lat)
    if assumed:
        warn(f"{rows.where}: read {quoted(header)} as latitude, longitude; if not, name it lon_lat")
    split = rows.with_cells(lon=[pair[0] for pair in pairs], lat=[pair[1] for pair in pairs])
    return replace(split, headers={**rows.headers, "lat": header, "lon": header})


def records_of_points(layer: Layer, layout: TableLayout) -> Records:
    """A record for each feature with a point, of its properties and that point."""
    features = _point_features(layer)
    tags = [feature.tags for feature in features]
    if layer.is_osm:
        tags = _osm_names(features)
    position = dict.fromkeys(("x", "y", "lat", "lon"), "?")
    columns = (replace(c, header=position.get(c.name, c.header)) for c in layout.columns)
    rows = records_from_objects(
        tags, replace(layout, columns=tuple(columns)), layer.where, lambda row: features[row].place
    )
    for row, feature in enumerate(features):
        if len(feature.points) > 1:
            rows.refuse(row, f"has {len(feature.points)} points; make a feature of each")
        if not isinstance(point := feature.points[0], list | tuple) or len(point) < 2:
            rows.refuse(row, f"a point must be [x, y], not {quoted(point)}")
    x, y = ([feature.points[0][axis] for feature in features] for axis in (0, 1))
    points = rows.with_cells(x=x, y=y).pairs("x", "y")
    if layer.crs and not is_wgs84(layer.crs, layer.where):
        points = reproject(points, layer.crs, layer.where)
    elif not (layer.crs and could_be_degrees(points)) and not _seem_degrees(points):
        return rows.with_cells(x=points[:, 0].tolist(), y=points[:, 1].tolist())
    return rows.with_cells(lon=points[:, 0].tolist(), lat=points[:, 1].tolist())


def _seem_degrees(points: Any) -> bool:
    """Return whether points with no declared coordinate system are probably degrees."""
    return could_be_degrees(points) and np.ptp(points, axis=0).max() < _WIDEST_DEG


def _point_features(layer: Layer) -> list[Feature]:
    """Return a layer's features that have points, or in OpenStreetMap data its masts, if any."""
    features = [feature for feature in layer.features if feature.points]
    others = Counter(
        "polygon(s)" if feature.polygons else next(iter(feature.others), "feature(s) with no shape")
        for feature in layer.features
        if not feature.points
    )
    if others and not features:
        raise InputError(f"{layer.where}: holds no point, only {format_counts(others)}")
    if others:
        (note if layer.is_osm else warn)(
            f"{layer.where}: read the points; left out {format_counts(others)}"
        )
    if layer.is_osm:
        masts = [f for f in features if any(map(_is_mast, f.tags.items()))]
        if masts and len(masts) < len(features):
            note(
                f"{layer.where}: left out {len(features) - len(masts):,} point(s) that are no mast"
            )
        return masts or features
    return features


def _is_mast(tag: tuple[Any, Any]) -> bool:
    """Return whether an OpenStreetMap (key, value) tag marks a telecommunications mast."""
    key, value = map(str, tag)
    return bool(_MAST.match(value if key in ("man_made", "tower:type") else key)) and value != "no"


def _osm_names(features: Sequence[Feature]) -> list[Any]:
    """Return an id and a height for each OpenStreetMap node.

    The ids are the first of the tags `ref`, `name` and `osm_id` that is present and unique in all.
    """
    names = [[feature.tags.get(key) for feature in features] for key in ("ref", "name", "osm_id")]
    ids = next(c for c in names if all(c) and len(set(map(str, c))) == len(c))
    return [{"id": name, "z": f.tags.get("height")} for name, f in zip(ids, features, strict=True)]
