"""Loopy belief propagation, with pruning as the fallback when it does not converge."""

import numbers
import warnings
from collections.abc import Hashable, Mapping
from typing import Any, Literal

import numpy as np

from crabpgm.errors import ConvergenceWarning
from crabpgm.mrf.bp import pruning, starts
from crabpgm.mrf.bp.engine import Run
from crabpgm.mrf.bp.problem import Problem
from crabpgm.mrf.bp.result import BPResult, run_behind
from crabpgm.mrf.bp.settings import (
    DEFAULT_ITERATIONS,
    DEFAULT_TOLERANCE,
    Callback,
    Mode,
    Protocol,
    Schedule,
    Settings,
    require,
)
from crabpgm.mrf.model.checks import to_python_scalar
from crabpgm.mrf.pairwise import PairwiseMRF, flat_form
from crabpgm.support.arrays import Ints


def belief_propagation(
    mrf: PairwiseMRF,
    *,
    mode: Mode = "sum",
    evidence: Mapping[Any, Hashable] | None = None,
    schedule: Schedule = "parallel",
    damping: float = 0.5,
    max_iterations: int | None = None,
    tolerance: float | None = None,
    protocol: Protocol = "standard",
    seed: int | np.random.Generator = 0,
    warm_start: BPResult | None = None,
    prune: bool | Literal["batch"] = False,
    significance: pruning.Significance | None = None,
    callback: Callback | None = None,
) -> BPResult:
    """Estimate a model's marginals, or its most probable joint state.

    Each variable i tells each neighbour j

        m_ij(x_j) ∝ Σ over x_i of φ_i(x_i) ψ_ij(x_i, x_j) Π over k ≠ j of m_ki(x_i),

    with a maximum in place of the sum in max mode, until the messages settle. A forest is solved
    exactly by one sweep, however deep. With loops the answer is an approximation.

    >>> mrf = PairwiseMRF()
    >>> mrf.add_variable("a", ["off", "on"], [1, 3])
    >>> mrf.add_variable("b", 2)
    >>> mrf.add_edge("a", "b", [[3, 1], [1, 3]])
    >>> belief_propagation(mrf).marginals["b"]
    array([0.375, 0.625])

    Args:
        mrf: the model.
        mode: "sum" for marginals and log Z, "max" for a joint assignment.
        evidence: the observed state label of some variables. The model is not changed.
        schedule: "parallel" sends all messages at once, "sequential" sweeps in and out over the
            graph, and "residual" always sends the message that has changed most.
        damping: the weight of the old message, from 0 to below 1.
        max_iterations: for each run. 1,000 by default, and 50 under the paper's protocol.
        tolerance: the relative change at which messages have settled. 1e-8 by default, and 1e-5
            under the paper's protocol. With 0, every iteration is run and nothing warns.
        protocol: "paper" starts from random messages, measures a change against the smallest
            value that its sender holds, and does not send unchanged messages.
        seed: for the paper's random messages.
        warm_start: a result on the same graph, whose messages are the start.
        prune: if the run does not converge, remove the least significant edge that lies on a
            loop and run again, down to a spanning forest. "batch" doubles the number of removed
            edges at each retry, and so needs at most six.
        significance: a number for each edge, by pair or in the order of `mrf.edges`. By default,
            the standard deviation of the edge's log table.
        callback: called after each iteration with its number, from 1 in each run, and residual.

    Returns:
        The marginals, log Z or assignment, and whether the messages settled.

    Raises:
        InputError: a setting is wrong.
        ModelError: the evidence, significance or warm start does not fit the model.
        TooLargeError: the messages would not fit in memory.
        ImpossibleModelError: the messages show that no joint state is possible.

    Warns:
        ConvergenceWarning: the messages did not settle, so the result is their last state.

    References:
        Yedidia, Freeman and Weiss, "Understanding belief propagation and its generalizations".
    """
    flat = flat_form(mrf)
    if max_iterations is None:
        max_iterations = DEFAULT_ITERATIONS.get(str(protocol), 1)
    if tolerance is None:
        tolerance = DEFAULT_TOLERANCE.get(str(protocol), 0.0)
    settings = Settings(mode, schedule, protocol, damping, max_iterations, tolerance, callback)
    prune, seed = to_python_scalar(prune), to_python_scalar(seed)
    known = not isinstance(prune, np.ndarray) and prune in (False, True, "batch")
    require(known, "prune", "False, True or 'batch'", prune)
    ranking = None if significance is None else pruning.checked_significance(mrf, significance)
    runs = _Runs(Problem(flat, evidence), settings, seed, warm_start)

    run, removed = runs.without(_NO_EDGES), _NO_EDGES
    if prune and not run.converged:
        if ranking is None:
            ranking = pruning.default_significance(flat, runs.problem.log_unary)
        order = pruning.removal_order(flat, ranking)
        for count in pruning.removal_counts(len(order), batched=prune == "batch"):
            removed = order[:count]
            run = runs.without(removed)
            if run.converged:
                break
    if not run.converged and tolerance > 0:
        warnings.warn(
            f"belief propagation did not converge in {max_iterations} iterations (residual "
            f"{run.residuals[-1]:.2g}, tolerance {tolerance:g}); try more iterations, more "
            "damping, another schedule, or pruning",
            ConvergenceWarning,
            stacklevel=2,
        )
    return BPResult(run, removed)


_NO_EDGES = np.empty(0, np.int64)


class _Runs:
    """Starts each run of one call in the same way."""

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        seed: int | np.random.Generator,
        warm_start: BPResult | None,
    ) -> None:
        self.problem, self.settings = problem, settings
        self.earlier, self.generator = None, None
        if warm_start is not None:
            require(isinstance(warm_start, BPResult), "warm_start", "a BPResult", warm_start)
            self.earlier = run_behind(warm_start)
            starts.require_same_graph(problem.flat, self.earlier.problem.flat)
        elif settings.protocol == "paper":
            usable = not isinstance(seed, numbers.Number | str) or (
                isinstance(seed, numbers.Integral) and seed >= 0
            )
            require(usable, "seed", "a whole number, 0 or more, or a Generator", seed)
            self.generator = np.random.default_rng(seed)

    def without(self, removed: Ints) -> Run:
        """A finished run on all edges but some."""
        kept = np.delete(self.problem.wiring.edges, removed) if len(removed) else None
        run = Run(self.problem, self.settings, kept)
        if self.earlier is not None:
            run.solve(starts.earlier_messages(run, self.earlier))
        elif self.generator is not None:
            run.solve(starts.random_messages(run, self.generator))
        else:
            run.solve(None)
        return run
