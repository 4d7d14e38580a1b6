"""The method `exact`: finds an order, checks that it fits, and eliminates."""

import contextlib
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from crabpgm.errors import TooLargeError
from crabpgm.mrf.exact.buckets import plan_buckets
from crabpgm.mrf.exact.elimination import Elimination, Goal
from crabpgm.mrf.exact.ordering import Order, find_orders
from crabpgm.mrf.exact.workspace import Watch
from crabpgm.mrf.method import Answer, Budget, Query
from crabpgm.mrf.model.graph import FactorGraph
from crabpgm.support.arrays import Floats, Ints
from crabpgm.support.clock import now_s
from crabpgm.support.progress import stage

ENTRIES_PER_S = 5e8
"""About what elimination does. It serves to plan; a run goes by the pace that it measures."""

_ORDERING_SHARE, _LONGEST_ORDERING_S = 0.25, 6.0
_TRIAL_SHARE = 0.15
_SURELY_FASTER = 4.0


def exact(query: Query, answer: Answer) -> None:
    """Answer by elimination.

    Raises:
        TooLargeError: it would not fit in the memory or the time.
    """
    orders = orders_for(query.graph, query.budget, query.rng)
    eliminate(prepare(query.graph, orders, query.task, query.budget), query.budget, answer)


def orders_for(graph: FactorGraph, budget: Budget, rng: np.random.Generator) -> list[Order]:
    """Good orders of elimination, the best first, for a small part of a budget."""
    searching_s = min(_ORDERING_SHARE * budget.left_s, _LONGEST_ORDERING_S)
    affordable = min(ENTRIES_PER_S * budget.left_s, budget.memory_bytes)
    with stage("ordering the variables"):
        return find_orders(graph, rng, now_s() + searching_s, max(affordable, 1.0))


def prepare(graph: FactorGraph, orders: list[Order], goal: Goal, budget: Budget) -> Elimination:
    """Plan an elimination by the first order that fits. No table is allocated yet.

    Raises:
        TooLargeError: none fits in the memory, or has a chance in the time.
    """
    reasons = []
    for variables, entries in orders:
        if entries > 1e30 or not (buckets := plan_buckets(graph, variables)):
            continue
        run = Elimination(graph, buckets, goal, budget.memory_bytes)
        if run.memory_bytes > budget.memory_bytes:
            needed_gb, allowed_gb = run.memory_bytes / 1e9, budget.memory_bytes / 1e9
            reasons.append(
                f"about {needed_gb:.3g} GB of memory, and {allowed_gb:.3g} GB can be had"
            )
        elif run.work > _SURELY_FASTER * ENTRIES_PER_S * max(budget.left_s, 0.01):
            reasons.append(_time_needed(run.work / ENTRIES_PER_S))
        else:
            return run
    raise _too_large(reasons[0] if reasons else "tables too large to count")


def eliminate(run: Elimination, budget: Budget, answer: Answer) -> None:
    """Carry out what `prepare` planned.

    Raises:
        TooLargeError: at its pace so far it would miss the deadline. `answer` is as it was.
    """
    with _paced(run, budget) as watch:
        total = run.forward(watch)
        marginals = run.marginals(watch) if run.goal == "MAR" else None
        states = run.draw(1, None, watch)[0] if run.goal == "MAP" else None
    if states is not None:
        answer.states, total = states, run.graph.score(states)
    else:
        answer.log_z, answer.marginals = total, marginals
    answer.prove(total, "exact")


def solved(graph: FactorGraph, goal: Goal, budget: Budget, rng: np.random.Generator) -> Answer:
    """The exact answer on any graph, such as a neighbourhood or a spanning tree.

    Raises:
        TooLargeError: it would not fit in the memory or the time.
        NoPossibleStateError: every joint state has probability zero.
    """
    answer = Answer(graph)
    eliminate(prepare(graph, orders_for(graph, budget, rng), goal, budget), budget, answer)
    return answer


def samples(graph: FactorGraph, count: int, budget: Budget, rng: np.random.Generator) -> Ints:
    """Independent joint states as rows, each drawn with its own probability."""
    run = prepare(graph, orders_for(graph, budget, rng), "samples", budget)
    with _paced(run, budget) as watch:
        run.forward(watch)
        return run.draw(count, rng, watch)


def joint(graph: FactorGraph, memory_bytes: float, variables: Sequence[int]) -> Floats:
    """The marginal of a new factor of ones on the variables, which puts them in a clique."""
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
    run = prepare(joined, orders_for(joined, budget, np.random.default_rng(0)), "MAR", budget)
    with _paced(run, budget) as watch:
        run.forward(watch, [graph.factor_count])
        run.marginals(watch)
    return run.factor_marginals()[0].reshape(shape)


@contextlib.contextmanager
def _paced(run: Elimination, budget: Budget) -> Iterator[Watch]:
    """Shows progress, and gives up as soon as the pace shows that the deadline will be missed."""
    began_s, allowed_s, done = now_s(), max(budget.left_s, 0.01), 0.0
    with stage("eliminating", run.work) as advance:

        def watch(work: float) -> None:
            nonlocal done
            advance(work, total=run.work)
            done, spent_s = done + work, now_s() - began_s
            needed_s = spent_s * run.work / done
            # Early on, the pace is a rough guide, so it has to be further out.
            doubt = 1.5 - 0.45 * min(2 * spent_s / allowed_s, 1.0)
            is_late = spent_s > _TRIAL_SHARE * allowed_s and needed_s > doubt * allowed_s
            if is_late and done < 0.95 * run.work:
                raise _too_large(_time_needed(needed_s))

        yield watch


def _time_needed(seconds: float) -> str:
    return f"about {seconds:.3g} s, which is past the time allowed"


def _too_large(needs: str) -> TooLargeError:
    return TooLargeError(f"exact inference would need {needs}")
