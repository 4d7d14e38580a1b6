"""The method `search`: an anytime portfolio of MAP algorithms, since none wins on every model.

The algorithms take turns and share one incumbent. Turns go by work that is counted, not timed, so
short of the deadline a seed fixes the result.
"""

import contextlib
import math
from collections.abc import Callable, Mapping

import numpy as np

from crabpgm.mrf.map_search.annealing import anneal
from crabpgm.mrf.map_search.backtracking import backtrack
from crabpgm.mrf.map_search.incumbent import Incumbent, Steps
from crabpgm.mrf.map_search.large_neighbourhoods import search_neighbourhoods
from crabpgm.mrf.map_search.minibucket_bound import bound_by_minibuckets
from crabpgm.mrf.map_search.reweighted_max_product import descend_dual, max_product
from crabpgm.mrf.method import Answer, Query
from crabpgm.support.clock import OutOfTimeError
from crabpgm.support.progress import stage

SearchAlgorithm = Callable[[Incumbent], Steps]

PORTFOLIO: Mapping[SearchAlgorithm, float] = {
    descend_dual: 2.0,
    anneal: 2.0,
    max_product: 0.5,
    search_neighbourhoods: 2.0,
    bound_by_minibuckets: 2.0,
    backtrack: 6.0,
}
"""Each algorithm with its share of the work, for as long as it has any to do."""

_PATIENCE_WORK, _PATIENCE_PASSES = 3e9, 3000
_PROGRESS = 1e-5
"""The relative gain in score that counts as progress, and so postpones stopping."""


def search(
    query: Query, answer: Answer, parts: Mapping[SearchAlgorithm, float] = PORTFOLIO
) -> None:
    """Improve the joint state and the upper bound until they meet, or the time is up.

    With no time limit, the search also ends once it has gone without a gain for as long as it took
    to make the last one, and a few seconds more.

    Raises:
        NoPossibleStateError: every state is proved to have probability zero.
    """
    if not query.graph.variable_count:
        answer.offer_upper(answer.offer_states(np.empty(0, np.int64), "exact"))
        return
    best, budget = Incumbent(query, answer), query.budget
    running = {part(best): share for part, share in parts.items()}
    used = dict.fromkeys(running, 0.0)
    patience = max(_PATIENCE_WORK, _PATIENCE_PASSES * best.pass_work)
    work, gained_at, score, left_s = 0.0, 0.0, best.score, budget.left_s
    with stage("Searching", left_s) as advance, contextlib.suppress(OutOfTimeError):
        while used and not answer.exact and not budget.spent:
            # The algorithm that is furthest behind its share of the work takes the next step.
            steps = min(used, key=used.__getitem__)
            if (done := next(steps, None)) is None:
                del used[steps]
                continue
            used[steps] += done / running[steps]
            work += done
            if best.score > score + _PROGRESS * abs(score) or answer.lower == -math.inf:
                gained_at, score = work, best.score
            if not budget.is_limit and work > 2 * gained_at + patience:
                break
            before_s, left_s = left_s, budget.left_s
            low, high = answer.lower / math.log(10), answer.upper / math.log(10)
            advance(before_s - left_s, f"Searching: log10 score {low:.6g}, at most {high:.6g}")
