"""The runs of a sweep: each method, at each of its settings, on each traffic draw and seed."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from crabpgm.errors import InputError, TooLargeError
from crabpgm.planning.options import GraphOptions, parse_options
from crabpgm.simulation.entrants import Entrant
from crabpgm.simulation.settings import (
    PER_METHOD,
    Settings,
    apart,
    check_keys,
    keys_of,
    planner_options,
)

MAX_RUNS = 100_000
GRAPH_AXES = ("criteria", "overlap", "distance_m")

_SHARED_AXES = ("period_s", "step_s", "memory_s", "zone_size_m", "channel")
_SEEDS_PER_DRAW = 100_000
"""Each traffic draw has seeds of its own, so that it also has its own channel."""

Varied = tuple[tuple[str, Any], ...]


class Point(NamedTuple):
    """One place in the grid. What does not apply to the method or the criteria is None."""

    method: str
    criteria: str | None = None
    """Joined by `+`, where an edge must meet several."""
    overlap: float | None = None
    distance_m: float | None = None
    varied: Varied = ()
    """The other options that are swept, each with its value here."""

    @property
    def graph(self) -> str:
        """The criteria and their thresholds in words, such as `distance 200 m`."""
        overlap = "" if self.overlap is None else f" {self.overlap:g}"
        distance = "" if self.distance_m is None else f" {self.distance_m:g} m"
        return f"{self.criteria or ''}{overlap}{distance}"

    @property
    def setting(self) -> str:
        """What is varied in words, such as `min_snr_db=55`."""
        return " ".join(f"{key.rpartition('.')[2]}={value}" for key, value in self.varied)


class Run(NamedTuple):
    point: Point
    settings: Settings
    draw: int = 0
    """Which traffic it meets."""

    def __str__(self) -> str:
        words = self.point.method, self.point.graph, self.point.setting
        draw = f"draw {self.draw}" if self.draw else ""
        return ", ".join(filter(None, [*words, draw, f"seed {self.settings.seed}"]))


def lay_grid(
    base: Settings,
    seeds: Sequence[int],
    criteria: Sequence[str] = (),
    overlaps: Sequence[float] = (),
    distances_m: Sequence[float] = (),
    vary: Mapping[str, Sequence[Any]] | None = None,
) -> list[Run]:
    """A run for each of `base.methods`, each graph and setting that it can use, and each seed.

    `overlaps` are the thresholds of the `coverage` criterion and `distances_m` those of `distance`.
    `criteria` default to those that are given thresholds, or else to `coverage`.
    `vary` lists values for other options, named as in `base.options`.
    """
    vary = vary or {}
    with_graph = [e.name for e in base.entrants if issubclass(e.method.options, GraphOptions)]
    for key in (*base.options, *vary):
        owner, _, name = key.rpartition(".")
        if name in GRAPH_AXES and with_graph and owner in ("", *with_graph):
            flags = "--criteria, --overlaps or --distances"
            raise InputError(f"{key} is an axis of the sweep, not an option: list it in {flags}")
    check_keys(base.entrants, [key for key in vary if key not in _SHARED_AXES])
    graphs = _graphs(criteria, overlaps, distances_m)
    if not with_graph and (criteria or overlaps or distances_m):
        raise InputError(f"none of the methods ({', '.join(base.methods)}) has criteria to sweep")
    if not seeds:
        raise InputError("seeds: name at least one")
    points: dict[Point, Settings] = {}
    for entrant in base.entrants:
        own_graphs = graphs if entrant.name in with_graph else [(None, None, None)]
        axes = _axes(entrant, vary)
        _check_size((len(points) + len(own_graphs) * math.prod(map(len, axes))) * len(seeds))
        for graph, varied in itertools.product(own_graphs, itertools.product(*axes)):
            point = Point(entrant.name, *graph, varied)
            points[point] = _settings_at(point, base, entrant)
    return [
        Run(point, settings.changed(seed=seed))
        for seed in dict.fromkeys(seeds)
        for point, settings in points.items()
    ]


def on_each_draw(runs: Sequence[Run], starts_s: Sequence[float | None]) -> list[Run]:
    """The runs again for each traffic draw, which starts at its own time."""
    _check_size(len(runs) * len(starts_s))

    def drawn(run: Run, draw: int) -> Run:
        seed = (run.settings.seed + _SEEDS_PER_DRAW * draw) % 2**63
        return Run(run.point, run.settings.changed(seed=seed, start_s=starts_s[draw]), draw)

    return [drawn(run, draw) for draw in range(len(starts_s)) for run in runs]


def _axes(entrant: Entrant, vary: Mapping[str, Sequence[Any]]) -> list[Varied]:
    """For each varied option that reaches the method, its (key, value) pairs."""
    keys = [
        [key for key in keys_of(entrant, name) if key in vary][-1:]
        for name in (*planner_options(entrant), *PER_METHOD)
    ]
    reach = {*itertools.chain(*keys), *_SHARED_AXES}
    return [tuple((key, value) for value in vary[key]) for key in vary if key in reach]


def _settings_at(point: Point, base: Settings, entrant: Entrant) -> Settings:
    own, shared = base.alone(entrant), {}
    options = {
        name: getattr(point, name) for name in GRAPH_AXES if getattr(point, name) is not None
    }
    if point.criteria:
        options["criteria"] = point.criteria.replace("+", ",")
    for key, value in point.varied:
        if key in _SHARED_AXES and key not in planner_options(entrant):
            shared[key] = value
        else:
            options[f"{entrant.name}.{key.rpartition('.')[2]}"] = value
    (settings,) = apart(own.changed(options=own.options | options, **shared))
    return settings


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
