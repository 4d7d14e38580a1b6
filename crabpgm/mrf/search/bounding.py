"""The dual bound on ever larger mini-buckets, which see the short loops that single factors miss.

With weights that sum to a temperature, the mini-buckets' bound is smooth, so matching their beliefs
lowers it. Cooling then leads to the bound on the best score, and to a state that is often near it.
"""

import math

from crabpgm.mrf.bounds.minibuckets import MiniBuckets, iteration_work, memory_bytes
from crabpgm.mrf.exact.buckets import plan_buckets
from crabpgm.mrf.exact.ordering import find_orders
from crabpgm.mrf.search.incumbent import Incumbent, Steps
from crabpgm.support.clock import now_s

_FIRST_LIMIT, _GROWTH = 256.0, 16.0
_ITERATIONS, _COOLING, _FIRST_TEMPERATURE = 8, 0.6, 1.0
_WORK_PER_ENTRY = 3.0
_ORDERING_WORK = 3e7


def tighten(best: Incumbent) -> Steps:
    graph, budget, answer = best.graph, best.budget, best.answer
    yield 20 * best.pass_work  # The cheaper parts go first.
    if not best.affords(40 * best.pass_work):
        return
    orders = find_orders(graph, best.rng, now_s() + 0.03 * budget.left_s, _ORDERING_WORK)
    yield _ORDERING_WORK
    limit, entries = _FIRST_LIMIT, 0.0
    while buckets := plan_buckets(graph, orders[0].variables, limit):
        yield 5 * best.pass_work
        limit, work = limit * _GROWTH, _WORK_PER_ENTRY * iteration_work(buckets)
        is_split = buckets.reparameterisation.max() >= 0
        too_long = not best.affords(work * (6 if is_split else 0.6))
        if too_long or memory_bytes(graph, buckets) > budget.memory_bytes / 2:
            return
        if is_split and buckets.entries.sum() < 1.5 * entries:
            continue
        tables, entries = MiniBuckets(graph, buckets), buckets.entries.sum()
        if is_split:
            gap = answer.upper - answer.lower if answer.lower > -math.inf else graph.variable_count
            weights = tables.shares * max(_FIRST_TEMPERATURE * gap / graph.variable_count, 1e-6)
            tables.start(weights, best.watch)
            for _ in range(_ITERATIONS):
                if not best.affords(4 * work):
                    break
                tables.beliefs(best.watch)
                weights = weights * _COOLING
                tables.tighten(weights, 1.0, best.watch)
                yield work
        bound = tables.forward(0.0, best.watch)
        best.propose(tables.draw(1, None)[0][0], "mini-buckets")
        answer.offer_upper(bound + tables.rounding())
        del tables
        yield work / 4
        if not is_split:
            return
