"""The message-passing engine, which picks the kernels for a run of BP and iterates them.

References:
    Pearl, "Probabilistic Reasoning in Intelligent Systems", Morgan Kaufmann 1988.
    Yedidia, Freeman and Weiss, "Understanding belief propagation and its generalizations",
    IJCAI 2001.
"""

import dataclasses
import math
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from crabpgm.errors import ImpossibleModelError
from crabpgm.mrf.bp import parallel
from crabpgm.mrf.bp.kernels import readout, schedules
from crabpgm.mrf.bp.kernels.linear_domain import LinearState
from crabpgm.mrf.bp.kernels.log_domain import SCRATCH_ROWS, STUCK, LogState
from crabpgm.mrf.bp.kernels.readout import fill_probabilities
from crabpgm.mrf.bp.kernels.wiring import Wiring, wire
from crabpgm.mrf.bp.settings import BPSettings
from crabpgm.mrf.model.checks import impossible_error
from crabpgm.mrf.model.flat import Evidence, FlatModel, SoftEvidence
from crabpgm.mrf.model.tables import LINEAR_SAFE_LOG_RANGE, PairwiseTables, TruncatedLinear
from crabpgm.support.arrays import Floats, Ints
from crabpgm.support.memory import require_memory

_CACHE_LINE_FLOATS = 8

Step = Callable[[], float]
"""A function that does one iteration, and returns its residual."""


class BPProblem:
    """What all runs of one call share: the model, its evidence, message counts and best state."""

    def __init__(
        self, flat: FlatModel, evidence: Evidence | None, soft_evidence: SoftEvidence | None
    ) -> None:
        if flat.log_constant == -math.inf:
            raise impossible_error((), None)
        self.flat, self.log_unary = flat, flat.log_unary_given(evidence, soft_evidence)
        self.evidence: Mapping[Any, Any] | None = evidence or soft_evidence
        """Whichever evidence was given, so that an error can blame it rather than the model."""
        self.wiring, self.is_forest = wire(flat)
        self.iterations = self.messages_sent = self.values_sent = 0
        self.sent_by = np.zeros((len(flat.sizes), 2), np.int64)
        """Each node's messages and values. Only the paper's protocol keeps this count."""
        self.best_states: Ints | None = None
        self.best_score = -math.inf
        values = int(self.wiring.message_start[-1])
        require_memory(16.0 * values, "the messages", "use fewer edges or states")

    def new_scratch(self) -> Floats:
        """Allocate one thread's scratch rows, padded so that threads share no cache line."""
        return np.zeros((SCRATCH_ROWS + 1, self._scratch_lines * _CACHE_LINE_FLOATS))

    def probabilities(self, logs: Floats) -> Floats:
        """Normalise each node's `logs` to probabilities, or raise if a node has no state left."""
        probabilities = np.empty(len(logs))
        if not fill_probabilities(self.flat.state_start, logs, probabilities):
            raise self.impossible(logs)
        return probabilities

    def impossible(self, logs: Floats) -> ImpossibleModelError:
        """Return the error that names the first node whose `logs` are all -inf."""
        tops = np.maximum.reduceat(logs, self.flat.state_start[:-1])
        return self.flat.impossible(int(tops.argmin()), self.evidence)

    @cached_property
    def _scratch_lines(self) -> int:
        """The length of a scratch row, in cache lines."""
        return int(self.flat.sizes.max(initial=1)) // _CACHE_LINE_FLOATS + 3


class BPRun:
    """One run of belief propagation, on all of a problem's edges or on those left by pruning."""

    def __init__(self, problem: BPProblem, settings: BPSettings, edges: Ints | None = None) -> None:
        self.problem, self.settings = problem, settings
        self.wiring, self.is_forest = (
            (problem.wiring, problem.is_forest) if edges is None else wire(problem.flat, edges)
        )
        self.value_count = int(self.wiring.message_start[-1])
        self.residuals: list[float] = []
        self.converged = False
        self.messages = np.zeros(self.value_count)
        """The log messages, laid out as `wiring` says."""
        self.beliefs = np.zeros(len(problem.log_unary))
        """The log beliefs, each node's up to a constant."""
        self._scratch = problem.new_scratch()

    def __getstate__(self) -> dict[str, Any]:
        """Pickle a finished run without its callback, which may not pickle, or its `state`."""
        kept = {name: value for name, value in vars(self).items() if name != "state"}
        return kept | {"settings": dataclasses.replace(self.settings, callback=None)}

    def solve(self, start: Floats | None) -> None:
        """Pass messages until they converge, from the log messages `start` or from uniform ones."""
        settings, most = self.settings, self.settings.max_iterations
        if settings.protocol == "paper":
            self._start_from(start)
            self._count_all_sent()
            self._iterate(self._selective_step(schedules.send_changed), most)
            if self.is_forest and not self.converged:
                self._iterate(self._exact_step, most + 1)
        elif self.is_forest:
            self._iterate(self._exact_step, most)
        else:
            if (settings.mode, settings.schedule) != (
                "sum",
                "parallel",
            ) or not self._tables.is_linear_safe:
                self._start_from(start)
            elif self._solve_in_linear_domain(start):
                return
            step = self._scheduled_step()
            self._iterate(lambda: -math.expm1(-step()), most)
        self._gather()

    @cached_property
    def state(self) -> LogState:
        """The potentials, messages and beliefs, in the form that the log-domain kernels take."""
        tables = self._tables
        return LogState(
            unary=self.problem.log_unary,
            tables=tables.logs,
            peaks=tables.peaks,
            weights=tables.weights if self.settings.mode == "sum" else None,
            truncated=self._truncated,
            messages=self.messages,
            beliefs=self.beliefs,
            damping=float(self.settings.damping),
        )

    def score(self, chosen: Ints) -> float:
        """Return the model's log score at the states `chosen`, filling in auxiliary nodes."""
        flat, wiring = self.problem.flat, self.problem.wiring
        if flat.scopes:
            auxiliaries = np.arange(len(flat.variables), len(chosen))
            self._decode(wiring, auxiliaries, False, chosen)
        edges = wiring.receiver, flat.table_of, flat.tables.start, flat.tables.logs
        return (
            readout.score(flat.state_start, self.problem.log_unary, *edges, chosen)
            + flat.log_constant
        )

    @property
    def _tables(self) -> PairwiseTables:
        return self.problem.flat.tables

    @property
    def _truncated(self) -> TruncatedLinear | None:
        """The tables' Potts or truncated-linear parameters in this run's domain, if any."""
        form, in_logs = self._tables.truncated, self.settings.mode == "max"
        return form if form is None or in_logs else form.as_weights(self._tables.peaks)

    def _iterate(self, step: Step, last: int) -> None:
        """Repeat the BP iteration `step` until the messages converge or `last` iterations are done.

        It also stops if `step` returns `STUCK`, which means that a belief could not be computed.
        """
        settings = self.settings
        while len(self.residuals) < last and not (self.converged and settings.tolerance > 0):
            residual = step()
            if residual == STUCK:
                return
            self.residuals.append(residual)
            self.problem.iterations += 1
            self.converged = bool(residual <= settings.tolerance)
            if settings.mode == "max":
                self._keep_best_assignment()
            if settings.callback is not None:
                settings.callback(len(self.residuals), residual)

    def _start_from(self, start: Floats | None) -> None:
        """Initialise the log messages to `start`, or to uniform ones."""
        if start is not None:
            self.messages[:] = start
        elif self.settings.mode == "sum":
            np.log(self._uniform(), out=self.messages)

    def _uniform(self) -> Floats | float:
        """Return the values of uniform messages, as probabilities."""
        if size := self.problem.flat.common_size:
            return 1 / size
        sizes = np.diff(self.wiring.message_start)
        return np.repeat(1 / sizes, sizes)

    def _solve_in_linear_domain(self, start: Floats | None) -> bool:
        """Run parallel sum-product on probabilities, and return False if they near underflow.

        `start` holds the initial log messages, or is None for uniform ones. Either way, the
        messages and beliefs are left as logs, so the log domain can take over.
        """
        flat, log_unary = self.problem.flat, self.problem.log_unary
        self.messages[:] = (
            self._uniform() if start is None else np.exp(start.clip(-LINEAR_SAFE_LOG_RANGE, 0))
        )
        state = LinearState(
            log_unary=log_unary,
            unary=self.problem.probabilities(log_unary),
            weights=flat.tables.weights,
            truncated=self._truncated,
            has_zeros=flat.tables.has_zeros,
            messages=self.messages,
            beliefs=self.beliefs,
            damping=float(self.settings.damping),
        )
        kernels = parallel.BINARY_SUM if flat.common_size == 2 else parallel.LINEAR_SUM
        self._iterate(self._parallel_step(kernels, state), self.settings.max_iterations)
        sufficed = kernels.gather_nodes(self.wiring, state, 0, len(flat.sizes))
        with np.errstate(divide="ignore"):
            np.log(self.messages, out=self.messages)
            np.log(self.beliefs, out=self.beliefs)
        return sufficed

    def _scheduled_step(self) -> Step:
        """Return the log-domain iteration for the chosen schedule. Its residual is a log ratio."""
        if self.settings.schedule == "sequential":
            return lambda: self._sequential_pass(self.state)
        if self.settings.schedule == "residual":
            return self._selective_step(schedules.send_largest_first)
        kernels = parallel.LOG_SUM if self.settings.mode == "sum" else parallel.LOG_MAX
        step = self._parallel_step(kernels, self.state)
        return lambda: self._checked(step())

    def _parallel_step(self, kernels: parallel.ParallelKernels, state: Any) -> Step:
        """Return an iteration of the parallel schedule that also counts the messages sent.

        `state` is the `LinearState` or `LogState` that `kernels` update in place.
        """
        pass_all = parallel.ParallelStep(kernels, self.wiring, state, self.problem.new_scratch)

        def step() -> float:
            """Run one parallel iteration, count its messages, and return its residual."""
            residual = pass_all()
            if residual != STUCK:
                self._count_all_sent()
            return residual

        return step

    def _selective_step(self, kernel: Callable[..., float]) -> Step:
        """Return an iteration by a kernel that chooses which messages to send, and counts them."""
        pending, marks = np.zeros(self.value_count), np.zeros(2 * len(self.wiring.receiver) + 2)
        tolerance = float(self.settings.tolerance)

        def step() -> float:
            """Run one iteration of the kernel, count the messages sent, and return its residual."""
            self._gather()
            sent = np.zeros(len(self.wiring.receiver), np.int64)
            residual = kernel(
                self.wiring, self.state, tolerance, pending, marks, sent, self._scratch
            )
            self._count(sent)
            return self._checked(residual)

        return step

    def _exact_step(self) -> float:
        """Solve a forest by one undamped sequential pass, and return a residual of 0."""
        self._sequential_pass(self.state._replace(damping=0.0))
        return 0.0

    def _sequential_pass(self, state: LogState) -> float:
        """Run one iteration of the sequential schedule, and return its residual."""
        self._count_all_sent()
        turns = 2 * len(self.wiring.order)
        return self._checked(
            schedules.send_in_turn(self.wiring, state, True, 0, turns, self._scratch)
        )

    def _gather(self) -> None:
        """Recompute every node's belief from its messages, or raise if one has no state left."""
        if not parallel.gather_log_nodes(self.wiring, self.state, 0, len(self.wiring.order)):
            raise self.problem.impossible(self.beliefs)

    def _checked(self, residual: float) -> float:
        """Return a log-domain residual unchanged, or raise `ImpossibleModelError` if it is `STUCK`.

        A kernel returns `STUCK` when it leaves some node with no possible state.
        """
        if residual == STUCK:
            raise self.problem.impossible(self.beliefs)
        return residual

    def _count_all_sent(self) -> None:
        """Add one send of every message to the problem's traffic counts."""
        if self.settings.protocol == "paper":
            self._count(np.ones(len(self.wiring.receiver), np.int64))
        else:
            self.problem.messages_sent += len(self.wiring.receiver)
            self.problem.values_sent += self.value_count

    def _count(self, sent: Ints) -> None:
        """Add to the problem's traffic counts, given how many times each message was sent."""
        values = sent * np.diff(self.wiring.message_start)
        self.problem.messages_sent += int(sent.sum())
        self.problem.values_sent += int(values.sum())
        if self.settings.protocol == "paper":
            senders = self.wiring.receiver.reshape(-1, 2)[:, ::-1].ravel()
            np.add.at(self.problem.sent_by, senders, np.column_stack([sent, values]))

    def _keep_best_assignment(self) -> None:
        """Decode a joint state from the max-product messages, and keep it if it is the best so far.

        With loops, max-product may pass a good assignment and move on.
        """
        problem = self.problem
        chosen = np.empty(len(self.wiring.order), np.int64)
        self._decode(self.wiring, self.wiring.order, True, chosen)
        score = self.score(chosen)
        if score >= problem.best_score:
            problem.best_states, problem.best_score = chosen, score

    def _decode(self, wiring: Wiring, nodes: Ints, in_rank_order: bool, chosen: Ints) -> None:
        """Write the best states of `nodes` to `chosen`, decoded from this run's messages.

        If `in_rank_order`, a node is conditioned only on the neighbours that precede it in
        breadth-first order; otherwise on all its neighbours' states in `chosen`.
        """
        arrays = self.problem.log_unary, self._tables.logs, self.messages, self.beliefs
        readout.decode(wiring, *arrays, nodes, in_rank_order, chosen, self._scratch[0])
