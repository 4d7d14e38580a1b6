"""Converts the time column of a trace to seconds.

This settles what a single cell cannot: the unit of a number, the order of day and month, and where
the clock passes midnight.
"""

import datetime
import numbers
import re
import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np

from crabpgm.errors import InputError
from crabpgm.formats.keys import normalised_key
from crabpgm.formats.messages import quoted, warn
from crabpgm.formats.tables.cells import is_blank
from crabpgm.formats.tables.overrides import Overrides
from crabpgm.formats.tables.records import Records
from crabpgm.formats.tables.units import TIME_UNITS, unit_in
from crabpgm.formats.trace.timestamps import (
    AMBIGUOUS_ZONES,
    DAY_S,
    ORDERS,
    ZONE_OFFSETS_H,
    Timestamp,
    WrittenDate,
    date_text,
    parse_date,
    parse_timestamp,
    utc_offset_s,
)
from crabpgm.formats.trace.velocity import Displacements
from crabpgm.simulation.playback import TELEPORT_MPS
from crabpgm.support.arrays import Bools, Floats, Ints

LATEST_S = 1e11
_FAST_MPS = 25
_FINER = {unit: size_s for unit, (size_s, _) in TIME_UNITS.items() if size_s < 1}
_SPREADSHEET_1970 = 25_569
_SPREADSHEET_DAYS = (_SPREADSHEET_1970, 80_000)
_DIGITS = re.compile(
    r"((?:19|20)\d\d[01]\d[0-3]\d)([0-2]\d)([0-5]\d)([0-5]\d)(?:[.,](\d+)|(\d{3}))?"
)
_NUMERAL = re.compile(r"[+\-−–]?(?:[\d.,'’\s]+(?:e[+-]?\d+)?|nan|inf)", re.IGNORECASE)
_DOTTED_DATE = re.compile(r"\. ?\d\d?\.")
_SIX_DIGITS = re.compile(r"([01]?\d|2[0-3])([0-5]\d)([0-5]\d)(?:[.,](\d+))?")

_SPELLINGS = {"dmy": "ddmmyy", "mdy": "mmddyy", "ymd": "yymmdd"}
_BINS = 1440
_LATE_S = 60
"""A log in order of arrival is still in order of time if no report is later than this."""


class TimeParser:
    """Converts a trace's time column to seconds, one batch at a time.

    The first batch shows how times are written. A later one may show that earlier dates or
    midnights were misread: `is_stale` is then true, and after `rewind` all must be read again.
    """

    def __init__(self, first: Records, vehicle: Ints, xy: Floats, speed: Floats | None) -> None:
        self._where, self._overrides = first.where, first.layout.overrides
        self._format, self._zone = self._overrides.time_format or "", self._overrides.zone()
        headers = f"{first.unit_text('time')} {first.unit_text('date')}"
        self._dates = DateOrder(_SPELLINGS.get(self._format, headers))
        self._zones: set[str | None] = set()
        self._midnights: MidnightRollover | None = None
        self._interpretations: set[object] = set()
        """The date orders and day starts under which batches have been converted so far."""
        self._settled = False
        self._unit: str | None = None
        self._six_digits = self._format == "hhmmss"
        cells = first.column("time")
        is_packed = self._six_digits or "%" in self._format or _DIGITS.fullmatch(_as_text(cells[0]))
        if not is_packed and all(map(_is_number, cells[:: 1 + len(cells) // 1000])):
            values = first.numbers("time")
            steps = Displacements.of(values, vehicle, xy)
            is_settled = self._format == "elapsed" or self._overrides.unit_of("time")
            self._six_digits = not is_settled and _is_hhmmss(first, values, steps)
            if not self._six_digits:
                self._unit = _unit_of(first, values, steps, speed)
        has_date_column = first.has("date") and first.headers["date"] != first.headers["time"]
        self._has_dates = has_date_column and self._unit in (None, "days")

    def seconds(self, batch: Records, vehicle: Ints) -> Floats:
        """Return the time of each row of a batch. `vehicle` holds each row's vehicle number."""
        if self._unit is None:
            seconds = self._from_timestamps(batch, vehicle)
        else:
            seconds = self._from_numbers(batch, vehicle, self._unit)
        if (beyond := np.abs(seconds) > LATEST_S).any():
            row = int(beyond.argmax())
            batch.refuse(row, f"time {quoted(batch.column('time')[row])} is out of range")
        return seconds.round(6)

    @property
    def is_stale(self) -> bool:
        """Whether a later batch changed the date order or the midnight of earlier ones."""
        return len(self._interpretations) > 1

    def rewind(self) -> None:
        """Prepare to read all batches again, keeping what the whole table has shown."""
        self._settled, self._interpretations = True, set()
        if self._midnights:
            self._midnights.rewind()

    def report_guesses(self) -> list[str]:
        """After the last batch, warn about the guesses made, and return notes on the rest."""
        self._report_zones()
        if self._dates.seen:
            self._dates.report_guesses(self._where, self._overrides)
        notes = [f"times in {self._unit}"] if self._unit not in (None, "seconds") else []
        if self._midnights:
            if self._format != "clock":
                self._midnights.report_guesses(self._where, self._overrides)
            notes += ["the clock passes midnight"] * (self._midnights.day_start_s() != -np.inf)
        return notes

    def _report_zones(self) -> None:
        """Warn about time zones that are ambiguous, unknown or missing from some rows."""
        advice = f"give the zone, as in {self._overrides.option('time_zone', 'Asia/Shanghai')}"
        for name in sorted(filter(None, self._zones - {"utc"})) if self._zone is None else ():
            if name in AMBIGUOUS_ZONES:
                warn(
                    f"{self._where}: read {name.upper()} as UTC{ZONE_OFFSETS_H[name]:+d}, though "
                    f"it is also the time of {AMBIGUOUS_ZONES[name]}; {advice}"
                )
            elif len(self._zones) > 1:
                raise InputError(
                    f"{self._where}: times are in several zones, and {quoted(name.upper())} is not "
                    f"one that we know; {advice}"
                )
            else:
                warn(
                    f"{self._where}: read the unknown zone {quoted(name.upper())} as UTC; {advice}"
                )
        if None in self._zones and len(self._zones) > 1 and self._zone is None:
            warn(f"{self._where}: some times name a zone; those that do not were read as UTC")

    def _in_utc(self, seconds: Floats, zones: Sequence[str | None] = (None,)) -> Floats:
        """Convert dated times from the user's zone to UTC, except those with a certain offset."""
        if self._zone is None:
            return seconds
        applied_s = np.array([3600 * ZONE_OFFSETS_H.get(zone or "", 0) for zone in zones])
        quarters, at = np.unique((seconds + applied_s) // 900, return_inverse=True)
        offset_s = np.array([utc_offset_s(900 * quarter, self._zone) for quarter in quarters])[at]
        # An abbreviation of the user's own zone also tells its summer time from its standard time.
        is_own = np.array([zone in AMBIGUOUS_ZONES for zone in zones]) & (
            abs(offset_s - applied_s) <= 3600
        )
        is_certain = is_own | np.array([zone == "utc" for zone in zones])
        return np.where(is_certain, seconds, seconds + applied_s - offset_s)

    def _from_numbers(self, batch: Records, vehicle: Ints, unit: str) -> Floats:
        """Convert a batch's numeric times, which are in `unit`, to seconds.

        `vehicle` is each row's vehicle number, which helps to detect a pass over midnight.
        """
        values = batch.numbers("time")
        if unit != "days":
            return self._over_midnight(values * TIME_UNITS[unit][0], vehicle, DAY_S, is_clock=False)
        seconds = _day_numbers_to_seconds(values)
        if values.max() >= _SPREADSHEET_1970:
            return self._in_utc(seconds - _SPREADSHEET_1970 * DAY_S)
        if values.max() > 1:
            return seconds
        if self._has_dates:
            return self._in_utc(seconds + self._days_s(batch, _dates_of(batch)))
        return self._over_midnight(seconds, vehicle, DAY_S, is_clock=True)

    def _from_timestamps(self, batch: Records, vehicle: Ints) -> Floats:
        """Convert a batch's dates and times of day to seconds.

        `vehicle` is each row's vehicle number, which helps to detect a pass over midnight.
        """
        cells = batch.column("time")
        if self._has_dates and re.search("%[dj]", self._format):
            pairs = zip(batch.column("date"), cells, strict=True)
            cells = [" ".join(map(_as_text, pair)) for pair in pairs]
        known: dict[Any, Timestamp] = {}
        for row, cell in enumerate(cells):
            if type(cell).__hash__ is None or cell not in known:
                try:
                    timestamp = self._timestamp(cell, batch)
                except ValueError as error:
                    option = self._overrides.option("time_format", "PATTERN")
                    hint = f"; for another format, give {option}" * ("must be s" in str(error))
                    batch.refuse(row, f"time {error}{hint}")
                known[cell] = timestamp
        dates, clocks_s, zones, turns_s = zip(*map(known.get, cells), strict=True)
        self._zones.update(zones)
        clock_s = np.array(clocks_s, np.float64)
        if self._has_dates and not any(dates):
            dates = tuple(_dates_of(batch))
        if all(dates) and not self._midnights:
            return self._in_utc(clock_s + self._days_s(batch, dates), zones)
        if any(dates) or self._dates.seen:
            row = dates.index(None) if None in dates else 0
            batch.refuse(row, f"time {quoted(cells[row])}: give a date in every row, or in none")
        if self._zones != {None}:
            clock_s %= DAY_S
        return self._over_midnight(clock_s, vehicle, max(turns_s), is_clock=True)

    def _timestamp(self, cell: object, batch: Records) -> Timestamp:
        """Parse one time cell, which may be text or packed digits such as 20240314080000."""
        if is_blank(cell):
            raise ValueError("is missing")
        if "%" in self._format and isinstance(cell, str | numbers.Real):
            return _parse_by_pattern(_as_text(cell), self._format)
        if not _is_number(cell):
            return parse_timestamp(cell)
        text = _as_text(cell)
        if self._six_digits:
            # A spreadsheet drops the leading zeros.
            padded = "0" * (6 - len(re.split("[.,]", text)[0])) + text
            if digits := _SIX_DIGITS.fullmatch(padded):
                return parse_timestamp("{}:{}:{}.{}".format(*digits.groups("0")))
            raise ValueError(f"must be hhmmss, not {quoted(cell)}")
        if digits := _DIGITS.fullmatch(text):
            return parse_timestamp("{} {}:{}:{}.{}{}0".format(*digits.groups("")))
        seconds = batch.notation.number(cell)
        return Timestamp(None, seconds) if np.isfinite(seconds) else parse_timestamp(cell)

    def _days_s(self, batch: Records, dates: Sequence[WrittenDate]) -> Floats:
        """Return the Unix time of the start of each date, in the best date order so far."""
        for date in dict.fromkeys(dates):
            try:
                self._dates.add(date)
            except ValueError as error:
                batch.refuse(dates.index(date), f"time {error}")
        self._interpretations.add(order := self._dates.best_order())
        return DAY_S * np.array([date.days[order] for date in dates], np.float64)

    def _over_midnight(
        self, clock_s: Floats, vehicle: Ints, turn_s: int, *, is_clock: bool
    ) -> Floats:
        """Return `clock_s` with the clock's period, `turn_s`, added to the times after midnight.

        `vehicle` is each row's vehicle number. `is_clock` is false for plain numbers, which may be
        elapsed time.
        """
        if self._format == "elapsed":
            return clock_s
        is_clock |= self._format == "clock"
        self._midnights = self._midnights or MidnightRollover(turn_s, is_clock=is_clock)
        if not self._settled:
            self._midnights.add(clock_s, vehicle)
        self._interpretations.add(start_s := self._midnights.day_start_s())
        return self._midnights.seconds(clock_s, start_s)


def _parse_by_pattern(text: str, pattern: str) -> Timestamp:
    """Parse a time by a `strptime` pattern, with a date only if the pattern has a day."""
    try:
        at = datetime.datetime.strptime(text, pattern)
    except (ValueError, re.error):
        raise ValueError(f"{quoted(text)} does not match the format {quoted(pattern)}") from None
    if re.search("%[djcx]", pattern):
        return parse_timestamp(at)
    turn_s = DAY_S if re.search("%[HIX]", pattern) else 3600
    return parse_timestamp(at.timetz())._replace(turn_s=turn_s)


def check_minutes(first: Records, steps: Displacements) -> None:
    """Warn if times such as `08:30`, read as hours and minutes, make every vehicle crawl."""
    text = _as_text(first.column("time")[0])
    overrides = first.layout.overrides
    crawls = steps.moved.any() and steps.speed.max() < 1
    if re.fullmatch(r"\d\d?:\d\d", text) and crawls and not overrides.time_format:
        warn(
            f"{first.where}: read {quoted(text)} as hours and minutes, though the vehicles then "
            f"crawl; if it is minutes and seconds, write 0:{text.zfill(5)}, or give "
            f"{overrides.option('time_format', '%M:%S')}"
        )


def _is_number(cell: object) -> bool:
    """Return whether a time cell is a plain number, and not a date or a time of day."""
    if isinstance(cell, str):
        text = unicodedata.normalize("NFKC", cell).strip()
        return bool(_NUMERAL.fullmatch(text)) and not _DOTTED_DATE.search(text)
    return isinstance(cell, numbers.Real)


def _as_text(cell: object) -> str:
    """Return a cell as trimmed text, with no ".0" after a whole number."""
    return str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell).strip()


def _is_hhmmss(first: Records, values: Floats, steps: Displacements) -> bool:
    """Return whether numeric times are hhmmss, as GPS receivers write them, and not seconds.

    `first` is the trace's first batch, `values` its times, and `steps` the moves between its
    reports.
    """
    if not ((values >= 0) & (values < 240_000) & (values % 100 < 60) & (values % 1e4 < 6e3)).all():
        return False
    texts = list(map(_as_text, first.column("time")))
    if "hhmmss" in first.headers["time"].lower():
        return True
    if all(len(re.split("[.,]", text)[0]) == 6 for text in texts) and min(texts)[0] == "0":
        return bool(values.max() >= 100)
    next_minute = values[steps.start] // 100 != values[steps.end] // 100
    if next_minute.all() or not next_minute.any() or values.max() < 1e4:
        return False
    usual = np.median(steps.interval[~next_minute])
    return bool(np.median(steps.interval[next_minute]) in (usual + 40, usual + 4040))


def _unit_of(first: Records, values: Floats, steps: Displacements, speed: Floats | None) -> str:
    """Infer the unit of numeric times from the header, their size, or the vehicles' speed.

    `first` is the trace's first batch, `values` its times, `steps` the moves between its reports,
    and `speed` the speeds that it states, if any.
    """
    if unit := unit_in(first.unit_text("time"), TIME_UNITS):
        return unit

    def guessed(unit: str, reason: str) -> str:
        """Warn that the unit of the times is a guess, for this reason, and return it."""
        option = first.option("unit", "UNIT", "time")
        warn(f"{first.where}: read the times as {unit}, {reason}; to settle it, give {option}")
        return unit

    size = np.median(np.abs(values))
    if size > LATEST_S:
        return next((unit for unit in _FINER if size * _FINER[unit] < LATEST_S), "seconds")
    intervals = steps.interval if len(steps.interval) else np.diff(np.unique(values))
    interval = np.median(intervals) if len(intervals) else np.inf
    pace = np.median(steps.speed[steps.moved]) if steps.moved.any() else np.nan
    too_fast = TELEPORT_MPS < pace < TELEPORT_MPS * DAY_S and interval < 0.02
    if _SPREADSHEET_DAYS[0] <= size <= _SPREADSHEET_DAYS[1] and (too_fast or interval < 5e-4):
        return "days"
    if too_fast:
        unit = "hours" if pace < 3600 * _FAST_MPS else "days"
        return guessed(unit, "since as seconds no vehicle is so fast")
    ratio = np.nan if speed is None else steps.ratio_of(speed)
    for unit, size_s in _FINER.items():
        if 0.8 < ratio * size_s < 4.5:
            return guessed(unit, "to agree with the speeds")
    if pace < 0.05 and interval >= 20 and len(steps.interval) > 3:
        return guessed("seconds", f"though the vehicles then crawl at {pace:.2g} m/s")
    return "seconds"


def _day_numbers_to_seconds(days: Floats) -> Floats:
    """Convert spreadsheet day numbers to seconds, removing the error of their few decimals.

    The result is in whole seconds, or else tenths, hundredths or thousandths: the coarsest unit
    that agrees with the decimals written.
    """
    decimals = next((n for n in range(5, 10) if (np.abs(days.round(n) - days) < 2e-11).all()), 10)
    seconds, error_s = days * DAY_S, 0.51 * DAY_S * 10.0**-decimals + 1e-6
    for digits in range(3):
        if (np.abs(seconds.round(digits) - seconds) <= error_s).all():
            return seconds.round(digits)
    return seconds.round(3)


def _dates_of(batch: Records) -> list[WrittenDate]:
    """Parse a batch's date column, whose cells may be text or spreadsheet day numbers."""
    cells = list(map(_as_text, batch.column("date")))
    known = {}
    for text in dict.fromkeys(cells):
        try:
            if text.isdecimal() and len(text) == 5:
                known[text] = parse_date(date_text((int(text) - _SPREADSHEET_1970) * DAY_S)[:10])
            else:
                known[text] = parse_timestamp(text).date or parse_date(text)
        except ValueError:
            batch.refuse(cells.index(text), f"date must be such as 2024-12-31, not {quoted(text)}")
    return [known[text] for text in cells]


class DateOrder:
    """Infers whether a trace's dates put the day, the month or the year first.

    Of the orders under which every date is valid, it takes the one that spans the fewest days.
    """

    def __init__(self, header: str) -> None:
        self.seen: set[WrittenDate] = set()
        named = [order for order in ORDERS if _SPELLINGS[order] in normalised_key(header)]
        self._possible = [ORDERS.index(order) for order in named[:1] or ORDERS]

    def add(self, date: WrittenDate) -> None:
        """Record a date, and raise `ValueError` if no order fits both it and the earlier dates."""
        self._possible = [order for order in self._possible if date.days[order] is not None]
        if not self._possible:
            raise ValueError(
                f"has the date {quoted(date.text)}, whose day and month are not in the order of "
                "those above it; write all as 2024-12-31"
            )
        self.seen.add(date)

    def best_order(self) -> int:
        """Return the index in `ORDERS` of the best order for the dates so far."""
        return min(self._possible, key=lambda order: np.ptp(self._days(order)))

    def report_guesses(self, where: str, overrides: Overrides) -> None:
        """Warn if another order of day and month was possible.

        It raises `InputError` instead if the dates then have a gap of over a week.
        """
        best = self.best_order()
        rivals = [order for order in self._possible if self._days(order) != self._days(best)]
        if not rivals:
            return
        date = min(date for date in self.seen if date.days[best] != date.days[rivals[0]])
        if "." in date.text and ORDERS[best] == "dmy":
            return
        taken, other = (
            date_text(DAY_S * (date.days[order] or 0))[:10] for order in (best, rivals[0])
        )
        advice = f"give the order, as in {overrides.option('time_format', ORDERS[best])}"
        if (np.diff(sorted(self._days(best))) > 7).any():
            raise InputError(
                f"{where}: the date {quoted(date.text)} is ambiguous: it could be {taken} or "
                f"{other}; {advice}"
            )
        why = "which puts the trace's days in a row"
        if len(set(self._days(best))) == 1:
            why = "which changes no interval"
        warn(f"{where}: read the date {quoted(date.text)} as {taken}, not {other}, {why}; {advice}")

    def _days(self, order: int) -> list[int]:
        """Return the days since 1970 of the dates so far, under one order."""
        return [date.days[order] or 0 for date in self.seen]


class MidnightRollover:
    """Detects where times of day with no date pass midnight.

    While the rows are in order of time, a clock that falls back by over half a turn has passed
    midnight. In any other order, the trace starts after the longest stretch with no row in it.
    """

    def __init__(self, turn_s: int, *, is_clock: bool) -> None:
        self._turn_s, self._is_clock = turn_s, is_clock
        self._used = np.zeros(_BINS, bool)
        """Whether any row falls in each of the equal bins into which the clock is divided."""
        self._last: tuple[Floats, Ints] = np.zeros(0), np.zeros(0, np.int64)
        self._in_order, self._elapsed, self._fell, self._one_fell = True, False, False, False
        self._changes = self._vehicles = 0
        self._rising = True
        self.rewind()

    def rewind(self) -> None:
        """Prepare to convert the table again from its first row."""
        self._before_s: Floats = np.zeros(0)

    def add(self, clock_s: Floats, vehicle: Ints) -> None:
        """Record which times of day a batch has, and whether its rows are in order of time.

        `vehicle` is each row's vehicle number.
        """
        self._elapsed |= bool(((clock_s < 0) | (clock_s > self._turn_s)).any())
        self._used[(clock_s % self._turn_s * _BINS / self._turn_s).astype(int) % _BINS] = True
        clock_s, vehicle = np.append(self._last[0], clock_s), np.append(self._last[1], vehicle)
        self._last = clock_s[-1:], vehicle[-1:]
        step_s, same = np.diff(clock_s), np.diff(vehicle) == 0
        fell = self._falls(step_s)
        self._in_order &= bool((fell | (step_s >= -_LATE_S) & ~self._rises(step_s)).all())
        self._rising &= bool((step_s >= 0).all())
        self._fell |= bool(fell.any())
        self._one_fell |= bool((fell & same).any())
        self._changes += int((~same).sum())
        self._vehicles = max(self._vehicles, int(vehicle.max(initial=0)) + 1)

    def day_start_s(self) -> float | None:
        """Return the time of day before which a row belongs to the second day.

        It is minus infinity if midnight is not passed, and None if the order of the rows decides.
        """
        if self._elapsed or not self._used.any():
            return -np.inf
        by_vehicle = 0 < self._changes < self._vehicles
        if self._fell and self._in_order and not by_vehicle:
            return None
        start_s, is_evident, _ = self._longest_gap()
        # Plain numbers that only rise are elapsed time, and are never reordered.
        if (is_evident and (self._is_clock or not self._rising)) or (
            self._is_clock and self._one_fell
        ):
            return start_s
        return -np.inf

    def _longest_gap(self) -> tuple[float, bool, int]:
        """Find the longest stretch of the clock that has no row.

        Returns the time at which it ends (minus infinity if it spans midnight), whether the trace
        evidently starts there, and the number of bins between the rows on either side of midnight.
        """
        used = np.flatnonzero(self._used)
        gaps, over_midnight = np.diff(used, prepend=used[0]), int(used[0] + _BINS - used[-1])
        is_evident = gaps.max() > _BINS / 2 and over_midnight <= (60 if self._is_clock else 2)
        start_s = float(used[gaps.argmax()] - 0.5) * self._turn_s / _BINS
        return start_s if gaps.max() > over_midnight else -np.inf, bool(is_evident), over_midnight

    def seconds(self, clock_s: Floats, start_s: float | None) -> Floats:
        """Return seconds since the first midnight. `start_s` is the result of `day_start_s`."""
        if start_s is not None:
            return clock_s + self._turn_s * (clock_s < start_s)
        before_s = self._before_s if len(self._before_s) else clock_s[:1]
        turns = before_s // self._turn_s
        steps_s = np.diff(clock_s, prepend=before_s - turns * self._turn_s)
        seconds = clock_s + self._turn_s * (turns + np.cumsum(self._falls(steps_s)))
        self._before_s = seconds[-1:] if len(seconds) else self._before_s
        return np.asarray(seconds)

    def report_guesses(self, where: str, overrides: Overrides) -> None:
        """Warn if it is uncertain whether the trace passes midnight."""
        if self._elapsed or not self._used.any() or (start_s := self.day_start_s()) is None:
            return
        clock, elapsed = (overrides.option("time_format", name) for name in ("clock", "elapsed"))
        _, is_evident, over_midnight = self._longest_gap()
        if start_s > -np.inf and (self._rising or (over_midnight > 1 and not self._is_clock)):
            warn(
                f"{where}: read the early times as being after midnight, and so after the late "
                f"ones; to keep the times as they are, give {elapsed}"
            )
        elif start_s == -np.inf and self._is_clock and self._one_fell:
            warn(
                f"{where}: the times have no date, and the rows are not in order of time, so all "
                "were read as one day; if the trace passes midnight, add dates or sort it"
            )
        elif start_s == -np.inf and is_evident:
            warn(f"{where}: read the times as they are; if they pass midnight, give {clock}")

    def _falls(self, step_s: Floats) -> Bools:
        """Return which steps between rows go back far enough to have passed midnight."""
        return step_s < (-self._turn_s / 2 if self._is_clock else _LATE_S - self._turn_s)

    def _rises(self, step_s: Floats) -> Bools:
        """Return which steps jump forward by almost a day, as at the next vehicle's first row."""
        return step_s > self._turn_s * 23 / 24
