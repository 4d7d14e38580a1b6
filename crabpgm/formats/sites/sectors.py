"""Merges the rows of a site's sectors into one gNB, whose panels face as the sectors do."""

import os
import re
from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace

import numpy as np

from crabpgm.errors import InputError
from crabpgm.formats.keys import normalised_key
from crabpgm.formats.messages import counted, note, quoted, warn
from crabpgm.formats.sites.ids import is_opencellid
from crabpgm.formats.tables.cells import NumberFormat, is_blank, split_list
from crabpgm.formats.tables.positions import approximate_metres
from crabpgm.formats.tables.records import Records, first_repeat
from crabpgm.formats.tables.units import COMPASS_POINTS_DEG

MAX_SECTOR_SPREAD_M = 50.0
"""How far apart the sectors of one site may be, as on different corners of a roof."""

_NUMBER = r"(\d|[abc]|alpha|beta|gamma)?"
AZIMUTH = (
    rf"((sector|sec|s|antenna|ant|cell|panel){_NUMBER}){{0,2}}"
    r"(azimuths?|azimut|azimute|azi?|bearings?|boresight|hauptstrahlrichtung|方位角|азимут)"
    rf"(sector|sec|s)?{_NUMBER}(true|fromnorth)?(in)?(deg|degrees)?"
)
_POINTING = (
    r"(sector|antenna|ant|cell|panel)?(direction|dir|orientation|heading|facing|\w*richtung|"
    r"orientación|orientamento|richting|方向角)(deg|degrees)?"
)
"""Headers that may hold azimuths, or may mean something else."""
_SECTOR_HEADERS = (
    r"(sector|sec|cell|antenna|panel)(id|no|nr|num|number|name|code|index)?|ci|cid|eci|nci|pci|"
    r"band|technology|tech|rat|sektor|secteur|小区名称|扇区"
)
"""Headers of the columns in which the rows of one site differ."""
_OMNI = ("omni", "omnidirectional", "nd", "na", "none", "")
_PLACE = ("x", "y", "lat", "lon")

Groups = list[list[int]]


def filled_down(rows: Records) -> Records:
    """Copy a site's name and position down to the rows of its sectors, where those are blank."""
    if not rows.has("azimuth") or "id" not in rows.cells:
        return rows
    cells = {name: list(rows.cells[name]) for name in ("id", "site", *_PLACE) if name in rows.cells}
    sites = cells.get("site", cells["id"])
    for row in range(1, rows.count):
        if is_blank(rows.cells["azimuth"][row]):
            continue
        place = [cells[name] for name in _PLACE if name in cells]
        unplaced = all(is_blank(column[row]) for column in place)
        in_place = unplaced or all(column[row] == column[row - 1] for column in place)
        if in_place and (is_blank(sites[row]) or sites[row] == sites[row - 1]):
            for column in cells.values():
                column[row] = column[row - 1] if is_blank(column[row]) else column[row]
    return rows.with_cells(**cells)


def merged_sites(rows: Records) -> Records:
    """Merge the rows of each site's sectors into one record.

    Its `azimuth` becomes a tuple of compass bearings, which is empty if it has no fixed panels.
    """
    headers = _azimuth_headers(rows)
    names, groups = _sites(rows, directed=bool(headers))
    merging = len(groups) < rows.count
    try:
        azimuths = _azimuths(rows, headers)
    except InputError:
        if merging:
            raise
        azimuths = [()] * rows.count
    if not merging and max(map(len, azimuths), default=0) < 2:
        if any(azimuths) and not rows.layout["azimuth"].header:
            if rows.headers_matching(r"(sector|panel)(id|no|nr|num|number)?"):
                warn(f"{rows.where}: each site has one sector, and so one fixed panel")
            else:
                if rows.has("azimuth"):
                    warn(
                        f"{rows.where}: {quoted(headers[0])} is only a note, since no site has "
                        "two; for fixed panels, add a column 'sector', or give panels_deg"
                    )
                azimuths = [()] * rows.count
        return rows.with_cells(azimuth=azimuths)

    cells: dict[str, Sequence[object]] = {"id": names}
    # A sector with no azimuth serves all around, as a gNB without panels does.
    cells["azimuth"] = [_union([azimuths[row] for row in group]) for group in groups]
    if rows.has("panels_deg"):
        panels = rows.number_lists("panels_deg")
        cells["panels_deg"] = [_union([panels[row] for row in group]) for group in groups]
    _report(rows, groups, headers, cells["azimuth"])
    return rows.only([group[0] for group in groups]).with_cells(**cells, **_means(rows, groups))


def count_sites(rows: Records) -> int:
    """Return how many sites the rows would merge into, or 0 if the sites' ids would repeat."""
    names, _ = _sites(rows, directed=bool(_azimuth_headers(rows)))
    return 0 if first_repeat(names) else len(names)


def _report(rows: Records, groups: Groups, headers: list[str], panels: Sequence[object]) -> None:
    """Tell the user how many rows became how many gNBs, and where their panels came from.

    `groups` holds each gNB's row indices, `headers` the azimuth columns, and `panels` each gNB's
    azimuths.
    """
    text = f"{rows.where}: {counted(rows.count, 'row')} became {counted(len(groups), 'gNB')}"
    if headers:
        text += f", with panels from {', '.join(map(quoted, headers))}, clockwise from north"
        if without := sum(not azimuths for azimuths in panels):
            text += f" (but for {without:,} with a sector that has no azimuth)"
    elif not rows.has("panels_deg") and not is_opencellid(rows):
        text += ", with no fixed panels, since no column is named 'azimuth'"
    if (spread_m := max(_spreads_m(rows, groups), default=0)) >= 1:
        text += f"; sectors up to {spread_m:.0f} m apart stand at their mean"
    # Rows with ids of their own could have been meant as gNBs of their own.
    evident = first_repeat(rows.ids()) and (rows.has("azimuth") or not headers)
    (note if evident else warn)(text)


def _azimuth_headers(rows: Records) -> list[str]:
    """Return the headers of the azimuth columns: one, or one for each sector."""
    if rows.has("panels_deg"):
        return []
    if not rows.has("azimuth"):
        filled = (
            h for h in rows.headers_matching(_POINTING) if not all(map(is_blank, rows.written[h]))
        )
        return list(filled)[:1]
    first = rows.headers["azimuth"]
    others = [] if rows.layout["azimuth"].header else rows.headers_matching(AZIMUTH)
    return sorted({first, *others}, key=normalised_key)


def _sites(rows: Records, *, directed: bool) -> tuple[list[str], Groups]:
    """Group the rows by site, and return the sites' names and the row indices of each.

    `directed` tells whether the list has azimuths.
    """
    ids = rows.ids()
    by_id = _grouped(ids)
    if directed and rows.has("site") and not any(map(is_blank, rows.cells["site"])):
        sites = rows.ids("site")
        groups = _grouped(sites)
        if len(groups) < rows.count and max(_spreads_m(rows, groups)) <= MAX_SECTOR_SPREAD_M:
            return [sites[group[0]] for group in groups], groups
    if len(by_id) < rows.count and (directed or rows.headers_matching(_SECTOR_HEADERS)):
        for group, spread_m in zip(by_id, _spreads_m(rows, by_id), strict=True):
            if spread_m > MAX_SECTOR_SPREAD_M:
                rows.refuse(
                    group[-1],
                    f"duplicate id {quoted(ids[group[0]])}, whose rows lie {spread_m:,.0f} m "
                    "apart; the sectors of one site must lie within "
                    f"{MAX_SECTOR_SPREAD_M:g} m",
                )
        return [ids[group[0]] for group in by_id], by_id
    named_as_sites = rows.has("site") and rows.headers.get("id") == rows.headers.get("site", "")
    if (rows.has("azimuth") or is_opencellid(rows)) and not named_as_sites:
        groups = _grouped(map(tuple, approximate_metres(rows).round(1).tolist()))
        names = [_common_name([ids[row] for row in group]) for group in groups]
        if is_opencellid(rows) or "id" not in rows.headers or first_repeat(names):
            names = [ids[group[0]] for group in groups]
        return names, groups
    return ids, [[row] for row in range(rows.count)]


def _grouped(keys: Iterable[Hashable]) -> Groups:
    """Return the indices of equal keys as groups, in order of first appearance."""
    groups = defaultdict(list)
    for row, key in enumerate(keys):
        groups[key].append(row)
    return list(groups.values())


def _common_name(names: list[str]) -> str:
    """Return the site name that sector names share: 101 for 101-S1 and 101-S2, or 101A and 101B."""
    stem = os.path.commonprefix(names)  # noqa: RUF071 (these are no paths)
    stem = re.sub(r"(?i)([\W_]+(s|sec|sector|cell)?[\W_]?0?|(?<=\d)s)$", "", stem[:200])
    return stem if stem and len(names) > 1 else names[0]


def _spreads_m(rows: Records, groups: Groups) -> list[float]:
    """Return the diagonal, in metres, of the bounding box of each group of rows."""
    xy = approximate_metres(rows)
    return [float(np.hypot(*np.ptp(xy[group], axis=0))) if group[1:] else 0.0 for group in groups]


def _means(rows: Records, groups: Groups) -> dict[str, Sequence[object]]:
    """Return the columns of each site's position and height, as the means over its rows."""
    means: dict[str, Sequence[object]] = {}
    for name in (*_PLACE, "z"):
        given = [row for row, cell in enumerate(rows.column(name)) if not is_blank(cell)]
        try:
            values = dict(zip(given, rows.only(given).numbers(name).tolist(), strict=True))
        except InputError:
            continue  # The fault is told if the column is used.
        lists = ([values[row] for row in group if row in values] for group in groups)
        cells = [(v[0] if len(set(v)) == 1 else sum(v) / len(v)) if v else None for v in lists]
        means[name] = (
            [f"{cell} m" if cell is not None else None for cell in cells] if name == "z" else cells
        )
    return means


def _union(panels: list[tuple[float, ...]]) -> tuple[float, ...]:
    """Return the distinct panel directions of a site's rows, or () if any row has none."""
    return tuple(dict.fromkeys(a for row in panels for a in row)) if all(panels) else ()


def _azimuths(rows: Records, headers: list[str]) -> list[tuple[float, ...]]:
    """Return each row's azimuths in degrees, gathered from all the columns in `headers`."""
    found: list[tuple[float, ...]] = [()] * rows.count
    for header in headers:
        if re.search(r"(?i)\b(rad|radians?|gon|mils?|mag|magnetic)\b", header):
            raise InputError(f"{rows.where}: give {quoted(header)} in degrees from true north")
        column = replace(rows, cells={"azimuth": rows.written[header]})
        more = column.converted("azimuth", _parse_azimuths)
        found = [(*before, *after) for before, after in zip(found, more, strict=True)]
    return found


def _parse_azimuths(cell: object) -> tuple[float, ...]:
    """Parse a cell of azimuths, such as 120, SE or 0/120/240, into degrees from north."""
    if is_blank(cell) or normalised_key(cell) in _OMNI:
        return ()
    if isinstance(cell, str):
        cell = re.sub(r"(?i)\s*(°\s*T?|deg(rees)?)", "", cell).replace("/", " ")
        cell = re.sub(r"^\s*(\d+),(\d\d?)\s*$", r"\1.\2", cell)
    azimuths = [
        NumberFormat().number(COMPASS_POINTS_DEG.get(normalised_key(item), item))
        for item in split_list(cell)
    ]
    if not all(-180 <= azimuth <= 360 for azimuth in azimuths):
        raise ValueError(f"must be from 0 to 360, not {quoted(cell)}")
    return tuple(azimuth % 360 for azimuth in azimuths)
