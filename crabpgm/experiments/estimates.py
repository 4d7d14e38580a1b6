"""Estimates a sweep's mean metrics and paired gains, with Student's t confidence intervals."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from statistics import fmean
from typing import NamedTuple, TypeVar

import numpy as np

from crabpgm.errors import InputError
from crabpgm.experiments.grid import GridPoint, SweepRun
from crabpgm.experiments.sweep import RunOutcome
from crabpgm.simulation.method_specs import default_pairs
from crabpgm.simulation.results import TIMINGS, MetricValues, relative_gains

CONFIDENCE = 0.95

Key = TypeVar("Key")
Pair = tuple[GridPoint, GridPoint]
"""A pair holds a grid point and the grid point that is its baseline."""


class Estimate(NamedTuple):
    """An estimate is a mean with its 95% confidence interval, which is None for a single sample."""

    seeds: int
    """This counts the independent samples: traffic draws if there are several, or else seeds."""
    mean: float
    ci_low: float | None
    ci_high: float | None

    @property
    def margin(self) -> float:
        """The half-width of the confidence interval, or zero if there is none."""
        return 0.0 if self.ci_high is None else self.ci_high - self.mean


Estimates = Mapping[GridPoint, Mapping[str, Estimate]]
Comparisons = Mapping[Pair, Mapping[str, Estimate]]


def estimates(runs: Sequence[SweepRun], outcomes: Sequence[RunOutcome]) -> Estimates:
    """Return the estimate of each metric at each grid point. Timings are left out."""
    samples = ((r.point, r, found.metrics) for r, found in zip(runs, outcomes, strict=True))
    return _estimate_by_key(samples, runs)


def choose_pairs(runs: Sequence[SweepRun], against: str | None = None) -> list[Pair]:
    """Return the pairs of grid points to compare: each method with `against`, or a report's pairs.

    Two points are compared only if they agree in what is varied for both. With one method, its
    first point is the baseline.
    """
    specs = {run.point.method: run.settings.specs[0] for run in runs}
    points = defaultdict(list)
    for point in dict.fromkeys(run.point for run in runs):
        points[point.method].append(point)
    if against is not None and against not in specs:
        raise InputError(f"--against: {against!r} is not among the methods ({', '.join(specs)})")
    if len(points) == 1:
        ((first, *others),) = points.values()
        return [(point, first) for point in others]
    methods = [(name, against) for name in specs if name != against] if against else None
    return [
        (point, other)
        for method, baseline in methods or default_pairs(specs.values())
        for point, other in itertools.product(points[method], points[baseline])
        if all(dict(other.varied).get(key, value) == value for key, value in point.varied)
    ]


def compare(
    runs: Sequence[SweepRun], outcomes: Sequence[RunOutcome], pairs: Iterable[Pair]
) -> Comparisons:
    """Return the estimated gains of each pair, from runs paired by traffic draw and seed."""
    done: dict[GridPoint, dict[tuple[int, int], tuple[SweepRun, RunOutcome]]] = defaultdict(dict)
    for run, found in zip(runs, outcomes, strict=True):
        if not found.failure:
            done[run.point][run.draw, run.settings.seed] = run, found
    samples = (
        (pair, run, relative_gains(ours.metrics, theirs.metrics, ours.by_gnb, theirs.by_gnb))
        for pair in pairs
        for place, (run, ours) in done[pair[0]].items()
        if place in done[pair[1]]
        for _, theirs in [done[pair[1]][place]]
    )
    return _estimate_by_key(samples, runs)


def _estimate_by_key(
    samples: Iterable[tuple[Key, SweepRun, MetricValues]], runs: Sequence[SweepRun]
) -> dict[Key, dict[str, Estimate]]:
    """Group (key, run, metrics) samples by key, and return an estimate of each metric.

    Runs on the same one of several traffic draws are not independent, so their mean is one sample.
    """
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
    """Return the mean of independent values, with its Student's t confidence interval."""
    from scipy.special import stdtrit

    count, mean = len(values), math.fsum(values) / len(values)
    if count == 1:
        return Estimate(count, mean, None, None)
    error = float(np.std(values, ddof=1)) / math.sqrt(count)
    margin = float(stdtrit(count - 1, (1 + CONFIDENCE) / 2)) * error
    return Estimate(count, mean, mean - margin, mean + margin)
