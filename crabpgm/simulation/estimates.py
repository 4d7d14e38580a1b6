"""The means of a sweep, and its paired comparisons, with confidence intervals."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from statistics import fmean
from typing import NamedTuple, TypeVar

import numpy as np

from crabpgm.errors import InputError
from crabpgm.simulation.comparison import Scores, gains
from crabpgm.simulation.entrants import pair_up
from crabpgm.simulation.grid import Point, Run
from crabpgm.simulation.outcome import Outcome
from crabpgm.simulation.results import TIMINGS

CONFIDENCE = 0.95

Key = TypeVar("Key")
Pair = tuple[Point, Point]
"""A point, and its baseline."""


class Estimate(NamedTuple):
    """A mean, and its confidence interval by Student's t, which one sample cannot give."""

    seeds: int
    """The independent samples: traffic draws where there are several, and otherwise seeds."""
    mean: float
    ci_low: float | None
    ci_high: float | None

    @property
    def margin(self) -> float:
        return 0.0 if self.ci_high is None else self.ci_high - self.mean


Estimates = Mapping[Point, Mapping[str, Estimate]]
Comparisons = Mapping[Pair, Mapping[str, Estimate]]


def estimates(runs: Sequence[Run], outcomes: Sequence[Outcome]) -> Estimates:
    """Each point's metrics. Timings, which no two runs share, are left out."""
    samples = ((r.point, r, found.metrics) for r, found in zip(runs, outcomes, strict=True))
    return _estimated(samples, runs)


def choose_pairs(runs: Sequence[Run], against: str | None = None) -> list[Pair]:
    """Every other method against one; by default, the pairs of a simulation's report.

    Two points are compared only if they agree in what is varied for both. With one method, its
    first point is the baseline.
    """
    entrants = {run.point.method: run.settings.entrants[0] for run in runs}
    points = defaultdict(list)
    for point in dict.fromkeys(run.point for run in runs):
        points[point.method].append(point)
    if against is not None and against not in entrants:
        raise InputError(f"--against: {against!r} is not among the methods ({', '.join(entrants)})")
    if len(points) == 1:
        ((first, *others),) = points.values()
        return [(point, first) for point in others]
    methods = [(name, against) for name in entrants if name != against] if against else None
    return [
        (point, other)
        for method, baseline in methods or pair_up(entrants.values())
        for point, other in itertools.product(points[method], points[baseline])
        if all(dict(other.varied).get(key, value) == value for key, value in point.varied)
    ]


def compare(runs: Sequence[Run], outcomes: Sequence[Outcome], pairs: Iterable[Pair]) -> Comparisons:
    """Gains are taken run by run, on the same traffic and channel, and only then averaged."""
    done: dict[Point, dict[tuple[int, int], tuple[Run, Outcome]]] = defaultdict(dict)
    for run, found in zip(runs, outcomes, strict=True):
        if not found.failure:
            done[run.point][run.draw, run.settings.seed] = run, found
    samples = (
        (pair, run, gains(ours.metrics, theirs.metrics, ours.by_gnb, theirs.by_gnb))
        for pair in pairs
        for place, (run, ours) in done[pair[0]].items()
        if place in done[pair[1]]
        for _, theirs in [done[pair[1]][place]]
    )
    return _estimated(samples, runs)


def _estimated(
    samples: Iterable[tuple[Key, Run, Scores]], runs: Sequence[Run]
) -> dict[Key, dict[str, Estimate]]:
    """Runs on one of several traffic draws are not independent, so their mean is one sample."""
    by_draw = any(run.draw for run in runs)
    values: dict[Key, dict[str, dict[int, list[float]]]] = {}
    for key, run, scores in samples:
        for name, value in scores.items():
            if value is not None and name not in TIMINGS:
                groups = values.setdefault(key, {}).setdefault(name, {})
                groups.setdefault(run.draw if by_draw else run.settings.seed, []).append(value)
    return {
        key: {name: estimate([fmean(g) for g in groups.values()]) for name, groups in found.items()}
        for key, found in values.items()
    }


def estimate(values: Sequence[float]) -> Estimate:
    from scipy.special import stdtrit

    count, mean = len(values), math.fsum(values) / len(values)
    if count == 1:
        return Estimate(count, mean, None, None)
    error = float(np.std(values, ddof=1)) / math.sqrt(count)
    margin = float(stdtrit(count - 1, (1 + CONFIDENCE) / 2)) * error
    return Estimate(count, mean, mean - margin, mean + margin)
