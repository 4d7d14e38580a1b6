"""Resamples position reports into frames, interpolating linearly along each vehicle's track."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from crabpgm.formats.trace.external_sort import (
    REPORT,
    ExternalSort,
    ReportArray,
    Spool,
    check_frame_size,
)
from crabpgm.formats.trace.velocity import Displacements
from crabpgm.simulation.playback import TELEPORT_MPS
from crabpgm.simulation.trace import Frame
from crabpgm.support.arrays import Bools, Floats, Ints
from crabpgm.support.progress import stage

_LEG = np.dtype([*REPORT.descr, ("next_s", "f8"), ("course_mps", "f8", 2)])
"""A report, the time of the vehicle's next one (infinite after its last), and the way there."""

_MISSED_REPORTS = 5
_SHORT_GAP_S, _LONG_GAP_S = 10.0, 900.0
"""A vehicle drives through a silence of so many of its usual intervals, within these bounds."""
_ROUND_STEPS_S = np.array([0.01, 0.02, 0.04, 0.05, 0.1, 0.2, 0.25, 0.5, 1])
_SLACK_S = 5e-7
_MOST_JUMPS, _MOST_LOST = 0.02, 0.25

OnRepeats = Callable[[ReportArray, bool], None]
"""Takes reports that put a vehicle in a second place at one time, and whether that is a fault."""


@dataclass(frozen=True, eq=False)
class Tracks:
    """All the position reports of a table, sorted by time and ready to be replayed as frames."""

    legs: Spool
    """The reports as legs, in blocks from the latest to the earliest."""
    names: Sequence[str]
    max_silence_s: Floats
    """For each vehicle, the longest silence through which it stays on the road."""
    interval_s: float
    """The usual time between a vehicle's reports."""
    grid: tuple[float, float] | None
    """One of the instants of the frames, and their spacing; none to keep the table's own."""
    has_velocities: bool
    bridged: int
    """How many times a vehicle is missing from instants that come between two of its reports."""

    def frames(self) -> Iterator[Frame]:
        """Yield the frames in order of time, at the table's own instants or on a regular grid."""
        reach_s = _SLACK_S + (self.grid[1] / 2 if self.grid else 0)
        coming = _LegQueue(self.legs)
        current = np.zeros(0, _LEG)
        course_mps = np.zeros((len(self.names), 2))
        time_s = self._first_from(coming.time_s, reach_s)
        while True:
            current = np.concatenate([current, self._driven(coming.take(time_s + reach_s))])
            current = current[_under_way(current, time_s, reach_s)]
            if self.grid and coming.time_s == np.inf and not len(current):
                return
            yield self._frame(time_s, current, course_mps)
            driving = (current["next_s"] < np.inf).any()
            if coming.time_s == np.inf and not driving:
                return
            if self.grid and len(current):
                time_s = self._first_from(time_s + self.grid[1], reach_s)
                continue
            hole_s = max(_LONG_GAP_S, _MISSED_REPORTS * self.interval_s)
            if len(current) and not driving and coming.time_s - time_s > hole_s:
                yield Frame(time_s + self.interval_s, (), np.zeros((0, 2)))
            time_s = self._first_from(coming.time_s, reach_s)

    def _first_from(self, time_s: float, reach_s: float) -> float:
        """Return the time of the first frame that a report at `time_s` is within `reach_s` of."""
        if self.grid is None:
            return time_s
        origin_s, step_s = self.grid
        return round(origin_s + math.ceil((time_s - reach_s - origin_s) / step_s) * step_s, 6)

    def _driven(self, legs: ReportArray) -> ReportArray:
        """Return the vehicles' legs, with `next_s` set to infinity wherever a track breaks off.

        A leg is a position report with the time of the vehicle's next one. A track breaks off where
        that gap is too long, or the move impossibly fast. Rows with no vehicle are dropped.
        """
        legs = legs[legs["vehicle"] >= 0]
        silent = legs["next_s"] - legs["time_s"] > self.max_silence_s[legs["vehicle"]]
        legs["next_s"][silent | (np.hypot(*legs["course_mps"].T) > TELEPORT_MPS)] = np.inf
        return legs

    def _frame(self, time_s: float, current: ReportArray, course_mps: Floats) -> Frame:
        """Make the frame at `time_s` from the legs under way, by moving each vehicle along its leg.

        A leg of `current` runs from a position report to the vehicle's next. `course_mps` holds
        each vehicle's velocity at the previous frame, and is updated.
        """
        first = np.unique(current["vehicle"], return_index=True)[1]
        legs = current[first if self.grid else np.sort(first)]
        check_frame_size(f"time {time_s:.15g}", len(legs))
        vehicle, given = legs["vehicle"], legs["velocity_mps"]
        velocity_mps = np.where(np.isnan(given), course_mps[vehicle], given)
        onward = (legs["next_s"] < np.inf)[:, None]
        course_mps[vehicle] = np.where(onward, legs["course_mps"], velocity_mps)
        xy = legs["xy"] + (time_s - legs["time_s"]).round(6)[:, None] * course_mps[vehicle]
        ids = tuple(map(self.names.__getitem__, vehicle.tolist()))
        return Frame(time_s, ids, xy, velocity_mps if self.has_velocities else None)


def _under_way(legs: ReportArray, time_s: float, reach_s: float) -> Bools:
    """Return which legs still place their vehicle on the road at `time_s`.

    A leg runs from one position report to the vehicle's next. A last report counts until `reach_s`
    after it.
    """
    last = legs["next_s"] == np.inf
    ends_s = np.where(last, legs["time_s"] + reach_s - 2 * _SLACK_S * (reach_s > _SLACK_S), 0)
    return np.asarray(np.where(last, ends_s >= time_s, legs["next_s"] > time_s + _SLACK_S))


class _LegQueue:
    """A queue that reads the legs of a spool in order of time, holding one block at once."""

    def __init__(self, legs: Spool) -> None:
        self._blocks = map(legs.read, reversed(range(len(legs))))
        self._load()

    def _load(self) -> None:
        """Read the next block of legs from the spool."""
        self._block = next(self._blocks, np.zeros(0, _LEG))
        self._times_s, self._at = self._block["time_s"].copy(), 0

    @property
    def time_s(self) -> float:
        """The start time of the next leg, or infinity if none is left."""
        return float(self._times_s[self._at]) if len(self._block) else np.inf

    def take(self, until_s: float) -> ReportArray:
        """Remove and return all the legs that start at or before `until_s`."""
        parts = [self._block[:0]]
        while self.time_s <= until_s:
            start, self._at = self._at, int(np.searchsorted(self._times_s, until_s, "right"))
            parts.append(self._block[start : self._at])
            if self._at == len(self._block):
                self._load()
        return parts[1] if len(parts) == 2 else np.concatenate(parts)


def build_tracks(
    reports: ExternalSort, names: Sequence[str], on_repeats: OnRepeats, *, whole_frames: bool
) -> Tracks:
    """Join sorted reports into tracks, and choose the instants of the frames.

    With `whole_frames`, a vehicle that an instant does not list is off the road at that instant.
    """
    builder, spool = _LegBuilder(len(names)), Spool(_LEG)
    with stage("sorting the trace", reports.count) as advance:
        for block in reports.latest_first():
            spool.append(builder.legs_of(_without_repeats(block, on_repeats)))
            advance(len(block))
    if whole_frames or not builder.intervals_s:
        return Tracks(spool, names, np.zeros(len(names)), np.inf, None, builder.has_velocities, 0)
    interval_s = float(np.median(np.concatenate(builder.intervals_s)).round(6))
    usual_s = np.exp(builder.log_sums[:-1] / np.maximum(builder.counts[:-1], 1))
    max_silence_s = np.clip(_MISSED_REPORTS * usual_s, _SHORT_GAP_S, _LONG_GAP_S)
    grid = None
    if builder.skips > 0.05 * reports.count and builder.closest_s < 0.75 * interval_s:
        step_s = float(_ROUND_STEPS_S[np.abs(np.log(_ROUND_STEPS_S / interval_s)).argmin()])
        grid = (builder.earliest_s if builder.start_together else 0.0, step_s)
    return Tracks(
        spool, names, max_silence_s, interval_s, grid, builder.has_velocities, builder.skips
    )


def _without_repeats(block: ReportArray, on_repeats: OnRepeats) -> ReportArray:
    """Keep only the first of a vehicle's reports for each time, and pass on those that differ.

    Those go to `on_repeats`, with whether they are a fault. Several fixes in one second are normal
    if they lie along the track. It is a fault if many are jumps, or if the times are so coarse that
    a large share of the rows would be lost.
    """
    before, after = _consecutive(block["vehicle"])
    again = block["time_s"][before] == block["time_s"][after]
    before, after = before[again], after[again]
    elsewhere = after[np.hypot(*(block["xy"][before] - block["xy"][after]).T) > 1e-3]
    if len(elsewhere):
        moves = Displacements.of(block["time_s"], block["vehicle"], block["xy"], simultaneous=True)
        jumps = moves.end[moves.jumps & (moves.interval == 0)]
        intervals_s = moves.interval[moves.interval > 0]
        is_coarse = not len(intervals_s) or np.median(intervals_s) > 1
        is_fault = len(jumps) > max(1, _MOST_JUMPS * len(block))
        is_fault |= bool(is_coarse and len(elsewhere) > _MOST_LOST * len(block))
        on_repeats(block[np.sort(jumps if is_fault and len(jumps) else elsewhere)], is_fault)
    return np.delete(block, after)


def _consecutive(vehicle: Ints) -> tuple[Ints, Ints]:
    """Return the indices of consecutive reports of the same vehicle, as (earlier, later) arrays."""
    order = np.argsort(vehicle, kind="stable")
    same = vehicle[order[1:]] == vehicle[order[:-1]]
    return order[:-1][same], order[1:][same]


class _LegBuilder:
    """Joins each report to its vehicle's next one, and measures how often vehicles report.

    It takes the blocks of reports from the latest to the earliest.
    """

    def __init__(self, vehicles: int) -> None:
        # The last place in each array is that of the instants with no vehicle.
        self._next_s, self._next_xy = np.full(vehicles + 1, np.inf), np.zeros((vehicles + 1, 2))
        self.log_sums, self.counts = np.zeros(vehicles + 1), np.zeros(vehicles + 1)
        self.intervals_s: list[Floats] = []
        self.earliest_s = self.closest_s = np.inf
        self.skips = 0
        self.start_together = self.has_velocities = False

    def legs_of(self, block: ReportArray) -> ReportArray:
        """Return a block's reports as legs, with the time of and velocity to the next report."""
        time_s, vehicle, xy = block["time_s"], block["vehicle"], block["xy"]
        next_s, next_xy = self._next_s[vehicle], self._next_xy[vehicle]
        before, after = _consecutive(vehicle)
        next_s[before], next_xy[before] = time_s[after], xy[after]
        present, first = np.unique(vehicle, return_index=True)
        self._next_s[present], self._next_xy[present] = time_s[first], xy[first]
        legs = np.empty(len(block), _LEG)
        for name in REPORT.names or ():
            legs[name] = block[name]
        legs["next_s"], legs["course_mps"] = next_s, (next_xy - xy) / (next_s - time_s)[:, None]
        self._count(legs)
        return legs

    def _count(self, legs: ReportArray) -> None:
        """Add a block of legs to the statistics of the intervals between reports.

        A leg runs from one position report to the vehicle's next.
        """
        instants_s, at = np.unique(legs["time_s"], return_inverse=True)
        following_s = np.append(instants_s[1:], self.earliest_s)
        self.closest_s = min(self.closest_s, (following_s - instants_s).min())
        self.earliest_s, self.start_together = float(instants_s[0]), bool((at == 0).sum() > 1)
        self.has_velocities |= not np.isnan(legs["velocity_mps"]).all()
        interval_s = legs["next_s"] - legs["time_s"]
        self.skips += int(((legs["next_s"] > following_s[at]) & (interval_s <= _LONG_GAP_S)).sum())
        onward = (interval_s < np.inf) & (legs["vehicle"] >= 0)
        vehicle, interval_s = legs["vehicle"][onward], interval_s[onward]
        np.add.at(self.log_sums, vehicle, np.log(interval_s))
        np.add.at(self.counts, vehicle, 1)
        if len(interval_s):
            self.intervals_s.append(interval_s[:: 1 + len(interval_s) // 1000].copy())
