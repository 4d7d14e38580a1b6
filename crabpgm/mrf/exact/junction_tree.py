"""The junction tree algorithm, with a clique for each bucket of an elimination order.

Sums are taken in the linear domain, with each message scaled by its peak, as long as the least
entries of a bucket's inputs prove that nothing can underflow. Otherwise all is done in logs.

References:
    Lauritzen and Spiegelhalter, "Local computations with probabilities on graphical structures and
        their application to expert systems", Journal of the Royal Statistical Society B, 1988.
    Dechter, "Bucket elimination: a unifying framework for reasoning", Artificial Intelligence,
        1999.
"""

import contextlib
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Literal

import numpy as np

from crabpgm.errors import TooLargeError
from crabpgm.mrf.exact.buckets import Buckets, build_buckets
from crabpgm.mrf.exact.layout import lay_out_messages
from crabpgm.mrf.exact.ordering import EliminationOrder, find_orders
from crabpgm.mrf.exact.tiles import BACKWARD, FORWARD
from crabpgm.mrf.exact.workspace import (
    UnderflowRiskError,
    WorkCallback,
    Workspace,
    bucket_work,
    overhead_entries,
)
from crabpgm.mrf.method import Answer, Budget
from crabpgm.mrf.model.flat import start_offsets
from crabpgm.mrf.model.graph import FactorGraph
from crabpgm.mrf.work_rates import ELIMINATION_ENTRIES_PER_S
from crabpgm.support.arrays import Bools, Floats, Ints
from crabpgm.support.clock import now_s
from crabpgm.support.progress import stage

Goal = Literal["PR", "MAR", "MAP", "MMAP", "samples"]

# Past this, doing the forward pass twice is quicker than having the system clear fresh memory.
_AMPLE_BYTES = 1e9
_DRAWN_AT_ONCE = 2**22


_ORDERING_SHARE, _LONGEST_ORDERING_S = 0.25, 6.0
_WARM_UP_SHARE = 0.15
_MAX_SPEED_UP = 4.0


class JunctionTree:
    """One run of the junction tree algorithm towards a goal.

    `memory_bytes` and `work` are known before anything is allocated. Call `forward` first, and then
    `marginals` or `draw`. For MMAP, `maximised` marks the variables to maximise over, which the
    buckets must eliminate last.
    """

    def __init__(
        self,
        graph: FactorGraph,
        buckets: Buckets,
        goal: Goal,
        allowed_bytes: float,
        maximised: Bools | None = None,
    ) -> None:
        self.graph, self.buckets, self.goal = graph, buckets, goal
        self._is_summed = goal != "MAP" if maximised is None else ~maximised[buckets.variable]
        own = overhead_entries(graph, buckets)
        room = min(allowed_bytes, _AMPLE_BYTES) / 8 - own
        self._layout = lay_out_messages(buckets, goal != "PR", goal == "MAR", room)
        self.memory_bytes = 8 * (self._layout.entries + own)
        work = bucket_work(buckets)
        again = sum(float(work[segment].sum()) for segment in self._layout.segments[:-1])
        self.work = float(work.sum()) * (1 + (goal == "MAR")) + again
        """The total work that a run will report to its callback."""
        self._factor_start = start_offsets([])

    def forward(self, on_work: WorkCallback, factors: Sequence[int] = ()) -> float:
        """Pass messages to the roots, and return log Z, or for MAP and MMAP the best score.

        The backward pass will also compute the marginals of `factors`.

        Raises:
            NoPossibleStateError: the result is -inf.
        """
        tables = self.graph.variable_count + np.asarray(factors, np.int64)
        self._factor_start = start_offsets(self.buckets.entries[tables])
        if self.goal not in ("MAP", "MMAP"):
            done: list[float] = []

            def count(work: float) -> None:
                """Report work, and remember it in case this pass has to be redone in logs."""
                done.append(work)
                on_work(work)

            try:
                return self._forward(True, tables, count)
            except UnderflowRiskError:
                del self._space
                self.work += sum(done)
        return self._forward(False, tables, on_work)

    def marginals(self, on_work: WorkCallback) -> Floats:
        """Run the backward pass, and return the variables' marginals, laid out like `log_unary`."""
        for segment in self._backward_segments(on_work):
            self._space.run(segment, BACKWARD, on_work)
        return self._space.probabilities()

    def factor_marginals(self) -> Floats:
        """Return the marginals of the factors given to `forward`, end to end, after `marginals`."""
        first = self._space.free_at + int(self._layout.entries)
        found = self._space.store.arena[first : first + self._factor_start[-1]]
        totals = np.add.reduceat(found, self._factor_start[:-1])
        normalised: Floats = found / np.repeat(totals, np.diff(self._factor_start))
        return normalised

    def draw(self, count: int, rng: np.random.Generator | None, on_work: WorkCallback) -> Ints:
        """Sample joint states as rows after `forward`, or with no `rng` decode the best one."""
        states = np.zeros((count, self.graph.variable_count), np.int64)
        step = max(1, _DRAWN_AT_ONCE // max(1, self.graph.variable_count))
        for segment in self._backward_segments(on_work):
            for first in range(0, count, step):
                self._space.draw(segment, states[first : first + step], rng)
        return states

    def _forward(self, linear: bool, tables: Ints, on_work: WorkCallback) -> float:
        """Allocate the workspace and run the forward pass, in the linear or the log domain.

        `tables` are the model's tables whose marginals are wanted.
        """
        layout, messages = self._layout, self.buckets.message
        entries = layout.entries + self._factor_start[-1]
        space = self._space = Workspace(self.graph, self.buckets, entries, linear)
        space.store.value_at[messages] = space.free_at + layout.value_at
        space.store.weight[:] = self._is_summed
        if layout.marginal_at is not None:
            space.place_marginals(messages, layout.marginal_at)
            space.place_marginals(tables, layout.entries + self._factor_start[:-1].astype(float))
        for segment in layout.segments:
            space.run(segment, FORWARD, on_work)
        return space.log_total()

    def _backward_segments(self, on_work: WorkCallback) -> Iterator[Ints]:
        """Yield each segment of buckets in reverse, after recomputing its messages if need be."""
        for number, segment in enumerate(reversed(self._layout.segments)):
            if number:
                self._space.run(segment, FORWARD, on_work)
            yield segment[::-1]


def orders_within_budget(
    graph: FactorGraph,
    budget: Budget,
    rng: np.random.Generator,
    last: Bools | None = None,
    uses: float = 1.0,
) -> list[EliminationOrder]:
    """Find good elimination orders, the best first, using a small part of the budget's time.

    Variables marked in `last` are eliminated after all others. `uses` is how many eliminations the
    order will serve, which lengthens the search.
    """
    searching_s = min(_ORDERING_SHARE * budget.left_s, _LONGEST_ORDERING_S)
    affordable = min(ELIMINATION_ENTRIES_PER_S * budget.left_s, budget.memory_bytes)
    with stage("ordering the variables"):
        return find_orders(
            graph, rng, now_s() + searching_s, max(affordable, 1.0), last=last, uses=uses
        )


def build_junction_tree(
    graph: FactorGraph,
    orders: list[EliminationOrder],
    goal: Goal,
    budget: Budget,
    maximised: Bools | None = None,
) -> JunctionTree:
    """Set up a junction tree on the first order that fits the budget, allocating no table yet.

    For MMAP, `maximised` marks the variables that are maximised over rather than summed out.

    Raises:
        TooLargeError: none fits in the memory, or has a chance in the time.
    """
    reasons = []
    for variables, entries in orders:
        if entries > 1e30 or not (buckets := build_buckets(graph, variables)):
            continue
        run = JunctionTree(graph, buckets, goal, budget.memory_bytes, maximised)
        if run.memory_bytes > budget.memory_bytes:
            needed_gb, allowed_gb = run.memory_bytes / 1e9, budget.memory_bytes / 1e9
            reasons.append(
                f"about {needed_gb:.3g} GB of memory, and {allowed_gb:.3g} GB can be had"
            )
        elif run.work > _MAX_SPEED_UP * ELIMINATION_ENTRIES_PER_S * max(budget.left_s, 0.01):
            reasons.append(_time_needed(run.work / ELIMINATION_ENTRIES_PER_S))
        else:
            return run
    raise _too_large(reasons[0] if reasons else "tables too large to count")


def eliminate(run: JunctionTree, budget: Budget, answer: Answer) -> None:
    """Run a junction tree that has been set up, and record its exact result in `answer`.

    Raises:
        TooLargeError: at its pace so far it would miss the deadline. `answer` is as it was.
    """
    with _deadline_monitor(run, budget) as on_work:
        total = run.forward(on_work)
        marginals = run.marginals(on_work) if run.goal == "MAR" else None
        states = run.draw(1, None, on_work)[0] if run.goal in ("MAP", "MMAP") else None
    if states is not None:
        answer.states = states
        total = run.graph.score(states) if run.goal == "MAP" else total
    else:
        answer.log_z, answer.marginals = total, marginals
        answer.order = run.buckets.variable
    answer.prove(total, "exact")


def solve_exactly(
    graph: FactorGraph, goal: Goal, budget: Budget, rng: np.random.Generator
) -> Answer:
    """Return the exact answer on any factor graph, such as a neighbourhood or a spanning tree.

    Raises:
        TooLargeError: it would not fit in the memory or the time.
        NoPossibleStateError: every joint state has probability zero.
    """
    answer = Answer(graph)
    eliminate(
        build_junction_tree(graph, orders_within_budget(graph, budget, rng), goal, budget),
        budget,
        answer,
    )
    return answer


def draw_samples(graph: FactorGraph, count: int, budget: Budget, rng: np.random.Generator) -> Ints:
    """Draw `count` exact, independent samples of the joint state, as rows."""
    run = build_junction_tree(graph, orders_within_budget(graph, budget, rng), "samples", budget)
    with _deadline_monitor(run, budget) as on_work:
        run.forward(on_work)
        return run.draw(count, rng, on_work)


def all_factor_marginals(graph: FactorGraph, order: Ints | None, budget: Budget) -> Floats:
    """Compute the marginals of all factors in one pass, and return them end to end.

    `order` is an elimination order that is known to fit, if there is one.
    """
    entries = float(np.diff(graph.table_start)[graph.table_of].sum())
    budget = replace(budget, memory_bytes=budget.memory_bytes - 24 * entries)
    if order is None:
        orders = orders_within_budget(graph, budget, np.random.default_rng(0))
    else:
        orders = [EliminationOrder(order, 0.0)]
    run = build_junction_tree(graph, orders, "MAR", budget)
    with _deadline_monitor(run, budget) as on_work:
        run.forward(on_work, range(graph.factor_count))
        run.marginals(on_work)
    return run.factor_marginals()


def joint_marginal(graph: FactorGraph, memory_bytes: float, variables: Sequence[int]) -> Floats:
    """Compute the exact joint marginal of some variables, with an axis for each.

    A new factor of ones on the variables puts them in one clique, and its marginal is the answer.
    """
    shape = graph.sizes[list(variables)]
    entries = math.prod(shape.tolist())
    joined = replace(
        graph,
        scope_start=np.append(graph.scope_start, graph.scope_start[-1] + len(variables)),
        scope_variables=np.append(graph.scope_variables, variables),
        table_of=np.append(graph.table_of, len(graph.table_start) - 1),
        table_start=np.append(graph.table_start, graph.table_start[-1] + entries),
        logs=np.append(graph.logs, np.zeros(entries)),
    )
    budget = Budget.unhurried(memory_bytes)
    run = build_junction_tree(
        joined, orders_within_budget(joined, budget, np.random.default_rng(0)), "MAR", budget
    )
    with _deadline_monitor(run, budget) as on_work:
        run.forward(on_work, [graph.factor_count])
        run.marginals(on_work)
    return run.factor_marginals().reshape(shape)


@contextlib.contextmanager
def _deadline_monitor(run: JunctionTree, budget: Budget) -> Iterator[WorkCallback]:
    """Yield a callback that reports progress, and raises `TooLargeError` if the run is late.

    The callback takes the work just done, and projects the finishing time from the pace so far.
    """
    began_s, allowed_s, done = now_s(), max(budget.left_s, 0.01), 0.0
    with stage("eliminating", run.work) as advance:

        def on_work(work: float) -> None:
            """Record finished work, and project the total time from the pace so far."""
            nonlocal done
            advance(work, total=run.work)
            done, spent_s = done + work, now_s() - began_s
            needed_s = spent_s * run.work / done
            # Early on, the pace is a rough guide, so it has to be further out.
            margin = 1.5 - 0.45 * min(2 * spent_s / allowed_s, 1.0)
            is_late = spent_s > _WARM_UP_SHARE * allowed_s and needed_s > margin * allowed_s
            if is_late and done < 0.95 * run.work:
                raise _too_large(_time_needed(needed_s))

        yield on_work


def _time_needed(seconds: float) -> str:
    """Return the phrase of an error message that says how long elimination would take."""
    return f"about {seconds:.3g} s, which is past the time allowed"


def _too_large(needs: str) -> TooLargeError:
    """Return the error that says what exact inference would need."""
    return TooLargeError(f"exact inference would need {needs}")
