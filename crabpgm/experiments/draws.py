"""Cuts traffic draws for a sweep out of one trace, and checks that draws are independent."""

import itertools
import warnings
from collections.abc import Sequence

import numpy as np

from crabpgm.errors import CrabWarning, InputError
from crabpgm.simulation.settings import SimulationSettings
from crabpgm.simulation.timeline import build_timeline
from crabpgm.simulation.trace import TIME_TOLERANCE_S, Frame, Trace

_NEAR_M = 50.0
_MOST_NEAR_SHARE = 0.5


def window_starts(trace: Trace, settings: SimulationSettings, count: int) -> list[float | None]:
    """Return the start times of `count` windows of a trace, on its samples and evenly spread."""
    if count == 1:
        return [settings.start_s]
    if settings.duration_s is None:
        raise InputError("--draws cuts stretches out of a trace; give their length with --duration")
    whole = build_timeline(trace, settings.changed(duration_s=None, step_s=3600, period_s=3600))
    last_s = whole.start_s + whole.duration_s - settings.duration_s
    times_s = np.array([frame.time_s for frame in trace])
    wanted_s = np.linspace(whole.start_s, last_s, count)[1:] + TIME_TOLERANCE_S
    starts_s = np.append(whole.start_s, times_s[np.searchsorted(times_s, wanted_s, "right") - 1])
    if last_s < whole.start_s or np.diff(starts_s).min() < settings.duration_s - TIME_TOLERANCE_S:
        raise InputError(
            f"{trace.path or 'the trace'}: its {whole.duration_s:g} s do not hold {count} separate "
            f"stretches of {settings.duration_s:g} s; lower --draws or --duration"
        )
    return list(starts_s.tolist())


def warn_if_correlated(draws: Sequence[Sequence[Frame]]) -> None:
    """Warn if most vehicles start near the same place in two consecutive traffic draws.

    Such draws are not independent, so their confidence intervals would be too narrow.
    """
    for number, (earlier, later) in enumerate(itertools.pairwise(draws)):
        place_of = dict(zip(earlier[0].ids, earlier[0].xy, strict=True))
        near = sum(
            np.hypot(*(xy - place_of[name])) < _NEAR_M
            for name, xy in zip(later[0].ids, later[0].xy, strict=True)
            if name in place_of
        )
        if near > _MOST_NEAR_SHARE * len(later[0].ids):
            warnings.warn(
                f"traffic draws {number} and {number + 1} are not independent: most vehicles start "
                f"within {_NEAR_M:g} m of the same place in both, so the intervals are too narrow",
                CrabWarning,
                stacklevel=2,
            )
            return
