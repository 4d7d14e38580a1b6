"""Exact marginals one target at a time, for a model whose whole junction tree is too large.

The ancestors of one variable of a Bayesian network often have a far smaller treewidth than the
whole network. Each elimination here runs on what `relevance.py` leaves for one target, and gives
the marginals of all the variables in that part. Leaves go first, since their parts cover the most.
"""

import numpy as np

from crabpgm.errors import TooLargeError
from crabpgm.mrf.exact import junction_tree
from crabpgm.mrf.method import Answer, Query
from crabpgm.mrf.model.graph import FactorGraph
from crabpgm.mrf.relevance import EXACT_TOLERANCE, Relevance
from crabpgm.support.arrays import Floats
from crabpgm.support.clock import now_s
from crabpgm.support.progress import stage

_ORDERING_SHARE = 0.05
"""The part of the time left within which each order is sought, so that a failure costs little."""
_WARM_UP_SHARE, _PACE_MARGIN = 0.1, 2.0
"""After this share of the time, a run gives up if it is this many times slower than it must be."""


def eliminate_by_target(query: Query, answer: Answer, tolerance: float = EXACT_TOLERANCE) -> bool:
    """Answer MAR or PR by pruning for each target in turn, and return whether that fit.

    If it did not, `answer` is as it was. With a wider `tolerance`, variables that are barren but
    for rounding are pruned too. The answer is then not exact, and its bounds allow for that.
    """
    graph = query.graph
    relevance = Relevance(graph, tolerance)
    no_targets = np.zeros(graph.variable_count, np.bool_)
    barren = relevance.prune(no_targets).barren
    is_exact = tolerance <= EXACT_TOLERANCE
    if not len(barren) or not (is_exact or relevance.log_z_error > EXACT_TOLERANCE):
        return False
    try:
        # The variables that are never barren give log Z, and their own marginals.
        core = relevance.without_barren(no_targets)
        found = _solve(core.graph, query)
        marginals = None
        if query.task == "MAR":
            marginals = np.full(len(graph.log_unary), np.nan)
            marginals[graph.state_positions(core.variables)] = found.marginals
            wanted = barren if query.is_target is None else barren[query.is_target[barren]]
            _fill_marginals(relevance, wanted.tolist(), query, marginals)
    except TooLargeError:
        return False
    answer.log_z, answer.marginals = found.lower, marginals
    if is_exact:
        answer.prove(found.lower, "exact")
    else:
        error = relevance.log_z_error + EXACT_TOLERANCE
        answer.method, answer.lower, answer.upper = (
            "by-target",
            found.lower - error,
            found.lower + error,
        )
    return True


def _fill_marginals(
    relevance: Relevance, targets: list[int], query: Query, marginals: Floats
) -> None:
    """Write the marginal of each target that is still NaN, by one elimination for each.

    `marginals` is filled in place. Each elimination runs on only the part of the model that can
    affect its target.

    Raises:
        TooLargeError: one part does not fit, or at the pace so far they would not all be in time.
    """
    graph, began_s, allowed_s = query.graph, now_s(), query.budget.left_s
    first_states = graph.state_start[targets]
    with stage("solving one target at a time", len(targets)) as advance:
        for target in targets:
            advance()
            if not np.isnan(marginals[graph.state_start[target]]):
                continue
            part, _ = relevance.split(np.arange(graph.variable_count) == target)
            found = _solve(part.graph, query)
            marginals[graph.state_positions(part.variables)] = found.marginals
            spent_s, share_done = now_s() - began_s, 1 - np.isnan(marginals[first_states]).mean()
            allowed_so_far_s = allowed_s * min(max(_WARM_UP_SHARE, _PACE_MARGIN * share_done), 1)
            if share_done < 1 and spent_s > allowed_so_far_s:
                raise TooLargeError("the targets would take too long, one at a time")


def _solve(graph: FactorGraph, query: Query) -> Answer:
    """Return the exact answer to the query's task on `graph`, a pruned part of its model.

    The search for an elimination order is brief. Raises `TooLargeError` if the part does not fit.
    """
    answer, budget = Answer(graph), query.budget
    if not graph.variable_count:
        answer.solve_empty()
        return answer
    orders = junction_tree.orders_within_budget(graph, budget.share(_ORDERING_SHARE), query.rng)
    junction_tree.eliminate(
        junction_tree.build_junction_tree(graph, orders, query.task, budget), budget, answer
    )
    return answer
