"""One run of message passing on one graph: picks the kernels, and iterates them."""

import dataclasses
import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from crabpgm.mrf.bp import parallel
from crabpgm.mrf.bp.kernels import readout, schedules
from crabpgm.mrf.bp.kernels.linear import LinearState
from crabpgm.mrf.bp.kernels.messages import STUCK, LogState
from crabpgm.mrf.bp.kernels.wiring import wire
from crabpgm.mrf.bp.problem import Problem
from crabpgm.mrf.bp.settings import Settings
from crabpgm.mrf.model.tables import LINEAR_SAFE_LOG_RANGE, PairwiseTables, TruncatedLinear
from crabpgm.support.arrays import Floats, Ints

Step = Callable[[], float]
"""Does one iteration, and returns its residual."""


class Run:
    """The messages on some of a problem's edges, by default all."""

    def __init__(self, problem: Problem, settings: Settings, edges: Ints | None = None) -> None:
        self.problem, self.settings = problem, settings
        self.wiring, self.is_forest = (
            (problem.wiring, problem.is_forest) if edges is None else wire(problem.flat, edges)
        )
        self.value_count = int(self.wiring.message_start[-1])
        self.residuals: list[float] = []
        self.converged = False
        self.messages = np.zeros(self.value_count)
        """Logarithms, laid out as `wiring` says."""
        self.beliefs = np.zeros(len(problem.log_unary))
        """Logarithms, each node's up to a constant."""
        self._room = problem.scratch()

    def __getstate__(self) -> dict[str, Any]:
        """A finished run needs no callback, which may not pickle, and can rebuild `state`."""
        kept = {name: value for name, value in vars(self).items() if name != "state"}
        return kept | {"settings": dataclasses.replace(self.settings, callback=None)}

    def solve(self, start: Floats | None) -> None:
        """Pass messages until they settle, from the logarithms in `start` or from uniform ones."""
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
            elif self._solve_in_plain_numbers(start):
                return
            step = self._scheduled_step()
            self._iterate(lambda: -math.expm1(-step()), most)
        self._gather()

    @cached_property
    def state(self) -> LogState:
        """What the log-domain kernels work on."""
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
        """The whole model's log score at some states. Those of auxiliary nodes are filled in."""
        flat, wiring = self.problem.flat, self.problem.wiring
        if flat.scopes:
            readout.settle(wiring, self.state, chosen, len(flat.variables), self._room[0])
        return readout.score(wiring, self.state, chosen) + flat.log_constant

    @property
    def _tables(self) -> PairwiseTables:
        return self.problem.flat.tables

    @property
    def _truncated(self) -> TruncatedLinear | None:
        form, in_logs = self._tables.truncated, self.settings.mode == "max"
        return form if form is None or in_logs else form.as_weights(self._tables.peaks)

    def _iterate(self, step: Step, last: int) -> None:
        """Go on until the messages settle, or iteration `last` is done, or the step gives up."""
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
        if start is not None:
            self.messages[:] = start
        elif self.settings.mode == "sum":
            np.log(self._uniform(), out=self.messages)

    def _uniform(self) -> Floats | float:
        if size := self.problem.flat.common_size:
            return 1 / size
        sizes = np.diff(self.wiring.message_start)
        return np.repeat(1 / sizes, sizes)

    def _solve_in_plain_numbers(self, start: Floats | None) -> bool:
        """False if logarithms have to take over. Either way, it leaves logarithms behind."""
        flat, log_unary = self.problem.flat, self.problem.log_unary
        self.messages[:] = (
            self._uniform() if start is None else np.exp(start.clip(-LINEAR_SAFE_LOG_RANGE, 0))
        )
        state = LinearState(
            log_unary=log_unary,
            unary=self.problem.shares(log_unary),
            weights=flat.tables.weights,
            truncated=self._truncated,
            has_zeros=flat.tables.has_zeros,
            messages=self.messages,
            beliefs=self.beliefs,
            damping=float(self.settings.damping),
        )
        kernels = parallel.BINARY_SUM if flat.common_size == 2 else parallel.PLAIN_SUM
        self._iterate(self._parallel_step(kernels, state), self.settings.max_iterations)
        sufficed = kernels.gather_nodes(self.wiring, state, 0, len(flat.sizes))
        with np.errstate(divide="ignore"):
            np.log(self.messages, out=self.messages)
            np.log(self.beliefs, out=self.beliefs)
        return sufficed

    def _scheduled_step(self) -> Step:
        """A step whose residual is the largest change of a logarithm."""
        if self.settings.schedule == "sequential":
            return lambda: self._sweep(self.state)
        if self.settings.schedule == "residual":
            return self._selective_step(schedules.send_largest_first)
        kernels = parallel.LOG_SUM if self.settings.mode == "sum" else parallel.LOG_MAX
        step = self._parallel_step(kernels, self.state)
        return lambda: self._checked(step())

    def _parallel_step(self, kernels: parallel.Kernels, state: Any) -> Step:
        pass_all = parallel.ParallelStep(kernels, self.wiring, state, self.problem.scratch)

        def step() -> float:
            residual = pass_all()
            if residual != STUCK:
                self._count_all_sent()
            return residual

        return step

    def _selective_step(self, kernel: Callable[..., float]) -> Step:
        """An iteration of a kernel that chooses which messages to send."""
        pending, marks = np.zeros(self.value_count), np.zeros(2 * len(self.wiring.receiver) + 2)
        tolerance = float(self.settings.tolerance)

        def step() -> float:
            self._gather()
            sent = np.zeros(len(self.wiring.receiver), np.int64)
            residual = kernel(self.wiring, self.state, tolerance, pending, marks, sent, self._room)
            self._count(sent)
            return self._checked(residual)

        return step

    def _exact_step(self) -> float:
        """An undamped sweep of a forest, after which no message would change."""
        self._sweep(self.state._replace(damping=0.0))
        return 0.0

    def _sweep(self, state: LogState) -> float:
        self._count_all_sent()
        return self._checked(schedules.sweep(self.wiring, state, self._room))

    def _gather(self) -> None:
        if not schedules.gather_nodes(self.wiring, self.state, 0, len(self.wiring.order)):
            raise self.problem.impossible(self.beliefs)

    def _checked(self, residual: float) -> float:
        """Logarithms only get stuck on a node with no possible state."""
        if residual == STUCK:
            raise self.problem.impossible(self.beliefs)
        return residual

    def _count_all_sent(self) -> None:
        if self.settings.protocol == "paper":
            self._count(np.ones(len(self.wiring.receiver), np.int64))
        else:
            self.problem.messages_sent += len(self.wiring.receiver)
            self.problem.values_sent += self.value_count

    def _count(self, sent: Ints) -> None:
        """`sent` is how often each message went."""
        values = sent * np.diff(self.wiring.message_start)
        self.problem.messages_sent += int(sent.sum())
        self.problem.values_sent += int(values.sum())
        if self.settings.protocol == "paper":
            senders = self.wiring.receiver.reshape(-1, 2)[:, ::-1].ravel()
            np.add.at(self.problem.sent_by, senders, np.column_stack([sent, values]))

    def _keep_best_assignment(self) -> None:
        """Max-product on loops may pass a good assignment and move on, so each one is scored."""
        problem = self.problem
        chosen = np.empty(len(self.wiring.order), np.int64)
        readout.decode(self.wiring, self.state, chosen, self._room[0])
        score = self.score(chosen)
        if score >= problem.best_score:
            problem.best_states, problem.best_score = chosen, score
