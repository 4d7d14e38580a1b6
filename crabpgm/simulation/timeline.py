"""Selects the simulated time window of a trace, and divides it into decision periods and steps."""

import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from crabpgm.errors import CrabWarning, InputError, TooLargeError
from crabpgm.simulation.settings import SimulationSettings
from crabpgm.simulation.trace import TIME_TOLERANCE_S, Frame, Trace
from crabpgm.support.arrays import Floats
from crabpgm.support.progress import stage

MAX_STEPS = 10_000_000
MAX_PERIODS = 100_000


@dataclass(frozen=True)
class Timeline:
    """A timeline has periods of `period_s` from `start_s`, each in equal steps of at most `step_s`.

    The last period is shorter if the duration ends inside it.
    """

    start_s: float
    duration_s: float
    period_s: float
    step_s: float

    @property
    def periods(self) -> int:
        """The number of decision periods."""
        return _piece_count(self.duration_s, self.period_s)

    @property
    def steps(self) -> int:
        """The number of steps in all periods together."""
        last = self.periods - 1
        return last * self._steps_in(0) + self._steps_in(last)

    def begin_s(self, period: int) -> float:
        """Return the time on the trace's clock at which a period begins."""
        return self.start_s + period * self.period_s

    def steps_of(self, period: int) -> tuple[Floats, float]:
        """Return the midpoints of the steps of a period, and their length, in seconds."""
        count = self._steps_in(period)
        length_s = self._length_s(period) / count
        return self.begin_s(period) + (np.arange(count) + 0.5) * length_s, length_s

    def _length_s(self, period: int) -> float:
        """Return the length of a period, which is `period_s` for all but the last."""
        return min(self.period_s, self.duration_s - period * self.period_s)

    def _steps_in(self, period: int) -> int:
        """Return the number of steps in a period."""
        return _piece_count(self._length_s(period), self.step_s)


def _piece_count(whole_s: float, piece_s: float) -> int:
    """Return how many pieces of at most `piece_s` cover `whole_s`, and at least one."""
    return max(1, math.ceil((whole_s - TIME_TOLERANCE_S) / piece_s))


def frames_in_window(trace: Trace, settings: SimulationSettings) -> Iterator[Frame]:
    """Yield the frames of the simulated window, and the neighbours that its velocities need."""
    start_s, lead_in = settings.start_s, list[Frame]()
    for frame in trace:
        start_s = frame.time_s if start_s is None else start_s
        if frame.time_s <= start_s + TIME_TOLERANCE_S:
            lead_in = [*lead_in[-1:], frame]
            continue
        yield from lead_in
        yield frame
        lead_in = []
        if frame.time_s >= start_s + (settings.duration_s or math.inf) - TIME_TOLERANCE_S:
            return
    yield from lead_in


def build_timeline(trace: Trace, settings: SimulationSettings) -> Timeline:
    """Return the timeline of a simulation, after checking its window against the trace.

    The window is read through once, so that a fault in the file is reported before any planning.
    """
    name = trace.path or "the trace"
    with stage("checking the trace"):
        first_s, end_s = _extent_s(trace, settings, name)
    start_s = first_s if settings.start_s is None else settings.start_s
    if not first_s - TIME_TOLERANCE_S <= start_s < end_s - TIME_TOLERANCE_S:
        side = f"begins at {first_s:g}" if start_s < first_s else f"ends at {end_s:g}"
        raise InputError(f"{name}: cannot start at {start_s:g} s: the trace {side} s")
    left_s = round(end_s - start_s, 6)
    if (settings.duration_s or 0) > left_s + TIME_TOLERANCE_S:
        message = (
            f"{name}: simulating the {left_s:g} s that it holds, not {settings.duration_s:g} s"
        )
        warnings.warn(message, CrabWarning, stacklevel=2)
    duration_s = min(settings.duration_s or left_s, left_s)
    if duration_s > min(MAX_STEPS * settings.step_s, MAX_PERIODS * settings.period_s):
        raise TooLargeError(
            f"{name}: {duration_s:g} s is more than the limit of {MAX_STEPS:,} steps or "
            f"{MAX_PERIODS:,} periods; lower the duration, or lengthen the step or the period"
        )
    return Timeline(start_s, duration_s, settings.period_s, settings.step_s)


def _extent_s(trace: Trace, settings: SimulationSettings, name: str) -> tuple[float, float]:
    """Return the start and end time of the window's frames, and check that time increases.

    The last frame is taken to last as long as the interval before it.
    """
    first_s, times_s = math.nan, list[float]()
    seen, latest = set[str](), set[str]()
    gaps = samples = 0
    for frame in frames_in_window(trace, settings):
        if times_s and not frame.time_s > times_s[-1]:
            raise InputError(f"{name}: time goes from {times_s[-1]:g} to {frame.time_s:g} s")
        first_s = first_s if times_s else frame.time_s
        times_s = [*times_s[-1:], frame.time_s]
        present = set(frame.ids)
        gaps, samples = gaps + len((present - latest) & seen), samples + len(present)
        seen |= present
        latest = present
    if not times_s:
        raise InputError(f"{name}: holds no time step")
    if gaps > max(0.1 * samples, 3):
        warnings.warn(
            f"{name}: vehicles keep vanishing and coming back; a vehicle counts as off the road "
            "at any time step that does not list it, so sample all of them at the same times",
            CrabWarning,
            stacklevel=2,
        )
    if len(times_s) == 1:
        return first_s, first_s + (settings.duration_s or settings.period_s)
    return first_s, 2 * times_s[1] - times_s[0]
