"""An upper bound on the MAP score from ever larger mini-buckets, with annealed moment matching.

Mini-buckets capture the short loops that a bound on single factors misses. With weights that sum to
a temperature the bound is smooth, so moment matching lowers it. Cooling to zero then gives a bound
on the MAP score, and decodes a joint state that is often near it.

References:
    Ihler, Flerova, Dechter and Otten, "Join-graph based cost-shifting schemes", UAI 2012.
"""

import math

from crabpgm.mrf.exact.buckets import build_buckets
from crabpgm.mrf.exact.ordering import find_orders
from crabpgm.mrf.map_search.incumbent import Incumbent, Steps
from crabpgm.mrf.minibucket.weighted import MiniBuckets, iteration_work, memory_bytes
from crabpgm.support.clock import now_s

_FIRST_LIMIT, _GROWTH = 256.0, 16.0
_ITERATIONS, _COOLING, _FIRST_TEMPERATURE = 8, 0.6, 1.0
_WORK_PER_ENTRY = 3.0
_ORDERING_WORK = 3e7


def bound_by_minibuckets(best: Incumbent) -> Steps:
    """Tighten the upper bound on the MAP score by ever larger mini-buckets, while they fit.

    Each size also decodes a joint state, which `best` keeps if it is the best so far.
    """
    graph, budget, answer = best.graph, best.budget, best.answer
    yield 20 * best.pass_work  # The cheaper parts go first.
    if not best.affords(40 * best.pass_work):
        return
    orders = find_orders(graph, best.rng, now_s() + 0.03 * budget.left_s, _ORDERING_WORK)
    yield _ORDERING_WORK
    limit, entries = _FIRST_LIMIT, 0.0
    while buckets := build_buckets(graph, orders[0].variables, limit):
        yield 5 * best.pass_work
        limit, work = limit * _GROWTH, _WORK_PER_ENTRY * iteration_work(buckets)
        is_split = buckets.reparameterisation.max() >= 0
        too_long = not best.affords(work * (6 if is_split else 0.6))
        if too_long or memory_bytes(graph, buckets) > budget.memory_bytes / 2:
            return
        if is_split and buckets.entries.sum() < 1.5 * entries:
            continue
        minibuckets, entries = MiniBuckets(graph, buckets), buckets.entries.sum()
        if is_split:
            # Match moments while cooling, from a temperature in proportion to the gap.
            gap = answer.upper - answer.lower if answer.lower > -math.inf else graph.variable_count
            weights = minibuckets.uniform_weights * max(
                _FIRST_TEMPERATURE * gap / graph.variable_count, 1e-6
            )
            minibuckets.start(weights, best.check_deadline)
            for _ in range(_ITERATIONS):
                if not best.affords(4 * work):
                    break
                minibuckets.beliefs(best.check_deadline)
                weights = weights * _COOLING
                minibuckets.tighten(weights, 1.0, best.check_deadline)
                yield work
        # At zero temperature, the forward pass is max-product and bounds the MAP score.
        bound = minibuckets.forward(0.0, best.check_deadline)
        best.propose(minibuckets.draw(1, None)[0][0], "mini-buckets")
        answer.offer_upper(bound + minibuckets.rounding_margin())
        del minibuckets
        yield work / 4
        if not is_split:
            return
