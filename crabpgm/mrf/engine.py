"""One run of message passing on one graph: picks the kernels, and iterates them."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from crabpgm.mrf.checks import impossible
from crabpgm.mrf.flat import Evidence, FlatModel
from crabpgm.mrf.kernels import plain, readout, schedules
from crabpgm.mrf.kernels.messages import IMPOSSIBLE, LogState
from crabpgm.mrf.kernels.wiring import Wiring, wire
from crabpgm.mrf.settings import Settings
from crabpgm.mrf.tables import MILD_RANGE
from crabpgm.support.arrays import Floats, Ints
from crabpgm.support.memory import require_memory
from crabpgm.support.threads import in_parallel, thread_count

# An iteration's work, in table entries, below which waking a second thread costs more than it saves.
_THREAD_WORK = 1_000_000
_WORK_PER_VALUE = 8
_WORK_PER_LOG_VALUE = 40


class Problem:
    """A model with its evidence, and the best assignment that max-product has decoded for it."""

    def __init__(self, flat: FlatModel, evidence: Evidence | None) -> None:
        self.flat = flat
        self.evidence = evidence
        if flat.log_constant == -math.inf:
            raise impossible((), None)
        self.log_unary = flat.log_unary_given(evidence)
        self.wiring, self.is_forest = wire(flat)
        self.best_states: Ints | None = None
        self.best_score = -math.inf
        values = int(self.wiring.message_start[-1])
        require_memory(16.0 * values, "the messages", "use fewer edges or states")

    def scratch(self) -> Floats:
        """The `room` that kernels work in. The margin keeps threads off each other's cache lines."""
        return np.zeros((4, 2 * self._largest_size + 16))

    def require_possible(self, logs: Floats) -> Floats:
        """The largest of each node's `logs`. A node with only -inf makes the model impossible."""
        tops = np.maximum.reduceat(logs, self.flat.state_start[:-1]) if len(logs) else logs
        if tops.min(initial=0.0) == -np.inf:
            raise self.flat.impossible(int(tops.argmin()), self.evidence)
        return tops

    @cached_property
    def _largest_size(self) -> int:
        return int(self.flat.sizes.max(initial=1))


@dataclass
class Traffic:
    """What the runs of one call have cost together."""

    iterations: int = 0
    messages: int = 0
    values: int = 0


class Run:
    """The messages on some of a problem's edges, by default all."""

    def __init__(
        self, problem: Problem, settings: Settings, traffic: Traffic, edges: Ints | None = None
    ) -> None:
        self.problem, self.settings, self.traffic = problem, settings, traffic
        self.wiring: Wiring
        self.wiring, self.is_forest = (
            (problem.wiring, problem.is_forest) if edges is None else wire(problem.flat, edges)
        )
        self.value_count = int(self.wiring.message_start[-1])
        self.residuals: list[float] = []
        self.converged = False
        self.messages = np.zeros(self.value_count)
        """Logarithms, laid out as `wiring` says."""
        self.beliefs = np.zeros(len(problem.log_unary))
        """Logarithms, with each node's largest at 0."""
        self._room = problem.scratch()

    def solve(self, start: Floats | None) -> None:
        """Pass messages until they settle, from the logarithms in `start` or from uniform ones."""
        paper = self.settings.protocol == "paper"
        if paper or not self.is_forest:
            self._start_from(start)
            if paper:
                self._count_all_sent()
            if self._plain_numbers_suffice():
                self._solve_in_plain_numbers()
            else:
                self._iterate(self._log_step(), self.settings.max_iterations)
        if self.is_forest and not self.converged:
            self.messages[:] = 0.0
            self._iterate(self._exact_step, 1 if paper else self.settings.max_iterations)
        self._gather()

    @cached_property
    def state(self) -> LogState:
        """What the log-domain kernels work on."""
        tables, maximise = self.problem.flat.tables, self.settings.mode == "max"
        return LogState(
            unary=self.problem.log_unary,
            tables=tables.logs,
            peaks=tables.peaks,
            weights=np.empty(0) if maximise else tables.weights,
            messages=self.messages,
            beliefs=self.beliefs,
            maximise=maximise,
            damping=float(self.settings.damping),
        )

    def _iterate(self, step: Callable[[], float], most: int) -> None:
        settings = self.settings
        for _ in range(most):
            residual = step()
            self.residuals.append(residual)
            self.traffic.iterations += 1
            self.converged = bool(residual <= settings.tolerance)
            if settings.mode == "max":
                self._keep_best_assignment()
            if settings.callback is not None:
                settings.callback(len(self.residuals), residual)
            if self.converged and settings.tolerance > 0:
                return

    def _start_from(self, start: Floats | None) -> None:
        if start is not None:
            self.messages[:] = start
        elif self.settings.mode == "sum":
            sizes = np.diff(self.wiring.message_start)
            self.messages[:] = np.repeat(-np.log(sizes), sizes)

    def _plain_numbers_suffice(self) -> bool:
        settings = self.settings
        usual = (settings.mode, settings.schedule, settings.protocol)
        return usual == ("sum", "parallel", "standard") and self.problem.flat.tables.mild

    def _solve_in_plain_numbers(self) -> None:
        flat, log_unary = self.problem.flat, self.problem.log_unary
        tops = np.repeat(self.problem.require_possible(log_unary), flat.sizes)
        with np.errstate(under="ignore"):
            unary = np.exp(log_unary - tops)
        np.exp(np.maximum(self.messages, -MILD_RANGE, out=self.messages), out=self.messages)
        damping = float(self.settings.damping)
        weights = flat.tables.weights
        state = plain.PlainState(log_unary, unary, weights, self.messages, self.beliefs, damping)
        step = self._parallel_step(plain.gather_nodes, plain.send_edges, state, _WORK_PER_VALUE)
        self._iterate(step, self.settings.max_iterations)
        np.log(self.messages, out=self.messages)

    def _log_step(self) -> Callable[[], float]:
        """A function that does one iteration and returns its residual."""
        if self.settings.protocol == "paper":
            return self._selective_step(schedules.send_changed)
        if self.settings.schedule == "sequential":
            self._gather()
            step = self._sequential_step
        elif self.settings.schedule == "residual":
            step = self._selective_step(schedules.send_largest_first)
        else:
            kernels = schedules.gather_nodes, schedules.send_edges
            step = self._parallel_step(*kernels, self.state, _WORK_PER_LOG_VALUE)
        return lambda: -math.expm1(-step())

    def _parallel_step(
        self, gather: Callable[..., bool], send: Callable[..., float], state: Any, value_work: int
    ) -> Callable[[], float]:
        """Beliefs, then messages. Threads share out each phase, so their number changes nothing."""
        wiring = self.wiring
        nodes, edges = len(wiring.order), len(wiring.edges)
        work = int(wiring.table_start[-1]) + value_work * self.value_count
        parts = max(1, min(thread_count(), 2 * work // _THREAD_WORK))
        rooms = [self._room] + [self.problem.scratch() for _ in range(1, parts)]
        possible, residuals = [True] * parts, [0.0] * parts

        def gather_part(part: int, parts: int) -> None:
            first, last = nodes * part // parts, nodes * (part + 1) // parts
            possible[part] = gather(wiring, state, first, last)

        def send_part(part: int, parts: int) -> None:
            first, last = edges * part // parts, edges * (part + 1) // parts
            residuals[part] = send(wiring, state, first, last, rooms[part])

        def step() -> float:
            _share(gather_part, parts)
            if not all(possible):
                self.problem.require_possible(self.beliefs)
            _share(send_part, parts)
            self._count_all_sent()
            return max(residuals)

        return step

    def _selective_step(self, kernel: Callable[..., float]) -> Callable[[], float]:
        """An iteration of a kernel that chooses which messages to send."""
        pending, marks = np.zeros(self.value_count), np.zeros(2 * len(self.wiring.receiver))
        tolerance = float(self.settings.tolerance)

        def step() -> float:
            self._gather()
            sent = np.zeros(2, np.int64)
            residual = kernel(self.wiring, self.state, tolerance, pending, marks, sent, self._room)
            self.traffic.messages += int(sent[0])
            self.traffic.values += int(sent[1])
            return self._checked(residual)

        return step

    def _sequential_step(self) -> float:
        self._count_all_sent()
        return self._checked(schedules.sweep(self.wiring, self.state, self._room))

    def _exact_step(self) -> float:
        """An undamped sweep of a forest, after which no message would change."""
        self._count_all_sent()
        self._checked(schedules.sweep(self.wiring, self.state._replace(damping=0.0), self._room))
        return 0.0

    def _gather(self) -> None:
        if not schedules.gather_nodes(self.wiring, self.state, 0, len(self.wiring.order)):
            self.problem.require_possible(self.beliefs)

    def _checked(self, residual: float) -> float:
        if residual == IMPOSSIBLE:
            self.problem.require_possible(self.beliefs)
        return residual

    def _count_all_sent(self) -> None:
        self.traffic.messages += len(self.wiring.receiver)
        self.traffic.values += self.value_count

    def _keep_best_assignment(self) -> None:
        """Max-product on loops may pass a good assignment and move on, so each one is scored."""
        problem = self.problem
        chosen = np.empty(len(self.wiring.order), np.int64)
        readout.decode(self.wiring, self.state, chosen, self._room[0])
        score = readout.score(problem.wiring, self.state, chosen)
        if score >= problem.best_score:
            problem.best_states, problem.best_score = chosen, score


def _share(work: Callable[[int, int], None], parts: int) -> None:
    if parts == 1:
        work(0, 1)
    else:
        in_parallel(work, most=parts)
