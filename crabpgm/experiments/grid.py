"""Builds the runs of a sweep: each method at each setting, on each traffic draw and seed."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from crabpgm.errors import InputError, TooLargeError
from crabpgm.planning.options import GraphOptions, parse_options
from crabpgm.radio.network import Network
from crabpgm.radio.settings import SETTING_DEFAULTS
from crabpgm.simulation.method_specs import MethodSpec
from crabpgm.simulation.settings import (
    PER_METHOD,
    SimulationSettings,
    check_keys,
    option_keys,
    planner_options,
    settings_by_method,
)

MAX_RUNS = 100_000
GRAPH_AXES = ("criteria", "overlap", "distance_m")
"""These options of the interaction graph are varied by flags of their own, and not by `--vary`."""

_SHARED_AXES = ("period_s", "step_s", "memory_s", "zone_size_m", "channel")
"""These settings of a simulation can be varied, and then apply to every method."""
_SEEDS_PER_DRAW = 100_000
"""Seeds are offset by this much for each traffic draw, so that each has its own channel."""

Varied = tuple[tuple[str, Any], ...]
"""The varied settings of a grid point are held as (key, value) pairs."""


class GridPoint(NamedTuple):
    """A grid point is one method at one combination of settings. Unused graph fields are None."""

    method: str
    criteria: str | None = None
    """These are the criteria for an edge of the interaction graph, joined by `+` if several."""
    overlap: float | None = None
    distance_m: float | None = None
    varied: Varied = ()
    """These are the settings that `--vary` lists, each with its value at this point."""

    @property
    def graph(self) -> str:
        """The graph's criteria and thresholds as a label, such as `distance 200 m`."""
        overlap = "" if self.overlap is None else f" {self.overlap:g}"
        distance = "" if self.distance_m is None else f" {self.distance_m:g} m"
        return f"{self.criteria or ''}{overlap}{distance}"

    @property
    def values(self) -> dict[str, Any]:
        """The value of each varied setting, by its name without a method's prefix."""
        return {key.rpartition(".")[2]: value for key, value in self.varied}

    @property
    def setting(self) -> str:
        """The varied settings as a label, such as `min_snr_db=55`."""
        return " ".join(f"{name}={value}" for name, value in self.values.items())


class SweepRun(NamedTuple):
    """A sweep run is one simulation: a grid point with one seed, on one traffic draw."""

    point: GridPoint
    settings: SimulationSettings
    draw: int = 0
    """This is the index of the traffic draw that the run uses."""

    network_changes: Varied = ()
    """These are the radio and channel settings that the sweep varies, at this run's values."""

    def network_of(self, network: Network) -> Network:
        """Return the sweep's network with the radio and channel settings of this run."""
        changes = dict(self.network_changes)
        return network.with_settings(**changes) if changes else network

    def __str__(self) -> str:
        words = self.point.method, self.point.graph, self.point.setting
        draw = f"draw {self.draw}" if self.draw else ""
        return ", ".join(filter(None, [*words, draw, f"seed {self.settings.seed}"]))


def build_grid(
    base: SimulationSettings,
    seeds: Sequence[int],
    criteria: Sequence[str] = (),
    overlaps: Sequence[float] = (),
    distances_m: Sequence[float] = (),
    vary: Mapping[str, Sequence[Any]] | None = None,
) -> list[SweepRun]:
    """Return a run for each of `base.methods`, each graph and setting it can use, and each seed.

    `overlaps` are the thresholds of the `coverage` criterion and `distances_m` those of `distance`.
    `criteria` default to those that are given thresholds, or else to `coverage`.
    `vary` lists values for other options, named as in `base.options`, or for radio and channel
    settings.
    """
    vary = vary or {}
    with_graph = [e.name for e in base.specs if issubclass(e.method.options, GraphOptions)]
    for key in (*base.options, *vary):
        owner, _, name = key.rpartition(".")
        if name in GRAPH_AXES and with_graph and owner in ("", *with_graph):
            flags = "--criteria, --overlaps or --distances"
            raise InputError(f"{key} is an axis of the sweep, not an option: list it in {flags}")
    for key in (key for key, values in vary.items() if not values):
        raise InputError(f"--vary: list at least one value for {key}")
    for_all = (*_SHARED_AXES, *SETTING_DEFAULTS)
    check_keys(base.specs, [key for key in vary if key not in for_all], for_all)
    if "model" in vary and (base.channel or "channel" in vary):
        raise InputError("--vary model and the simulation's channel both choose the channel model")
    graphs = _graphs(criteria, overlaps, distances_m)
    if not with_graph and (criteria or overlaps or distances_m):
        raise InputError(f"none of the methods ({', '.join(base.methods)}) has criteria to sweep")
    if not seeds:
        raise InputError("seeds: name at least one")
    points: dict[GridPoint, SweepRun] = {}
    for spec in base.specs:
        own_graphs = graphs if spec.name in with_graph else [(None, None, None)]
        axes = _axes(spec, vary)
        _check_size((len(points) + len(own_graphs) * math.prod(map(len, axes))) * len(seeds))
        for graph, varied in itertools.product(own_graphs, itertools.product(*axes)):
            point = GridPoint(spec.name, *graph, varied)
            points[point] = _run_at(point, base, spec)
    return [
        run._replace(settings=run.settings.changed(seed=seed))
        for seed in dict.fromkeys(seeds)
        for run in points.values()
    ]


def repeat_for_draws(runs: Sequence[SweepRun], starts_s: Sequence[float | None]) -> list[SweepRun]:
    """Repeat the runs for each traffic draw, with that draw's start time and its own seeds."""
    _check_size(len(runs) * len(starts_s))

    def drawn(run: SweepRun, draw: int) -> SweepRun:
        seed = (run.settings.seed + _SEEDS_PER_DRAW * draw) % 2**63
        return run._replace(
            settings=run.settings.changed(seed=seed, start_s=starts_s[draw]), draw=draw
        )

    return [drawn(run, draw) for draw in range(len(starts_s)) for run in runs]


def _axes(spec: MethodSpec, vary: Mapping[str, Sequence[Any]]) -> list[Varied]:
    """Return (key, value) pairs for each entry of `vary`, values by key, that reaches a method."""
    keys = [
        [key for key in option_keys(spec, name) if key in vary][-1:]
        for name in (*planner_options(spec), *PER_METHOD)
    ]
    reach = {*itertools.chain(*keys), *_SHARED_AXES, *SETTING_DEFAULTS}
    return [tuple((key, value) for value in vary[key]) for key in vary if key in reach]


def _run_at(point: GridPoint, base: SimulationSettings, spec: MethodSpec) -> SweepRun:
    """Return the run of one method at one grid point, with its settings validated."""
    own, shared, network_changes = base.for_method(spec), {}, {}
    options = {
        name: getattr(point, name) for name in GRAPH_AXES if getattr(point, name) is not None
    }
    if point.criteria:
        options["criteria"] = point.criteria.replace("+", ",")
    for key, value in point.varied:
        if key in _SHARED_AXES and key not in planner_options(spec):
            shared[key] = value
        elif key in SETTING_DEFAULTS and key not in planner_options(spec):
            # Commas separate the values to try, so a value that is a list is written as 5+10.
            is_list = isinstance(SETTING_DEFAULTS[key], tuple) and isinstance(value, str)
            network_changes[key] = value.replace("+", " ") if is_list else value
        else:
            options[f"{spec.name}.{key.rpartition('.')[2]}"] = value
    (settings,) = settings_by_method(own.changed(options=own.options | options, **shared))
    return SweepRun(point, settings, network_changes=tuple(network_changes.items()))


def _graphs(
    criteria: Sequence[str], overlaps: Sequence[float], distances_m: Sequence[float]
) -> list[tuple[str, float | None, float | None]]:
    """Return the distinct (criteria, overlap, distance) triples of the graphs to try."""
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
    """Raise `TooLargeError` if a sweep would have more than `MAX_RUNS` runs."""
    if runs > MAX_RUNS:
        raise TooLargeError(
            f"{runs:,} runs are more than the limit of {MAX_RUNS:,}; list fewer seeds or thresholds"
        )
