"""Small runs of the public functions that, between them, call every kernel with every signature.

`crabpgm compile` gives each workload to a process. The workloads share few kernels, so that two
processes seldom compile the same one. A new kernel that none of them reaches needs a line here.
"""

import contextlib
import functools
import itertools
import logging
import sys
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

import crabpgm
from crabpgm.planning.registry import METHODS, SCHEDULE_METHODS
from crabpgm.support.jit.events import on_compile


def _city(**settings: Any) -> crabpgm.Network:
    """Return a small generated city with some radio or channel settings changed."""
    return crabpgm.generate_city(size=4, vehicles=60).with_settings(**settings)


def _grid(side: int, states: int, potts: bool = False) -> crabpgm.PairwiseMRF:
    """Return a `side` × `side` grid model with random tables, or one Potts table for all edges."""
    rng, nodes = np.random.default_rng(0), np.arange(side * side).reshape(side, side)
    ends = [(nodes[:, :-1], nodes[:, 1:]), (nodes[:-1], nodes[1:])]
    edges = np.concatenate([np.stack(pair, axis=-1).reshape(-1, 2) for pair in ends])
    tables = np.eye(states) if potts else rng.normal(size=(len(edges), states, states))
    return crabpgm.PairwiseMRF.from_arrays(rng.normal(size=(nodes.size, states)), edges, tables)


def _with_hard_constraints(mrf: crabpgm.PairwiseMRF) -> crabpgm.PairwiseMRF:
    """Add a factor over three variables, with some zeros, to a grid model, and return it."""
    table = np.ones([len(mrf.states(0))] * 3)
    table[0, 0] = 0
    mrf.add_factor([0, 5, 10], table)
    return mrf


def _planners(**settings: Any) -> None:
    """Compile every method that plans held beams, for a network with these settings."""
    network = _city(**settings)
    for method in METHODS:
        plan = crabpgm.solve(network, method)
    crabpgm.solve(network, "crab", candidates=4)
    crabpgm.evaluate_zones(network, plan)


def _schedules_and_simulation() -> None:
    """Compile the schedulers, the simulator, and the radio model for each channel and geometry."""
    # With no buildings, the 3GPP channel draws at random which links have line of sight.
    open_ground = crabpgm.generate_city(size=2, buildings=False).with_settings(model="3gpp")
    crabpgm.solve(open_ground, "dbscan")
    trace = crabpgm.generate_traffic(2, size=4, vehicles=60)
    for settings in ({}, {"model": "3gpp"}, {"geometry": "3d", "sidelobe_floor_db": 25}):
        network = _city(**settings)
        crabpgm.simulate(network, trace, methods=["dbscan", *SCHEDULE_METHODS], duration_s=2)
        for method in SCHEDULE_METHODS:
            crabpgm.evaluate_zones(network, crabpgm.schedule(network, method, slots=8))


def _belief_propagation() -> None:
    """Compile belief propagation for each schedule, mode and kind of table."""
    models = [_grid(4, 2), _grid(4, 5), _grid(4, 5, potts=True), _grid(4, 70, potts=True)]
    models.append(_with_hard_constraints(_grid(4, 3)))
    runs: Any = itertools.product(models, ("sum", "max"), ("parallel", "sequential", "residual"))
    for mrf, mode, schedule in runs:
        result = crabpgm.belief_propagation(mrf, mode=mode, schedule=schedule, max_iterations=3)
        _ = result.log_z if mode == "sum" else result.assignment
    for mrf in models:
        crabpgm.belief_propagation(mrf, protocol="paper", max_iterations=3)
        crabpgm.belief_propagation(mrf, prune="batch", max_iterations=1)


def _exact_inference() -> None:
    """Compile the junction tree for each task, and the mini-bucket bounds that build on it."""
    for mrf in (_grid(6, 2), _with_hard_constraints(_grid(6, 3))):
        crabpgm.infer(mrf, "MAR", {1: 0})
        crabpgm.infer(mrf, "MMAP", targets=[0, 7])
        crabpgm.sample(mrf, 1)
        crabpgm.infer_rows(mrf, {1: [0, 1, None]})
    for mrf in (_grid(30, 2), _with_hard_constraints(_grid(20, 3))):
        crabpgm.infer(mrf, "MAR", method="minibucket", time_limit_s=1)


def _map_search() -> None:
    """Compile the graph cuts, and each stage of the search for the most probable state."""
    for states in (2, 3):
        crabpgm.infer(_grid(8, states, potts=True), "MAP", method="graph-cut")
    # Tables that favour disagreement are cut after relabelling half of the variables.
    repulsive = crabpgm.PairwiseMRF.from_arrays(np.eye(2), [[0, 1]], -np.eye(2))
    crabpgm.infer(repulsive, "MAP", method="graph-cut")
    # Five variables cannot all differ in four states, so the search has to backtrack.
    pairs = list(itertools.combinations(range(5), 2))
    differ = np.where(np.eye(4), -np.inf, 0.0)
    with contextlib.suppress(crabpgm.ImpossibleModelError):
        colouring = crabpgm.PairwiseMRF.from_arrays(np.zeros((5, 4)), pairs, differ)
        crabpgm.infer(colouring, "MAP", method="search", time_limit_s=1)
    for mrf in (_grid(30, 3), _with_hard_constraints(_grid(20, 3))):
        crabpgm.infer(mrf, "MAP", method="search", time_limit_s=1)


WORKLOADS: dict[str, Callable[[], None]] = {
    "the planners for multipath channels": functools.partial(_planners, model="3gpp"),
    "the planners for the direct channel": _planners,
    "exact inference and bounds": _exact_inference,
    "schedules and simulation": _schedules_and_simulation,
    "belief propagation": _belief_propagation,
    "the search for the most probable state": _map_search,
}
"""The workloads by what they compile, the longest first."""


def _run_workload(name: str) -> None:
    """Run one workload, and print the full name of each of our functions that gets compiled."""
    warnings.simplefilter("ignore")
    logging.disable()

    def report(kernel: str) -> None:
        if kernel.startswith("crabpgm."):
            print(kernel, flush=True)

    with on_compile(report):
        WORKLOADS[name]()


if __name__ == "__main__":
    _run_workload(sys.argv[1])
