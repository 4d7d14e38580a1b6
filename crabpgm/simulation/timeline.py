"""Which part of a trace is simulated, and how it is cut into periods and steps."""

import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass

from crabpgm.errors import CrabWarning, InputError, TooLargeError
from crabpgm.simulation.settings import Settings
from crabpgm.simulation.trace import Frame, Trace
from crabpgm.support.progress import stage

TIME_SLACK_S = 1e-6
MAX_STEPS = 10_000_000
MAX_PERIODS = 100_000


@dataclass(frozen=True)
class Timeline:
    """Periods of `period_s` from `start_s`, each in equal steps of at most `step_s`.

    The last period is cut short where the duration ends inside it.
    """

    start_s: float
    duration_s: float
    period_s: float
    step_s: float

    @property
    def periods(self) -> int:
        return _pieces(self.duration_s, self.period_s)

    @property
    def steps(self) -> int:
        last = self.periods - 1
        return last * self._steps_in(0) + self._steps_in(last)

    def begin_s(self, period: int) -> float:
        return self.start_s + period * self.period_s

    def steps_of(self, period: int) -> Iterator[tuple[float, float]]:
        """The time at the middle of each step, and its length."""
        count = self._steps_in(period)
        length_s = self._length_s(period) / count
        for step in range(count):
            yield self.begin_s(period) + (step + 0.5) * length_s, length_s

    def _length_s(self, period: int) -> float:
        return min(self.period_s, self.duration_s - period * self.period_s)

    def _steps_in(self, period: int) -> int:
        return _pieces(self._length_s(period), self.step_s)


def _pieces(whole_s: float, piece_s: float) -> int:
    return max(1, math.ceil((whole_s - TIME_SLACK_S) / piece_s))


def frames_needed(trace: Trace, settings: Settings) -> Iterator[Frame]:
    """The frames of the simulated stretch, and the few around it that give its velocities."""
    start_s, lead_in = settings.start_s, list[Frame]()
    for frame in trace:
        start_s = frame.time_s if start_s is None else start_s
        if frame.time_s <= start_s + TIME_SLACK_S:
            lead_in = [*lead_in[-1:], frame]
            continue
        yield from lead_in
        yield frame
        lead_in = []
        if frame.time_s >= start_s + (settings.duration_s or math.inf) - TIME_SLACK_S:
            return
    yield from lead_in


def lay_timeline(trace: Trace, settings: Settings) -> Timeline:
    """Reads the stretch through once, so that a fault in the file shows before the long work."""
    name = trace.path or "the trace"
    with stage("checking the trace"):
        first_s, end_s = _extent_s(trace, settings, name)
    start_s = first_s if settings.start_s is None else settings.start_s
    if not first_s - TIME_SLACK_S <= start_s < end_s - TIME_SLACK_S:
        side = f"begins at {first_s:g}" if start_s < first_s else f"ends at {end_s:g}"
        raise InputError(f"{name}: cannot start at {start_s:g} s: the trace {side} s")
    left_s = round(end_s - start_s, 6)
    if (settings.duration_s or 0) > left_s + TIME_SLACK_S:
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


def _extent_s(trace: Trace, settings: Settings, name: str) -> tuple[float, float]:
    """When the needed frames begin and end. The last stands for as long as the one before it."""
    first_s, times_s = math.nan, list[float]()
    seen, latest = set[str](), set[str]()
    gaps = samples = 0
    for frame in frames_needed(trace, settings):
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
