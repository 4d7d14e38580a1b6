"""`belief_propagation`: checks the arguments, starts the runs, and prunes until one converges."""

import numbers
import warnings
from collections.abc import Hashable, Mapping
from typing import Any, Literal

import numpy as np

from crabpgm.errors import ConvergenceWarning, ModelError
from crabpgm.mrf.bp import pruning
from crabpgm.mrf.bp.engine import BPProblem, BPRun
from crabpgm.mrf.bp.result import BPResult, run_behind
from crabpgm.mrf.bp.settings import (
    DEFAULT_ITERATIONS,
    DEFAULT_TOLERANCE,
    BPSettings,
    Callback,
    Mode,
    Protocol,
    Schedule,
    require,
)
from crabpgm.mrf.model.checks import to_python_scalar
from crabpgm.mrf.model.flat import FlatModel, SoftEvidence
from crabpgm.mrf.pairwise import PairwiseMRF, flat_form
from crabpgm.support.arrays import Floats, Ints

_NO_EDGES = np.empty(0, np.int64)
# A zero in a message is permanent, but new evidence or potentials may allow that state again.
_REVIVED_LOG = -1000.0


def belief_propagation(
    mrf: PairwiseMRF,
    *,
    mode: Mode = "sum",
    evidence: Mapping[Any, Hashable] | None = None,
    soft_evidence: SoftEvidence | None = None,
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
    exactly by one pass in and out, however deep. With loops the answer is an approximation.

    Args:
        mrf: the model.
        mode: "sum" for marginals and log Z, "max" for a joint assignment.
        evidence: the observed state label of some variables. The model is not changed.
        soft_evidence: for some variables, the likelihood of an observation under each state, as in
            `infer`. It multiplies their unary potentials, and so counts in `log_z` and `log_score`.
        schedule: "parallel" sends all messages at once, "sequential" passes in and out over the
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
        Yedidia, Freeman and Weiss, "Understanding belief propagation and its generalizations",
        IJCAI 2001.

    Examples:
        >>> mrf = PairwiseMRF()
        >>> mrf.add_variable("a", ["off", "on"], [1, 3])
        >>> mrf.add_variable("b", 2)
        >>> mrf.add_edge("a", "b", [[3, 1], [1, 3]])
        >>> belief_propagation(mrf).marginals["b"]
        array([0.375, 0.625])
        >>> belief_propagation(mrf, soft_evidence={"a": [0.75, 0.25]}).marginals["b"]
        array([0.5, 0.5])
    """
    flat = flat_form(mrf)
    if max_iterations is None:
        max_iterations = DEFAULT_ITERATIONS.get(str(protocol), 1)
    if tolerance is None:
        tolerance = DEFAULT_TOLERANCE.get(str(protocol), 0.0)
    settings = BPSettings(mode, schedule, protocol, damping, max_iterations, tolerance, callback)
    prune, seed = to_python_scalar(prune), to_python_scalar(seed)
    known = not isinstance(prune, np.ndarray) and prune in (False, True, "batch")
    require(known, "prune", "False, True or 'batch'", prune)
    ranking = None if significance is None else pruning.checked_significance(mrf, significance)
    runs = _RunStarter(BPProblem(flat, evidence, soft_evidence), settings, seed, warm_start)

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


class _RunStarter:
    """Starts every run of one call alike: from uniform, random or warm-start messages."""

    def __init__(
        self,
        problem: BPProblem,
        settings: BPSettings,
        seed: int | np.random.Generator,
        warm_start: BPResult | None,
    ) -> None:
        self.problem, self.settings = problem, settings
        self.earlier, self.generator = None, None
        if warm_start is not None:
            require(isinstance(warm_start, BPResult), "warm_start", "a BPResult", warm_start)
            self.earlier = run_behind(warm_start)
            _require_same_graph(problem.flat, self.earlier.problem.flat)
        elif settings.protocol == "paper":
            usable = not isinstance(seed, numbers.Number | str) or (
                isinstance(seed, numbers.Integral) and seed >= 0
            )
            require(usable, "seed", "a whole number, 0 or more, or a Generator", seed)
            self.generator = np.random.default_rng(seed)

    def without(self, removed: Ints) -> BPRun:
        """Run belief propagation without the `removed` edges, and return the finished run."""
        kept = np.delete(self.problem.wiring.edges, removed) if len(removed) else None
        run = BPRun(self.problem, self.settings, kept)
        if self.earlier is not None:
            run.solve(_earlier_messages(run, self.earlier))
        elif self.generator is not None:
            run.solve(_random_messages(run, self.generator))
        else:
            run.solve(None)
        return run


def _random_messages(run: BPRun, generator: np.random.Generator) -> Floats:
    """Return the CRAB protocol's initial log messages: uniform on (0, 1], then normalised."""
    values = 1.0 - generator.random(run.value_count)
    bounds = run.wiring.message_start
    if run.value_count:
        combine = np.maximum if run.settings.mode == "max" else np.add
        values /= np.repeat(combine.reduceat(values, bounds[:-1]), np.diff(bounds))
    return np.log(values)


def _earlier_messages(run: BPRun, earlier: BPRun) -> Floats:
    """Return an earlier run's final log messages, with uniform ones on edges that it lacked."""
    if np.array_equal(earlier.wiring.edges, run.wiring.edges):
        messages = earlier.messages
    else:
        messages = np.zeros(run.value_count)
        messages[_values_shared(run, earlier)] = earlier.messages[_values_shared(earlier, run)]
    return np.where(messages > -np.inf, messages, _REVIVED_LOG)


def _require_same_graph(flat: FlatModel, earlier: FlatModel) -> None:
    """Raise `ModelError` if the warm start's model, `earlier`, has other state counts or edges."""
    if not (
        np.array_equal(flat.sizes, earlier.sizes) and np.array_equal(flat.edges, earlier.edges)
    ):
        raise ModelError(
            "warm_start must come from a model with the same variables, states and edges, "
            "added in the same order"
        )


def _values_shared(run: BPRun, other: BPRun) -> np.ndarray:
    """Return a mask of `run`'s message values that lie on edges that `other` has too."""
    shared = np.isin(run.wiring.edges, other.wiring.edges)
    return np.repeat(shared, np.diff(run.wiring.message_start[::2]))
