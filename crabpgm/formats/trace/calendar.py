"""Settles what one row cannot: which part of a date is the month, and when midnight passes."""

import numpy as np

from crabpgm.errors import InputError
from crabpgm.formats.spelling import shown, squeezed, warn
from crabpgm.formats.trace.moments import DAY_S, ORDERS, Date, date_text
from crabpgm.support.arrays import Bools, Floats, Ints

_SPELLINGS = {"dmy": "ddmmyy", "mdy": "mmddyy", "ymd": "yymmdd"}
_SLOTS = 1440
_LATE_S = 60
"""A log in order of arrival is still in order of time if no report is later than this."""


class Dates:
    """The dates of a trace. They are read in the order that puts them closest together."""

    def __init__(self, header: str) -> None:
        self.seen: set[Date] = set()
        named = [order for order in ORDERS if _SPELLINGS[order] in squeezed(header)]
        self._possible = [ORDERS.index(order) for order in named[:1] or ORDERS]

    def add(self, date: Date) -> None:
        """Raises `ValueError` if it does not go with those before it."""
        self._possible = [order for order in self._possible if date.days[order] is not None]
        if not self._possible:
            raise ValueError(
                f"has the date {shown(date.text)}, whose day and month are not in the order of "
                "those above it; write all as 2024-12-31"
            )
        self.seen.add(date)

    def reading(self) -> int:
        """The best of `ORDERS` so far."""
        return min(self._possible, key=lambda order: np.ptp(self._days(order)))

    def explain(self, where: str) -> None:
        """Say so if another order was possible, and refuse if it would change the intervals."""
        best = self.reading()
        rivals = [order for order in self._possible if self._days(order) != self._days(best)]
        if not rivals:
            return
        date = min(date for date in self.seen if date.days[best] != date.days[rivals[0]])
        if "." in date.text and ORDERS[best] == "dmy":
            return
        taken, other = (
            date_text(DAY_S * (date.days[order] or 0))[:10] for order in (best, rivals[0])
        )
        advice = "write dates as 2024-12-31, or head the column 'time (dd/mm/yyyy)' or the like"
        if (np.diff(sorted(self._days(best))) > 7).any():
            raise InputError(
                f"{where}: the date {shown(date.text)} is ambiguous: it could be {taken} or "
                f"{other}; {advice}"
            )
        why = "which puts the trace's days in a row"
        if len(set(self._days(best))) == 1:
            why = "which changes no interval"
        warn(f"{where}: read the date {shown(date.text)} as {taken}, not {other}, {why}; {advice}")

    def _days(self, order: int) -> list[int]:
        return [date.days[order] or 0 for date in self.seen]


class Midnights:
    """Times of day with no date.

    While the rows are in order of time, a clock that falls back by over half a turn has passed
    midnight. In any other order, the trace starts after the longest stretch with no row in it.
    """

    def __init__(self, turn_s: int, *, surely_a_clock: bool) -> None:
        self._turn_s, self._sure = turn_s, surely_a_clock
        self._used = np.zeros(_SLOTS, bool)
        self._last: tuple[Floats, Ints] = np.zeros(0), np.zeros(0, np.int64)
        self._in_order, self._elapsed, self._fell, self._one_fell = True, False, False, False
        self._changes = self._vehicles = 0
        self.rewind()

    def rewind(self) -> None:
        self._before_s: Floats = np.zeros(0)

    def add(self, clock_s: Floats, vehicle: Ints) -> None:
        self._elapsed |= bool(((clock_s < 0) | (clock_s > self._turn_s)).any())
        self._used[(clock_s % self._turn_s * _SLOTS / self._turn_s).astype(int) % _SLOTS] = True
        clock_s, vehicle = np.append(self._last[0], clock_s), np.append(self._last[1], vehicle)
        self._last = clock_s[-1:], vehicle[-1:]
        step_s, same = np.diff(clock_s), np.diff(vehicle) == 0
        fell = self._falls(step_s)
        self._in_order &= bool((fell | (step_s >= -_LATE_S) & ~self._rises(step_s)).all())
        self._fell |= bool(fell.any())
        self._one_fell |= bool((fell & same).any())
        self._changes += int((~same).sum())
        self._vehicles = max(self._vehicles, int(vehicle.max(initial=0)) + 1)

    def reading(self) -> float | None:
        """The time of day before which a row is of the second day; none to go by their order."""
        if self._elapsed or not self._used.any():
            return -np.inf
        by_vehicle = 0 < self._changes < self._vehicles
        if self._fell and self._in_order and not by_vehicle:
            return None
        used = np.flatnonzero(self._used)
        gaps, over_midnight = np.diff(used, prepend=used[0]), used[0] + _SLOTS - used[-1]
        evident = gaps.max() > _SLOTS / 2 and over_midnight <= (60 if self._sure else 2)
        if gaps.max() > over_midnight and (evident or (self._sure and self._one_fell)):
            return float(used[gaps.argmax()] - 0.5) * self._turn_s / _SLOTS
        return -np.inf

    def seconds(self, clock_s: Floats, start_s: float | None) -> Floats:
        """Since the first midnight, under a `reading`."""
        if start_s is not None:
            return clock_s + self._turn_s * (clock_s < start_s)
        before_s = self._before_s if len(self._before_s) else clock_s[:1]
        turns = before_s // self._turn_s
        steps_s = np.diff(clock_s, prepend=before_s - turns * self._turn_s)
        seconds = clock_s + self._turn_s * (turns + np.cumsum(self._falls(steps_s)))
        self._before_s = seconds[-1:] if len(seconds) else self._before_s
        return np.asarray(seconds)

    def explain(self, where: str) -> None:
        if self._sure and self._one_fell and not self._elapsed and self.reading() == -np.inf:
            warn(
                f"{where}: the times have no date, and the rows are not in order of time, so all "
                "were read as one day; if the trace passes midnight, add dates or sort it"
            )

    def _falls(self, step_s: Floats) -> Bools:
        return step_s < (-self._turn_s / 2 if self._sure else _LATE_S - self._turn_s)

    def _rises(self, step_s: Floats) -> Bools:
        """Back over midnight, as where the next vehicle's rows begin."""
        return step_s > self._turn_s * 23 / 24
