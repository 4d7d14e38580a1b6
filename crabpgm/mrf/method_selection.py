"""The methods of inference by name, and how `auto` chooses among them."""

import contextlib
import warnings
from dataclasses import replace

import numpy as np

from crabpgm.errors import ConvergenceWarning, InputError, TooLargeError
from crabpgm.mrf.bounds.anytime import SENSIBLE_S, WORK_PER_S, minibucket
from crabpgm.mrf.bp_method import propagate
from crabpgm.mrf.exact import junction_tree
from crabpgm.mrf.exact.enumeration import enumerate_states, is_tiny
from crabpgm.mrf.exact.ordering import EliminationOrder
from crabpgm.mrf.method import Answer, Method, Query
from crabpgm.mrf.model.graph import FactorGraph
from crabpgm.mrf.search import anytime
from crabpgm.mrf.search.incumbent import best_states
from crabpgm.support.arrays import Floats

_EXACT_S = {"MAR": 40.0, "PR": 40.0, "MAP": 15.0}
"""With no limit given. Search often proves a state best sooner than a long elimination would."""
_RISKY_SHARE, _RISKY_S, _INSURANCE_SHARE = 0.3, 3.0, 0.1
_WORK_PER_FACTOR, _ITERATIONS_WANTED, _PLANNING_S_PER_SLOT = 1500, 30, 4e-7


def auto(query: Query, answer: Answer) -> None:
    """Eliminate if that fits the time and the memory, and otherwise estimate.

    A long elimination may be given up or interrupted, so a brief estimate goes before it.
    """
    if is_tiny(query):
        enumerate_states(query, answer)
        return
    trial = query.within(_EXACT_S[query.task])
    if _planning_s(query) > 0.5 * trial.budget.left_s + 0.01:
        _estimate(query.within(SENSIBLE_S), answer, None)
        return
    ordering = trial.budget.share(0.4 if query.task == "MAP" else 1.0)
    orders = junction_tree.orders_within_budget(query.graph, ordering, query.rng)
    with contextlib.suppress(TooLargeError):
        run = junction_tree.plan_junction_tree(query.graph, orders, query.task, trial.budget)
        expected_s = run.work / junction_tree.ENTRIES_PER_S
        if expected_s > min(_RISKY_SHARE * trial.budget.left_s, _RISKY_S):
            brief = trial.share(
                _INSURANCE_SHARE * min(1.0, expected_s / (trial.budget.left_s + 1e-9))
            )
            with contextlib.suppress(TooLargeError):
                _estimate(
                    replace(brief, budget=replace(brief.budget, is_limit=True)), answer, orders
                )
        if not answer.exact:
            junction_tree.eliminate(run, trial.budget, answer)
        return
    run = None  # type: ignore[assignment]  # Its tables make room for the estimate's.
    _estimate(query.within(SENSIBLE_S), answer, orders)


def search(query: Query, answer: Answer) -> None:
    """Look for the best joint state, under an upper bound."""
    if query.task != "MAP":
        raise InputError(f"method 'search' is for MAP; for {query.task}, use 'minibucket'")
    anytime.search(query.within(SENSIBLE_S), answer)


def _estimate(query: Query, answer: Answer, orders: list[EliminationOrder] | None) -> None:
    """On a model so large that mini-buckets get few iterations, belief propagation goes first."""
    if query.task == "MAP":
        anytime.search(query, answer)
        return
    graph = query.graph
    entries = (graph.table_start[1:] - graph.table_start[:-1])[graph.table_of].sum()
    work = 3.0 * entries + _WORK_PER_FACTOR * graph.factor_count
    if _planning_s(query) > 0.2 * query.budget.left_s + 0.01:
        _propagate_briefly(query, answer)
        if answer.exact or _planning_s(query) > 0.4 * query.budget.left_s:
            return
    elif _ITERATIONS_WANTED * work > WORK_PER_S * query.budget.left_s > 0 and entries > 1e5:
        _propagate_briefly(query.share(0.6), answer)
    try:
        if not answer.exact:
            minibucket(query, answer, orders)
    except TooLargeError:
        _propagate_briefly(query, answer)


def _planning_s(query: Query) -> float:
    """About how long it takes to order the variables and plan, which cannot be cut short."""
    return _PLANNING_S_PER_SLOT * (query.graph.variable_count + len(query.graph.scope_variables))


def _propagate_briefly(query: Query, answer: Answer) -> None:
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        propagate(replace(query, budget=replace(query.budget, is_limit=True)), answer)
    if not answer.exact and answer.marginals is not None:
        _bound_roughly(query.graph, answer.marginals, answer)


def _bound_roughly(graph: FactorGraph, beliefs: Floats, answer: Answer) -> None:
    """From the likeliest states below, and from each table's largest entry above."""
    peaks = np.maximum.reduceat(graph.logs, graph.table_start[:-1])[graph.table_of]
    sums = np.logaddexp.reduceat(graph.log_unary, graph.state_start[:-1])
    rounding = 1e-12 * (np.abs(peaks).sum() + np.abs(sums).sum() + abs(graph.log_constant))
    answer.offer_upper(graph.log_constant + peaks.sum() + sums.sum() + rounding)
    answer.lower = max(answer.lower, graph.score(best_states(graph, beliefs)) - rounding)


METHODS: dict[str, Method] = {
    "auto": auto,
    "exact": junction_tree.exact,
    "minibucket": minibucket,
    "search": search,
    "bp": propagate,
}
