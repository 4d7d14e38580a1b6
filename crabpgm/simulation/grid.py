"""The runs of a sweep, and the table of their means."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from crabpgm.errors import InputError, TooLargeError
from crabpgm.planning.options import GraphOptions, parse_options
from crabpgm.simulation.results import TIMINGS, Scores
from crabpgm.simulation.settings import Settings, parse_settings, settable_options

MAX_RUNS = 100_000
CONFIDENCE = 0.95


class Point(NamedTuple):
    """One place in the grid. What does not apply to the method or the criteria is None."""

    method: str
    criteria: str | None = None
    """Joined by `+`, where an edge must meet several."""
    overlap: float | None = None
    distance_m: float | None = None

    @property
    def graph(self) -> str:
        """The criteria and their thresholds in words, such as `distance 200 m`."""
        overlap = "" if self.overlap is None else f" {self.overlap:g}"
        distance = "" if self.distance_m is None else f" {self.distance_m:g} m"
        return f"{self.criteria or ''}{overlap}{distance}"


class Run(NamedTuple):
    point: Point
    settings: Settings


class Estimate(NamedTuple):
    """A mean over seeds, and its confidence interval by Student's t, which one seed cannot give."""

    seeds: int
    mean: float
    ci_low: float | None
    ci_high: float | None

    @property
    def margin(self) -> float:
        return 0.0 if self.ci_high is None else self.ci_high - self.mean


def lay_grid(
    base: Settings,
    seeds: Sequence[int],
    criteria: Sequence[str] = (),
    overlaps: Sequence[float] = (),
    distances_m: Sequence[float] = (),
) -> list[Run]:
    """A run for each of `base.methods`, each graph that the method can use, and each seed.

    `overlaps` are the thresholds of the `coverage` criterion and `distances_m` those of `distance`.
    `criteria` default to those that are given thresholds, or else to `coverage`.
    """
    for name in base.options:
        if name.rpartition(".")[2] in Point._fields:
            raise InputError(f"{name} is an axis of the sweep, not an option: list its values")
    graphs = _graphs(criteria, overlaps, distances_m)
    with_graph = [method for method in base.methods if "criteria" in settable_options(method)]
    if not with_graph and (criteria or overlaps or distances_m):
        raise InputError(f"none of the methods ({', '.join(base.methods)}) has criteria to sweep")
    points = [
        Point(method, *graph)
        for method in base.methods
        for graph in (graphs if method in with_graph else [(None, None, None)])
    ]
    _check_size(len(points) * len(seeds))
    if not seeds:
        raise InputError("seeds: name at least one")
    return [_run(base, point, seed) for seed in dict.fromkeys(seeds) for point in points]


def _graphs(
    criteria: Sequence[str], overlaps: Sequence[float], distances_m: Sequence[float]
) -> list[tuple[str, float | None, float | None]]:
    thresholds = {"coverage": overlaps, "distance": distances_m}
    criteria = criteria or [name for name, values in thresholds.items() if values] or ["coverage"]
    _check_size(len(criteria) * max(len(overlaps), 1) * max(len(distances_m), 1))
    defaults, used = GraphOptions(), set[str]()
    graphs: list[tuple[str, float | None, float | None]] = []
    for joined in criteria:
        names = parse_options(GraphOptions, {"criteria": joined.replace("+", " ")}, "").criteria
        used.update(names)
        graphs += itertools.product(
            ["+".join(sorted(set(names)))],
            (overlaps or [defaults.overlap]) if "coverage" in names else [None],
            (distances_m or [defaults.distance_m]) if "distance" in names else [None],
        )
    for name, values in thresholds.items():
        if values and name not in used:
            raise InputError(f"thresholds are given for {name}, which is not among the criteria")
    return list(dict.fromkeys(graphs))


def _check_size(runs: int) -> None:
    if runs > MAX_RUNS:
        raise TooLargeError(
            f"{runs:,} runs are more than the limit of {MAX_RUNS:,}; list fewer seeds or thresholds"
        )


def _run(base: Settings, point: Point, seed: int) -> Run:
    graph: dict[str, Any] = {k: v for k, v in point._asdict().items() if v is not None}
    del graph["method"]
    if point.criteria:
        graph["criteria"] = point.criteria.replace("+", ",")
    own = {"methods": point.method, "seed": seed, "options": base.options_of(point.method) | graph}
    return Run(point, parse_settings(**(base.model_dump() | own)))


def estimates(
    runs: Sequence[Run], metrics: Sequence[Scores]
) -> dict[Point, Mapping[str, Estimate]]:
    """Each point's metrics over its seeds. Timings, which no two runs share, are left out."""
    samples: dict[Point, dict[str, list[float]]] = {}
    for run, found in zip(runs, metrics, strict=True):
        for name, value in found.items():
            if value is not None and name not in TIMINGS:
                samples.setdefault(run.point, {}).setdefault(name, []).append(value)
    return {
        point: {name: estimate(values) for name, values in by_name.items()}
        for point, by_name in samples.items()
    }


def estimate(values: Sequence[float]) -> Estimate:
    from scipy.special import stdtrit

    count, mean = len(values), math.fsum(values) / len(values)
    if count == 1:
        return Estimate(count, mean, None, None)
    error = float(np.std(values, ddof=1)) / math.sqrt(count)
    margin = float(stdtrit(count - 1, (1 + CONFIDENCE) / 2)) * error
    return Estimate(count, mean, mean - margin, mean + margin)
