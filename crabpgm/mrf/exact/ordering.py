"""Searches for an order of elimination, for a time in proportion to the work that it may save."""

import math
from typing import NamedTuple

import numpy as np

from crabpgm.mrf.exact.buckets import bucket_entries, plan_buckets
from crabpgm.mrf.exact.greedy import min_fill, sweep
from crabpgm.mrf.model.graph import FactorGraph
from crabpgm.support.arrays import Ints
from crabpgm.support.clock import now_s

# A unit of min-fill's work takes about as long as this many entries take to eliminate both ways.
_ENTRIES_PER_WORK = 5.0
_WORK_PER_S, _WORK_PER_TRY = 2e8, 6000
_SEARCH_SHARE = 0.4
_LONGEST_TRY_S = 2.0
_MANY_VARIABLES = 5000
_FRESH_STARTS, _MOST_TRIES = 6, 20_000
_HOPELESS = 1e6
_UNBOUNDED = 1e300


class Order(NamedTuple):
    variables: Ints
    entries: float
    """Of all its buckets' products. Infinite if they were too many to count."""


def find_orders(
    graph: FactorGraph, rng: np.random.Generator, deadline_s: float, affordable: float = math.inf
) -> list[Order]:
    """The best order by min-fill and the best sweep, if each was tried, the better first.

    Min-fill's choices are perturbed by a noise on each variable. The search keeps the noise that
    did best, and redraws a part of it for each try, which finds far better orders than fresh
    starts do. It counts its work rather than time, so short of the deadline a seed fixes the
    result. It gives up early on an order that is very far from `affordable` entries.
    """
    count = graph.variable_count
    swept = _best_sweep(graph, affordable * _HOPELESS) if count > _MANY_VARIABLES else None
    if swept and swept.entries < 200.0 * (count + len(graph.scope_variables)):
        return [swept]
    weights, best, best_noise, spent = graph.sizes.astype(np.float64), None, np.ones(count), 0.0
    for tries in range(_MOST_TRIES):
        share, spread = (1.0, 0.3 * bool(tries) + 0.01)
        if tries >= _FRESH_STARTS:
            share, spread = ((0.1, 0.3), (0.1, 0.8), (0.03, 0.8))[tries % 3]
        noise, redrawn = best_noise.copy(), rng.random(count) < max(share, 3 / (count + 1))
        noise[redrawn] = np.exp(spread * rng.standard_normal(np.count_nonzero(redrawn)))
        most_work = _WORK_PER_S * min(max(deadline_s - now_s(), 0.005), _LONGEST_TRY_S)
        most = best.entries if best else _UNBOUNDED
        variables, entries, work = min_fill(graph, weights, noise, most, most_work)
        spent += work + _WORK_PER_TRY
        if len(variables) == count:
            best, best_noise = Order(variables, entries), noise
        if not swept and not (best and best.entries < 10 * _ENTRIES_PER_WORK * spent):
            swept = _best_sweep(graph, affordable * _HOPELESS)
        if not best or now_s() >= deadline_s:
            break
        least = min(best.entries, swept.entries if swept else math.inf)
        if spent * _ENTRIES_PER_WORK > _SEARCH_SHARE * least:
            break
        # The further min-fill is from being of use, the less likely more tries are to get it there.
        if tries * math.log(max(best.entries / min(least, affordable), 1.0)) ** 4 > 1e6 / (
            1 if least == best.entries else 2000
        ):
            break
    return sorted(filter(None, (best, swept)), key=lambda order: order.entries)


def _best_sweep(graph: FactorGraph, most: float) -> Order:
    """Breadth first from a far end suits a grid, and the reverse of that a tree."""
    onward = sweep(graph, sweep(graph, np.arange(graph.variable_count))[::-1].copy())
    best = Order(onward, math.inf)
    for variables in (onward, onward[::-1].copy()):
        if buckets := plan_buckets(graph, variables, most=min(best.entries, most, 1e30)):
            best = Order(variables, float(bucket_entries(buckets).sum()))
    return best
