"""Reduces the ways in which a table may give a position to two columns: x and y, or lat and lon.

Degrees, minutes, seconds and the hemisphere may have a column each, both coordinates may share one
cell, and x and y may be in feet.
"""

import contextlib
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from crabpgm.errors import InputError
from crabpgm.formats.gis.projection import evidently_degrees
from crabpgm.formats.keys import normalised_key
from crabpgm.formats.messages import quoted, warn
from crabpgm.formats.tables.cells import (
    HEMISPHERES,
    NO_VALUE,
    has_digit,
    is_blank,
    is_coordinate,
    parse_degrees,
)
from crabpgm.formats.tables.guesses import (
    Choices,
    mostly_holds,
    sample_of,
    spare_headers,
    warn_of_guess,
)
from crabpgm.formats.tables.layouts import POSITION, Column
from crabpgm.formats.tables.records import Records
from crabpgm.formats.tables.units import metres_per_unit
from crabpgm.support.arrays import Floats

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
_DEGREE_M = 111_200.0
_SCALE_TOLERANCE = 0.03
"""How far a projection's distances may differ from those on a sphere."""
_BACKWARDS = {
    "lat": ("S", r"(?i:(?<!north\W)south|(?<!\bn)[\W_]s)\W*$|[a-z]S$"),
    "lon": ("W", r"(?i)((?<!east\W)west|(?<!\be)[\W_]w|(lon|ng|tude|deg)w)\W*$"),
}
"""The ends of headers that count degrees to the south or west, as `Longitude (W)` does."""


def _coordinates(cell: object) -> tuple[str, ...]:
    """Return the two coordinates in one cell, as text in their written order, or () if none."""
    text = " ".join(str(cell)[:200].split())
    pairs = (form.fullmatch(text.strip("()[] ")) for form in _PAIRS)
    pair = _WKT.fullmatch(text) or next(filter(None, pairs), None)
    return pair.groups() if pair and all(map(is_coordinate, pair.groups())) else ()


def _degree_columns(axis: Column, names: str, sides: str, letters: str) -> list[Column]:
    """Declare the column lat or lon, and those for its minutes, seconds and hemisphere.

    The regular expressions `names`, `sides` and `letters` match the axis's name, its hemispheres in
    words ("northsouth") and their letters ("ns").
    """
    back = {"lat": "(south|s)?", "lon": "(west|w)?"}[axis.name]
    parts = {
        "minutes": f"{names}(m|mm|mins?|minutes?)",
        "seconds": f"{names}(s|ss|secs?|seconds?)",
        "hemisphere": f"{names}(h|hem|hemi|hemisphere|dir|direction|ref|{letters})|"
        f"({letters})(indicator)?|{sides}",
    }
    return [
        replace(axis, pattern=axis.pattern + back, accepts=is_coordinate),
        *(
            Column(f"{axis.name}_{n}", "", "text", refuses_typos=False, pattern=p)
            for n, p in parts.items()
        ),
    ]


_X, _Y, _LAT, _LON = POSITION
POSITION_COLUMNS = (
    *(
        replace(c, pattern=f"{c.pattern}(m|(us)?(ft|feet)|ftus|km)?", accepts=is_coordinate)
        for c in (_X, _Y)
    ),
    *_degree_columns(_LAT, "(lat|latitude)", "northsouth", "ns"),
    *_degree_columns(_LON, "(lon|long|lng|longitude)", "eastwest", "ew|we"),
    Column(
        "position",
        "Latitude and longitude in one cell, or a point in WKT.",
        "text",
        refuses_typos=False,
        pattern=(
            r"(site|gps|geo|vehicle)?((lat|latitude)(lon|long|lng|longitude)|(lon|long|lng|longitude)"
            r"(lat|latitude)|coord(s|inates?)?|position|location\d?|point(2d)?)|gps|wkt|shape|"
            r"(the)?geom(etry)?(wkt)?|georeference|geocodedcolumn"
        ),
        accepts=_coordinates,
    ),
)


def choose_position(rows: Records) -> Choices:
    """Check a table's positions against its data, and return the changes to its columns.

    Where x and y, or lat and lon, hold no coordinates, another kind of position that does is read.
    Where there are degrees too, x and y are dropped unless their distances agree with them.
    """
    if not rows.headers or rows.layout["position"].header:
        return {}
    pairs = [pair for pair in (("x", "y"), ("lat", "lon")) if set(pair) <= set(rows.cells)]
    usable = [p for p in pairs if all(mostly_holds(rows.cells[name], is_coordinate) for name in p)]
    unusable: Choices = {name: None for pair in pairs if pair not in usable for name in pair}
    if len(usable) == 2:
        return {} if _plane_fits_degrees(rows) else {"x": None, "y": None}
    in_one_cell = mostly_holds(rows.column("position"), _coordinates)
    if (
        in_one_cell
        and usable == [("x", "y")]
        and not _plane_fits_degrees(rows.with_headers(unusable))
    ):
        return unusable | {"x": None, "y": None}
    if usable or in_one_cell:
        return unusable | ({"position": None} if usable else {})
    for header in spare_headers(rows):
        if mostly_holds(rows.written[header], lambda cell: _WKT.fullmatch(str(cell)[:200])):
            warn_of_guess(rows, "position", header, "since it holds points")
            return unusable | {"position": header}
    return {}


def choose_hemispheres(rows: Records) -> Choices:
    """Find the columns of hemispheres by their cells, where no header names them.

    There must be one column of N or S and one of E or W, beside degrees that have no sign.
    """
    found: dict[str, str] = {}
    for axis, letters in HEMISPHERES.items():
        name, degrees = f"{axis}_hemisphere", sample_of(rows.cells.get(axis, ()))
        is_unsigned = degrees and not any(re.search("[-NSEW]", str(cell)) for cell in degrees)
        if name in rows.cells or rows.layout[name].header or not is_unsigned:
            return {}
        for header in spare_headers(rows):
            cells = {str(cell).strip() for cell in sample_of(rows.written[header])}
            if cells and cells <= set(letters):
                found[name] = header
    # North and east change nothing, so then there is no guess to report.
    if len(found) < 2 or not any(
        {"S", "W"} & set(map(str, rows.written[h])) for h in found.values()
    ):
        return {}
    for name, header in found.items():
        warn_of_guess(rows, name, header, "since it holds hemispheres")
    return dict(found)


def _plane_fits_degrees(rows: Records) -> bool:
    """Return whether x and y are metres, and are as far apart as the degrees. Warn if not."""
    if metres_per_unit(rows.unit_text("x")) != 1:
        return False
    names = ("lat", "lon") if {"lat", "lon"} <= set(rows.cells) else ("position",)
    sample = range(0, rows.count, 1 + rows.count // 200)
    rows = rows.only([row for row in sample if all(has_digit(rows.cells[n][row]) for n in names)])
    option = rows.option("column", rows.headers["x"], "x")
    advice = f"so read the degrees; to read x and y, give {option}"
    try:
        lon_lat = with_positions(rows.with_headers({"x": None, "y": None})).pairs("lon", "lat")
    except InputError:
        return True  # The fault is reported if the degrees are used.
    if names == ("position",) and not evidently_degrees(lon_lat):
        return True  # The cells may repeat x and y, or be any other pair of numbers.
    try:
        xy = rows.pairs("x", "y")
    except InputError as error:
        warn(f"{str(error).partition(';')[0]}, {advice}")
        return False
    xy, lon_lat = xy[lon_lat.any(axis=1)], lon_lat[lon_lat.any(axis=1)]  # 0, 0 means no fix.
    if len(xy) and np.allclose(xy, lon_lat, rtol=0, atol=1e-3):
        return False  # GIS programs add the degrees again, as X and Y.
    first, second = np.triu_indices(len(xy), 1)
    plane_m = np.hypot(*(xy[first] - xy[second]).T)
    ground_m = np.hypot(*_offsets_m(lon_lat[first], lon_lat[second]).T)
    decimals = next((n for n in range(5) if np.allclose(lon_lat.round(n), lon_lat, 0, 1e-9)), 5)
    slack_m = _SCALE_TOLERANCE * ground_m.sum() + len(first) * (1 + _DEGREE_M / 10**decimals / 2)
    if np.abs(plane_m - ground_m).sum() <= slack_m:
        return True
    warn(
        f"{rows.where}: {quoted(rows.headers['x'])} and {quoted(rows.headers['y'])} put the rows "
        f"{plane_m.mean():,.0f} apart on average, and the degrees {ground_m.mean():,.0f} m, "
        f"{advice}"
    )
    return False


def _offsets_m(lon_lat: Floats, origin: Floats) -> Floats:
    """Return the metres east and north from `origin` to nearby points, on a sphere."""
    east, north = ((lon_lat - origin + 180) % 360 - 180).T
    shrink = np.cos(np.radians(lon_lat[:, 1] - north / 2))
    return np.column_stack([_DEGREE_M * shrink * east, _DEGREE_M * north])


def approximate_metres(rows: Records) -> Floats:
    """Return the rows' positions in metres, accurately enough to compare short distances."""
    if rows.has("x", "y") and not rows.has("lat", "lon"):
        return rows.pairs("x", "y")
    lon_lat = rows.pairs("lon", "lat")
    return _offsets_m(lon_lat, lon_lat[:1])


def with_positions(rows: Records, *, explain: bool = False) -> Records:
    """Return the records with x and y in metres, and with lat and lon each in one column.

    With `explain`, warn if the order of two coordinates in one cell is a guess.
    """
    found = set(rows.cells)
    if found >= {"x", "y"}:
        rows = rows.with_cells(x=_in_metres(rows, "x"), y=_in_metres(rows, "y"))
    if found >= {"lat", "lon"}:
        return rows.with_cells(lat=_joined_degrees(rows, "lat"), lon=_joined_degrees(rows, "lon"))
    in_one_cell = "position" in found and not found >= {"x", "y"}
    return _split_position(rows, explain) if in_one_cell else rows


def _in_metres(rows: Records, axis: str) -> Sequence[Any]:
    """Convert the column x or y from its unit to metres, leaving unreadable cells as they are."""
    scale = metres_per_unit(rows.unit_text(axis))

    def convert(cell: object) -> object:
        """Return a cell in metres, or unchanged if it is not a number."""
        with contextlib.suppress(ValueError):
            return scale * rows.notation.number(cell)
        return cell

    return rows.cells[axis] if scale == 1 else list(map(convert, rows.cells[axis]))


def _joined_degrees(rows: Records, axis: str) -> Sequence[Any]:
    """Return the column lat or lon, with its minutes, seconds and hemisphere added to each cell."""
    cells, (back, counts_backwards) = rows.cells[axis], _BACKWARDS[axis]
    minutes, seconds, hemisphere = (
        rows.cells.get(name) if rows.headers.get(name) != rows.headers.get(axis) else None
        for name in (f"{axis}_minutes", f"{axis}_seconds", f"{axis}_hemisphere")
    )
    parts = [cells]
    if minutes and not any(re.search(r"[.,]\d*[1-9]", str(cell)) for cell in cells):
        parts += [minutes, seconds] if seconds else [minutes]
    if not hemisphere and re.search(counts_backwards, rows.headers.get(axis, "")):
        hemisphere = [back] * rows.count
    if hemisphere:
        lettered = (re.search("[NSEW]", str(cell)) for cell in cells)
        parts.append(
            [None if own else side for own, side in zip(lettered, hemisphere, strict=True)]
        )
    if len(parts) == 1:
        return cells
    return [
        " ".join(str(part) for part in row if not is_blank(part)) if has_digit(row[0]) else row[0]
        for row in zip(*parts, strict=True)
    ]


def _split_position(rows: Records, explain: bool) -> Records:
    """Split the column `position` into lat and lon, and with `explain`, warn of a guessed order.

    The order is the user's if given, or else that of WKT, of the cell's letters or of the header.
    Failing those, latitude is first.
    """
    header, given_order = rows.headers["position"], rows.layout.overrides.unit_of("position")
    order = re.search("lat|lon|lng", normalised_key(rows.unit_text("position")))
    assumed = False

    def lon_lat(cell: object) -> Sequence[object]:
        """Return a cell's two coordinates, longitude first, and note if the order is a guess."""
        nonlocal assumed
        if is_blank(cell) or (type(cell) is str and cell in NO_VALUE):
            return None, None
        if not (pair := _coordinates(cell)):
            raise ValueError(
                f"under {quoted(header)} must be a latitude and a longitude, not {quoted(cell)}; "
                f"for another column, give {rows.option('column', 'HEADER', 'position')}"
            )
        if "point" in str(cell).lower() and not given_order:
            return pair
        if lettered := re.search("[NSEW]", pair[0]):
            return pair[:: 1 if lettered[0] in "EW" else -1]
        if order:
            return pair[:: -1 if order[0] == "lat" else 1]
        assumed |= abs(parse_degrees(pair[1], "lon")) <= 90
        return pair[::-1]

    pairs = rows.converted("position", lon_lat)
    if assumed and explain:
        warn(
            f"{rows.where}: read {quoted(header)} as latitude, longitude; if not, name it lon_lat, "
            f"or give {rows.option('column', header, 'lon_lat')}"
        )
    split = rows.with_cells(lon=[pair[0] for pair in pairs], lat=[pair[1] for pair in pairs])
    return replace(split, headers={**rows.headers, "lat": header, "lon": header})
