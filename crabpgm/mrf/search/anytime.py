"""The anytime method for MAP. No one search wins on every model, so several take turns.

Turns go by work that is counted, not timed, so short of the deadline a seed fixes the result.
"""

import contextlib
import math
from collections.abc import Callable, Mapping

import numpy as np

from crabpgm.mrf.method import Answer, Query
from crabpgm.mrf.search.annealing import anneal
from crabpgm.mrf.search.backtracking import satisfy
from crabpgm.mrf.search.bounding import tighten
from crabpgm.mrf.search.dual import descend, max_product
from crabpgm.mrf.search.incumbent import Incumbent, OutOfTimeError, Steps
from crabpgm.mrf.search.neighbourhoods import improve
from crabpgm.support.progress import stage

Part = Callable[[Incumbent], Steps]

PARTS: Mapping[Part, float] = {
    descend: 2.0,
    anneal: 2.0,
    max_product: 0.5,
    improve: 2.0,
    tighten: 2.0,
    satisfy: 6.0,
}
"""Each with its share of the work, for as long as it has any to do."""

_PATIENCE_WORK, _PATIENCE_PASSES = 3e9, 3000
_PROGRESS = 1e-5
"""Of the score: a gain that counts against stalling."""


def search(query: Query, answer: Answer, parts: Mapping[Part, float] = PARTS) -> None:
    """Improve the state and the upper bound until they meet, or the time is up.

    If no limit was asked for, it also ends once it has gone without a gain for as long as it took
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
