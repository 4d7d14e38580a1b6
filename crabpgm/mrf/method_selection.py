"""The inference methods by name, and how the method `auto` selects among them."""

import contextlib
import math
import warnings
from dataclasses import replace

import numpy as np

from crabpgm.errors import ConvergenceWarning, InputError, TooLargeError
from crabpgm.mrf.bp_method import propagate
from crabpgm.mrf.exact import junction_tree
from crabpgm.mrf.exact.by_target import eliminate_by_target
from crabpgm.mrf.exact.enumeration import enumerate_states, is_tiny
from crabpgm.mrf.exact.ordering import EliminationOrder
from crabpgm.mrf.map_search import portfolio
from crabpgm.mrf.map_search.graph_cuts import graph_cut, try_graph_cuts
from crabpgm.mrf.map_search.incumbent import best_states
from crabpgm.mrf.method import Answer, Method, Query
from crabpgm.mrf.minibucket.anytime import DEFAULT_ANYTIME_S, minibucket
from crabpgm.mrf.minibucket.marginal_map import search_marginal_map
from crabpgm.mrf.model.graph import FactorGraph
from crabpgm.mrf.relevance import EXACT_TOLERANCE, ROUNDED_TOLERANCE
from crabpgm.mrf.work_rates import ELIMINATION_ENTRIES_PER_S, MINIBUCKET_WORK_PER_S
from crabpgm.support.arrays import Floats

_EXACT_S = {"MAR": 40.0, "PR": 40.0, "MAP": 15.0, "MMAP": 40.0}
"""The seconds that elimination may take when the caller sets no limit.

MAP gets less, because search often proves a state optimal sooner than a long elimination.
"""
_RISKY_SHARE, _RISKY_S = 0.3, 3.0
"""An elimination may not finish if it needs over this share of the time, or these seconds."""
_FALLBACK_SHARE = 0.1
"""The approximation that goes before such an elimination gets this share of its expected time."""
_BY_TARGET_S, _BY_TARGET_SHARE = 0.5, 0.25
"""An elimination that would take over this long lends this share of its time to `by_target.py`."""
_WORK_PER_FACTOR, _ITERATIONS_WANTED = 1500, 30
"""The overhead of a factor in one mini-bucket iteration, and the iterations that a run needs."""
_SET_UP_S_PER_AXIS = 4e-7


def auto(query: Query, answer: Answer) -> None:
    """Run the junction tree if it fits the time and the memory, and otherwise approximate.

    For MAP, graph cuts go first where they apply.
    A long elimination may be given up or interrupted, so a brief approximation goes before it.
    """
    if is_tiny(query):
        enumerate_states(query, answer)
        return
    if _graph_cuts_suffice(query, answer):
        return
    trial = query.within(_EXACT_S[query.task])
    if _set_up_s(query) > 0.5 * trial.budget.left_s + 0.01:
        _approximate(query.within(DEFAULT_ANYTIME_S), answer, None)
        return
    ordering = trial.budget.share(0.4 if query.task == "MAP" else 1.0)
    orders = junction_tree.orders_within_budget(query.graph, ordering, query.rng, query.maximised)
    run, expected_s = None, math.inf
    with contextlib.suppress(TooLargeError):
        run = _junction_tree_for(trial, orders)
        expected_s = run.work / ELIMINATION_ENTRIES_PER_S
    if _try_by_target(trial, answer, expected_s):
        return
    if run is not None:
        if expected_s > min(_RISKY_SHARE * trial.budget.left_s, _RISKY_S):
            brief = trial.share(
                _FALLBACK_SHARE * min(1.0, expected_s / (trial.budget.left_s + 1e-9))
            )
            with contextlib.suppress(TooLargeError):
                _approximate(
                    replace(brief, budget=replace(brief.budget, is_limit=True)), answer, orders
                )
        with contextlib.suppress(TooLargeError):
            if not answer.exact:
                junction_tree.eliminate(run, trial.budget, answer)
            return
    del run  # Its tables make room for the approximation's.
    if not _try_by_target(query.within(DEFAULT_ANYTIME_S), answer, math.inf, ROUNDED_TOLERANCE):
        _approximate(query.within(DEFAULT_ANYTIME_S), answer, orders)


def exact(query: Query, answer: Answer) -> None:
    """Run the method `exact`: one junction tree, or one for each target where that does better.

    Raises:
        TooLargeError: neither would fit in the memory and the time.
    """
    orders = junction_tree.orders_within_budget(
        query.graph, query.budget, query.rng, query.maximised
    )
    try:
        run = _junction_tree_for(query, orders)
    except TooLargeError:
        if not _try_by_target(query, answer, math.inf):
            raise
    else:
        if not _try_by_target(query, answer, run.work / ELIMINATION_ENTRIES_PER_S):
            junction_tree.eliminate(run, query.budget, answer)


def _graph_cuts_suffice(query: Query, answer: Answer) -> bool:
    """Try graph cuts on a MAP query, and return whether they proved it or used up its time."""
    applied = query.task == "MAP" and try_graph_cuts(query, answer)
    return applied and (answer.exact or query.budget.spent)


def _junction_tree_for(query: Query, orders: list[EliminationOrder]) -> junction_tree.JunctionTree:
    """Set up the junction tree for a query, or raise `TooLargeError` if no order fits."""
    return junction_tree.build_junction_tree(
        query.graph, orders, query.task, query.budget, query.maximised
    )


def _try_by_target(
    query: Query, answer: Answer, whole_tree_s: float, tolerance: float = EXACT_TOLERANCE
) -> bool:
    """Try one elimination for each target if the whole tree is slow, and return whether it worked.

    Half of a time limit is kept for whatever has to follow a failure. `whole_tree_s` is the
    expected time of one junction tree for all variables, and `tolerance` is how far from constant
    the log sum of a pruned variable may be.
    """
    if query.task not in ("MAR", "PR") or whole_tree_s < _BY_TARGET_S:
        return False
    budget = query.budget.share(0.5 if query.budget.is_limit else 1.0)
    share = min(1.0, _BY_TARGET_SHARE * whole_tree_s / (budget.left_s + 1e-9))
    return eliminate_by_target(replace(query, budget=budget.share(share)), answer, tolerance)


def search(query: Query, answer: Answer) -> None:
    """Run the method `search`: anytime search for MAP or marginal MAP, with an upper bound."""
    if query.task not in ("MAP", "MMAP"):
        raise InputError(f"method 'search' is for MAP and MMAP; for {query.task}, use 'minibucket'")
    if not _graph_cuts_suffice(query, answer):
        _approximate(query.within(DEFAULT_ANYTIME_S), answer, None)


def _minibucket(query: Query, answer: Answer) -> None:
    """Run the method `minibucket`, which for marginal MAP is the same as `search`."""
    (search if query.task == "MMAP" else minibucket)(query, answer)


def _approximate(query: Query, answer: Answer, orders: list[EliminationOrder] | None) -> None:
    """Answer with an anytime method: search for MAP and MMAP, and otherwise weighted mini-buckets.

    On a model so large that mini-buckets would get few iterations, belief propagation goes first.
    `orders` are elimination orders that were already found, the best first, or None to search for
    one.
    """
    if query.task == "MAP":
        portfolio.search(query, answer)
        return
    if query.task == "MMAP":
        search_marginal_map(query, answer)
        return
    graph = query.graph
    entries = (graph.table_start[1:] - graph.table_start[:-1])[graph.table_of].sum()
    work = 3.0 * entries + _WORK_PER_FACTOR * graph.factor_count
    if _set_up_s(query) > 0.2 * query.budget.left_s + 0.01:
        _propagate_until_deadline(query, answer)
        if answer.exact or _set_up_s(query) > 0.4 * query.budget.left_s:
            return
    elif (
        _ITERATIONS_WANTED * work > MINIBUCKET_WORK_PER_S * query.budget.left_s > 0
        and entries > 1e5
    ):
        _propagate_until_deadline(query.share(0.6), answer)
    try:
        if not answer.exact:
            minibucket(query, answer, orders)
    except TooLargeError:
        _propagate_until_deadline(query, answer)


def _set_up_s(query: Query) -> float:
    """Estimate the seconds needed for ordering and building buckets, which cannot be cut short."""
    return _SET_UP_S_PER_AXIS * (query.graph.variable_count + len(query.graph.scope_variables))


def _propagate_until_deadline(query: Query, answer: Answer) -> None:
    """Run belief propagation within the query's time, without warnings, and add trivial bounds."""
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        propagate(replace(query, budget=replace(query.budget, is_limit=True)), answer)
    if not answer.exact and answer.marginals is not None:
        _add_trivial_bounds(query.graph, answer.marginals, answer)


def _add_trivial_bounds(graph: FactorGraph, beliefs: Floats, answer: Answer) -> None:
    """Record cheap bounds on log Z in `answer`.

    The lower is the score of each variable's likeliest state under `beliefs`, and the upper takes
    each table's largest entry.
    """
    peaks = np.maximum.reduceat(graph.logs, graph.table_start[:-1])[graph.table_of]
    sums = np.logaddexp.reduceat(graph.log_unary, graph.state_start[:-1])
    rounding = 1e-12 * (np.abs(peaks).sum() + np.abs(sums).sum() + abs(graph.log_constant))
    answer.offer_upper(graph.log_constant + peaks.sum() + sums.sum() + rounding)
    answer.lower = max(answer.lower, graph.score(best_states(graph, beliefs)) - rounding)


METHODS: dict[str, Method] = {
    "auto": auto,
    "exact": exact,
    "minibucket": _minibucket,
    "search": search,
    "graph-cut": graph_cut,
    "bp": propagate,
}
