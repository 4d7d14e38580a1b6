"""A true lower bound on log Z: the exact sum over all joint states that agree on a cutset.

References:
    Bidyuk and Dechter, "On finding minimal w-cutset".
"""

import math

import numpy as np

from crabpgm.mrf.conditioning import condition
from crabpgm.mrf.exact.buckets import Buckets, bucket_entries, plan_buckets
from crabpgm.mrf.exact.elimination import Elimination
from crabpgm.mrf.exact.workspace import Watch
from crabpgm.mrf.model.graph import FactorGraph
from crabpgm.support.arrays import Floats, Ints

_COUNTABLE = 1e30
_CAREFUL_ROUNDS = 40
_LEAST_LOSS = 0.02
_PLANNING_WORK = 200


def cutset_bound(
    graph: FactorGraph,
    order: Ints,
    anchor: Ints,
    beliefs: Floats,
    most: float,
    memory_bytes: float,
    watch: Watch,
) -> float:
    """Fix variables as in `anchor`, a possible joint state, until the rest can be eliminated.

    Those go first that spare the most work for the least probability, going by `beliefs`. The
    rest may take `most` entries. Gives its log Z.
    """
    chosen = graph.state_start[:-1] + anchor
    loss = _LEAST_LOSS - np.log(np.maximum(beliefs[chosen], 1e-9))
    is_fixed, rounds = np.zeros(graph.variable_count, np.bool_), 0
    while True:
        allowed = np.repeat(~is_fixed, graph.sizes)
        allowed[chosen] = True
        rest = condition(graph, allowed)
        if not len(rest.free):
            return rest.graph.log_constant
        own_order = np.searchsorted(rest.free, order[np.isin(order, rest.free)])
        watch(_PLANNING_WORK * len(graph.scope_variables))
        buckets = plan_buckets(rest.graph, own_order, most=_COUNTABLE)
        if buckets is None:
            is_fixed[rest.free[_split_variables(rest.graph, own_order, most)]] = True
            continue
        excess = float(bucket_entries(buckets).sum()) / most
        if excess <= 1:
            run = Elimination(rest.graph, buckets, "PR", memory_bytes)
            if run.memory_bytes <= memory_bytes:
                return run.forward(watch)
        gain = _work_with(buckets) * (1 - 1 / buckets.sizes) / loss[rest.free]
        rounds += 1
        count = max(1, int(math.log2(max(excess, 1)) / 8)) << max(0, rounds - _CAREFUL_ROUNDS) // 2
        is_fixed[rest.free[np.argsort(-gain)[:count]]] = True


def _work_with(buckets: Buckets) -> Floats:
    """For each variable, the entries of the products that it is in."""
    entries, first = bucket_entries(buckets), buckets.message[0]
    each = np.repeat(entries, np.diff(buckets.scope_start[first:]))
    work = np.bincount(buckets.scopes[buckets.scope_start[first] :], each, len(buckets.sizes))
    total: Floats = work + np.bincount(buckets.variable, entries, len(buckets.sizes))
    return total


def _split_variables(graph: FactorGraph, order: Ints, most: float) -> Ints:
    """Those that mini-buckets would split, which is a cutset however wide the model is."""
    buckets = plan_buckets(graph, order, most / graph.variable_count)
    if buckets is None or not (buckets.shift >= 0).any():
        return order
    return buckets.variable[buckets.shift >= 0]
