"""Declares the columns of a trace, and checks against its data which hold the time and the vehicle.

A vehicle's id repeats over time, and the rows that share it form a track that can be driven. A row
counter does neither, and nor does the number of a route.
"""

import contextlib
import itertools
import re
import sys
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from crabpgm.errors import InputError
from crabpgm.formats.gis.projection import evidently_degrees
from crabpgm.formats.keys import normalised_key
from crabpgm.formats.messages import quoted, warn
from crabpgm.formats.tables.cells import NO_VALUE, has_digit
from crabpgm.formats.tables.guesses import (
    DATE,
    TIME,
    Choices,
    count_distinct,
    mostly_holds,
    spare_headers,
    time_header,
    warn_of_guess,
)
from crabpgm.formats.tables.headers import NoHeaderError
from crabpgm.formats.tables.layouts import SERVICE, VELOCITY, Column, TableLayout
from crabpgm.formats.tables.overrides import ABSENT
from crabpgm.formats.tables.positions import POSITION_COLUMNS, approximate_metres
from crabpgm.formats.tables.records import Records
from crabpgm.formats.tables.sources import read_records
from crabpgm.formats.tables.units import SPEED_UNITS
from crabpgm.formats.trace.fcd import is_from_sumo
from crabpgm.formats.trace.times import TimeParser
from crabpgm.formats.trace.velocity import Displacements

_MOST_JUMPS = 0.1
"""The share of a track's moves that may be impossible, as a receiver's glitches are."""
_DENSE_S = 120
"""Rows that come at least this often are a log, and not a list of places visited now and then."""
_SAMPLE_ROWS = 5000
_ROW_IDS = ("id", "objectid", "uid")
"""Headers that may stand for the id of a vehicle, or for the id of a row."""
_DATE_ONLY = r"\d+([-/.])\d+\1\d+( 00:00:00)?"
_SPEED_UNIT = f"(in)?({'|'.join('|'.join(names.split()) for _, names in SPEED_UNITS.values())})"
_VEHICLE = (
    "(vehicle|veh|car|taxi|cab|bus|truck|trip|track|trajectory|traj|device|unit|ue|node|agent|"
    "object|driver|tracker|asset|user|probe)"
)
_OF_VEHICLE = "(gps|true|ground|compass|vehicle|position){0,2}"


def _in_sumo(name: str) -> tuple[str, ...]:
    """Return SUMO's possible headers for an attribute, such as `vehicle_x` and `person_x`."""
    tags = ("vehicle", "person", "container")
    return tuple(f"{step}{tag}_{name}" for tag in tags for step in ("", "timestep_"))


def _optional_column(name: str, aliases: tuple[str, ...] = (), pattern: str = "") -> Column:
    """Declare an optional column of unparsed cells. If it has a `pattern`, it holds numbers."""
    accepts = _is_reading if pattern else None
    return Column(
        name, "", "text", aliases=aliases, refuses_typos=False, pattern=pattern, accepts=accepts
    )


def _is_reading(cell: object) -> bool:
    """Return whether a cell could be a speed or a heading: a number, or a point of the compass."""
    return has_digit(cell) or bool(re.fullmatch("[NSEW]{1,3}", str(cell)))


REPORTS = TableLayout(
    "zones",
    (
        TIME,
        DATE,
        Column(
            "id",
            "",
            "id",
            aliases=("vehicle_id", "vehicle", "vehicle.vehicle.id", *_in_sumo("id")[1:]),
            refuses_typos=False,
            pattern=f"{_VEHICLE}{{1,3}}(id|no|nr|number|name|ref|label)?|name|uid|vin|imei|"
            "(licen[cs]e)?plate|fahrzeug(id)?|kennzeichen|v[eé]hicule|vid|mmsi|车牌号?",
        ),
        *(replace(c, aliases=c.aliases + _in_sumo(c.name)) for c in POSITION_COLUMNS[:2]),
        # Impossible degrees, such as the 91 and 181 of AIS, are left out as far from the network.
        *(replace(c, bounds=(-1000, 1000)) for c in POSITION_COLUMNS[2:]),
        *(
            _optional_column(
                axis.name, axis.aliases, f"(v|vel|velocity|speed)({way}){_SPEED_UNIT}?"
            )
            for axis, way in zip(VELOCITY, ("x|east", "y|north"), strict=True)
        ),
        _optional_column(
            "speed",
            _in_sumo("speed"),
            f"{_OF_VEHICLE}(speed|spd|sog|velocity|vel|v|geschwindigkeit|tempo|vitesse|velocidad|"
            f"velocit[aà]|snelheid|скорость|速度)(overground)?{_SPEED_UNIT}?|kmp?h|kph|mph|mps|knots",
        ),
        _optional_column(
            "heading",
            (*_in_sumo("angle"), "course", "bearing", "angle", "hdg"),
            f"{_OF_VEHICLE}(heading|hdg|course|cog|bearing|azimuth|direction|dir|angle|yaw|track|"
            "compass|orientation|kurs|richtung|cap|rumbo|курс|方位)"
            "(true|overground|oftravel|angle|compass|(from)?north|(in)?(deg(rees)?|rad(ians)?)){0,3}",
        ),
        _optional_column("fix", ("gps_fix", "fix_type", "fix_quality", "fix_status", "valid")),
        *(_optional_column(name, _in_sumo(name)) for name in ("type", "lane", "tag")),
        *SERVICE,
    ),
    sys.maxsize,
    loose=True,
)


def table_batches(
    source: object, layout: TableLayout, where: str, batch_rows: int
) -> Iterator[Records]:
    """Yield a trace table in batches, with its time and id columns chosen from the first."""
    choices = None
    for batch in read_records(source, layout, where, batch_rows):
        if batch.count:
            if choices is None:
                choices = _choose_time(batch)
                choices |= _choose_id(batch.with_headers(choices))
            yield replace(batch.with_headers(choices), written={})


def rows_without(batch: Records, *names: str, blanks: frozenset[str] = NO_VALUE) -> list[int]:
    """Return the rows in which any of these columns is None, or one of the words in `blanks`."""
    rows: set[int] = set()
    for cells in (batch.cells.get(name, ()) for name in names):
        with contextlib.suppress(TypeError):  # A cell in memory may be unhashable.
            if {None, *blanks}.isdisjoint(cells):
                continue
        rows.update(r for r, c in enumerate(cells) if c is None or (type(c) is str and c in blanks))
    return sorted(rows)


def follows_vehicles(first: Records) -> bool:
    """Return whether a table with times follows vehicles, and does not just list each one once.

    `first` is the table's first batch of rows.
    """
    times, header = list(map(str, first.cells["time"])), first.headers["time"]
    if first.layout["time"].header or is_from_sumo(first):
        return True
    if {"vehicles", "count"} & set(map(normalised_key, first.extras)):
        return False
    if "id" in first.cells:
        return count_distinct(first.cells["id"]) < first.count
    if not (TIME.candidates([header]) or DATE.candidates([header])):
        return next(_drivable(first, [None], dense=True), ABSENT) is None
    # Several rows a day are a list, and several rows an instant are a trace that lacks its ids.
    instants = mostly_holds(
        times, lambda text: has_digit(text) and not re.fullmatch(_DATE_ONLY, text)
    )
    return len(set(times)) > 1 and (instants or first.count < 2 * len(set(times)))


def _choose_time(first: Records) -> Choices:
    """Choose a trace's time column from its `first` batch of rows, or raise `NoHeaderError`.

    The result is empty if the best-named column stands, and otherwise maps "time" to another
    header.
    """
    given = first.layout["time"].header
    if "time" in first.cells and (given or mostly_holds(first.cells["time"], has_digit)):
        # A time that never changes, though vehicles recur, gives way to one that does.
        is_stuck = not given and count_distinct(first.cells["time"]) == 1
        if is_stuck and count_distinct(first.column("id")) < first.count:
            for other in TIME.ranked(spare_headers(first)):
                if count_distinct(first.written[other]) > 1:
                    reason = f"since {quoted(first.headers['time'])} never changes"
                    warn_of_guess(first, "time", other, reason)
                    return {"time": other}
        return {}
    header = None if given else time_header(first) or first.headers.get("time")
    if not given and "date" in first.cells and header in (None, first.headers["date"]):
        return {"time": first.headers["date"], "date": None}
    if header is None:
        option = first.option("column", "HEADER", "time")
        raise NoHeaderError(
            f"{first.where}: there is no column 'time' among {quoted(list(first.written))}; give "
            f"{option}, with a header or a position"
        )
    if header != first.headers.get("time"):
        warn_of_guess(first, "time", header, "since it holds times")
    return {"time": header}


def _choose_id(first: Records) -> Choices:
    """Return the column that tells the vehicles apart, if it is not the best-named one.

    Candidates are tried in order: those named as ids, then no column (the file is one vehicle),
    then any other column whose values repeat. `first` is the trace's first batch of rows. The
    result is empty, or maps "id" to a header or to None for a single vehicle.
    """
    column, matched = first.layout["id"], first.headers.get("id")
    if column.header or is_from_sumo(first) or count_distinct(first.cells["time"]) < 2:
        return {}
    spare = spare_headers(first, "id", "heading")
    ranks = column.ranked(spare)
    ids = list(map(str, first.cells.get("id", ())))
    lists_each_once = matched in spare and len(set(ids)) > 0.9 * first.count
    if lists_each_once and normalised_key(matched) not in _ROW_IDS:
        return {}  # A column that is named for vehicles and lists each once is believed.
    # The number of a route is in several places at one time, as its first rows already show.
    reports = list(zip(ids[:_SAMPLE_ROWS], map(str, first.cells["time"]), strict=False))
    is_shared = len(set(reports)) < 0.75 * len(reports)
    if matched and len(ranks) < 2 and not (lists_each_once or is_shared):
        return {}

    distinct = {header: count_distinct(first.written[header]) for header in spare}
    recurring = [header for header in ranks if distinct[header] < first.count]
    repeated = [h for h in spare_headers(first) if 1 < distinct[h] <= first.count / 2]
    repeated.sort(key=lambda h: (not normalised_key(h).endswith("id"), distinct[h], h))
    best, *others = [*_drivable(first, recurring), None]
    if best is None and recurring:
        fallback = matched if matched in recurring else recurring[0]
        best = next(_drivable(first, repeated[:10]), fallback) if is_shared else fallback
    elif best is None:
        # The rows may be a snapshot of a fleet, in which each vehicle has a time of its own.
        keys = set(map(normalised_key, ranks)) - set(_ROW_IDS)
        names_vehicles = any(re.match(_VEHICLE, key) for key in keys)
        if names_vehicles or (matched and not mostly_holds(first.cells["id"], _is_serial)):
            return {}
        best = next(_drivable(first, [None, *repeated[:10]], dense=bool(matched)), matched)

    if best is None and matched:
        warn(
            f"{first.where}: read the rows as one vehicle, since {quoted(matched)} only numbers "
            f"them; if each row is a vehicle, give {first.option('column', matched, 'id')}"
        )
    elif best and best != matched:
        cause = f"since {quoted(matched)} does not" if matched else "though no header says so"
        warn_of_guess(first, "id", best, f"which follows the vehicles, {cause}")
    elif best and (tied := [h for h in others if h and ranks[h] == ranks[best]]):
        warn_of_guess(first, "id", best, f"though it could be {quoted(tied[0])}")
    return {} if best == matched else {"id": best}


def _is_serial(cell: object) -> bool:
    """Return whether an id is a number or as long as a UUID, as the id of a row would be."""
    return bool(re.fullmatch(r"[\d.]+|.{20,}", str(cell)))


def _drivable(
    first: Records, headers: Sequence[str | None], *, dense: bool = False
) -> Iterator[str | None]:
    """Yield the headers whose values group the rows into tracks that vehicles could drive.

    None stands for no column, which makes all the rows one track. With `dense`, the tracks must
    also report as often as a log does.
    """
    axes = ("lon", "lat") if first.has("lon", "lat") else ("x", "y")
    usable = np.setdiff1d(np.arange(first.count), rows_without(first, "time", *axes))
    with contextlib.suppress(InputError):  # The fault is reported when the rows are read.
        rows = first.only(usable.tolist() if headers else [])
        if axes == ("lon", "lat"):
            rows = rows.only(np.flatnonzero(rows.pairs(*axes).any(axis=1)).tolist())
        if rows.count < 2:
            return
        if axes == ("x", "y") and evidently_degrees(rows.pairs(*axes)):
            rows = rows.with_cells(lon=rows.cells["x"], lat=rows.cells["y"])
        xy, separate = approximate_metres(rows), np.arange(rows.count)
        time_s = TimeParser(rows, separate, xy, None).seconds(rows, separate)
        for header in headers:
            ids = rows.written[header] if header is not None else itertools.repeat("", rows.count)
            vehicle = np.unique(list(map(str, ids)), return_inverse=True)[1]
            moves = Displacements.of(time_s, vehicle, xy, simultaneous=True)
            if not moves.interval.any() or moves.jumps.mean() > _MOST_JUMPS:
                continue
            if not dense or np.median(moves.interval) <= _DENSE_S:
                yield header
