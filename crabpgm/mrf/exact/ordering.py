"""Searches for an order of elimination, for a time in proportion to the work that it may save."""

import math
from typing import Any, NamedTuple

import numpy as np

from crabpgm.mrf.exact.buckets import bucket_entries, plan_buckets
from crabpgm.mrf.model.graph import FactorGraph
from crabpgm.support.arrays import Bools, Floats, Ints
from crabpgm.support.clock import now_s
from crabpgm.support.jit.decorators import lean_kernel

# A unit of min-fill's work takes about as long as this many entries take to eliminate both ways.
_ENTRIES_PER_WORK = 5.0
_WORK_PER_S, _WORK_PER_TRY = 2e8, 6000
_SEARCH_SHARE = 0.4
_LONGEST_TRY_S = 2.0
_MANY_VARIABLES = 5000
_FRESH_STARTS, _MOST_TRIES = 6, 20_000
_HOPELESS = 1e6
_UNBOUNDED = 1e300

_FIRST_ROOM = 8
_TIE_BREAK = 1e-3


class EliminationOrder(NamedTuple):
    variables: Ints
    entries: float
    """Of all its buckets' products. Infinite if they were too many to count."""


def find_orders(
    graph: FactorGraph, rng: np.random.Generator, deadline_s: float, affordable: float = math.inf
) -> list[EliminationOrder]:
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
            best, best_noise = EliminationOrder(variables, entries), noise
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


def _best_sweep(graph: FactorGraph, most: float) -> EliminationOrder:
    """Breadth first from a far end suits a grid, and the reverse of that a tree."""
    onward = breadth_first_order(
        graph, breadth_first_order(graph, np.arange(graph.variable_count))[::-1].copy()
    )
    best = EliminationOrder(onward, math.inf)
    for variables in (onward, onward[::-1].copy()):
        if buckets := plan_buckets(graph, variables, most=min(best.entries, most, 1e30)):
            best = EliminationOrder(variables, float(bucket_entries(buckets).sum()))
    return best


def min_fill(
    graph: FactorGraph,
    weights: Floats,
    noise: Floats,
    most: float,
    most_work: float,
    limit: float = math.inf,
    loss: Floats | None = None,
) -> tuple[Ints, float, int]:
    """Always eliminate the variable that newly joins the fewest pairs, by weight, times its noise.

    It gives up once the buckets have over `most` entries, or the work passes `most_work`.
    Rather than make a bucket of over `limit` entries, it takes one of its variables out of the
    graph: that with the most neighbours for its `loss`. Those stand in the order as `~variable`.

    Returns:
        The order as far as it got, the entries of its buckets, and the work done.
    """
    count = graph.variable_count
    order, leaves = np.empty(count, np.int64), 1 << count.bit_length()
    pool = np.empty(int(min(4.0 * count**2, most_work / 2)) + _FIRST_ROOM * count, np.int32)
    done, entries, work = _min_fill(
        graph.scope_start,
        graph.scope_variables,
        graph.sizes,
        weights,
        noise,
        float(most),
        int(most_work),
        float(limit),
        noise if loss is None else loss,
        pool,
        np.zeros((7, count), np.int64),
        np.zeros((2, count)),
        np.full(count + 1, np.inf),
        np.full(2 * leaves, count),
        order,
    )
    return order[:done], entries, work


def breadth_first_order(graph: FactorGraph, starts: Ints) -> Ints:
    """Every variable breadth first, each component from the first of `starts` that lies in it."""
    start, slots = graph.incidence
    order = np.empty(graph.variable_count, np.int64)
    scopes, seen = (graph.scope_start, graph.scope_variables), np.zeros(len(order), np.bool_)
    _sweep(*scopes, start, graph.axis_factor[slots], starts, seen, order)
    return order


@lean_kernel
def _sweep(
    scope_start: Ints,
    variables: Ints,
    incident_start: Ints,
    incident: Ints,
    starts: Ints,
    seen: Bools,
    order: Ints,
) -> None:
    head = tail = 0
    for start in starts:
        if not seen[start]:
            seen[start], order[tail] = True, start
            tail += 1
        while head < tail:
            for place in range(incident_start[order[head]], incident_start[order[head] + 1]):
                for slot in range(scope_start[incident[place]], scope_start[incident[place] + 1]):
                    if not seen[variables[slot]]:
                        seen[variables[slot]], order[tail] = True, variables[slot]
                        tail += 1
            head += 1


@lean_kernel
def _min_fill(
    scope_start: Ints,
    variables: Ints,
    sizes: Ints,
    weights: Floats,
    noise: Floats,
    most: float,
    most_work: int,
    limit: float,
    loss: Floats,
    pool: Any,
    whole: Ints,
    real: Floats,
    keys: Floats,
    winners: Ints,
    order: Ints,
) -> tuple[int, float, int]:
    """Each turn joins a clique: first each factor's, then that of each variable eliminated.

    Every variable's fill is kept up to date edge by edge, and a tournament tree holds the least.
    """
    start, degree, room, mark, clique = whole[0], whole[1], whole[2], whole[3], whole[4]
    stale, is_stale, fill, around = whole[5], whole[6], real[0], real[1]
    count, factors, leaves = len(sizes), len(scope_start) - 1, len(winners) // 2
    for node in range(count):
        start[node], room[node], winners[leaves + node] = node * _FIRST_ROOM, _FIRST_ROOM, node
        stale[node], is_stale[node] = node, 1
    used, stale_count, stamp, work, total, gone = count * _FIRST_ROOM, count, 0, 0, 0.0, -1
    is_cut = False
    for turn in range(-factors, count):
        if turn < 0:
            members = scope_start[factors + turn + 1] - scope_start[factors + turn]
            for place in range(members):
                clique[place] = variables[scope_start[factors + turn] + place]
        else:
            for place in range(stale_count):
                node = stale[place]
                if is_stale[node] > 0:
                    keys[node] = (fill[node] + _TIE_BREAK * around[node]) * noise[node]
                is_stale[node], game = 0, (leaves + node) >> 1
                while game:
                    left, right = winners[2 * game], winners[2 * game + 1]
                    winners[game] = left if keys[left] <= keys[right] else right
                    game >>= 1
            work += 16 * stale_count
            gone, entries = winners[1], float(sizes[winners[1]])
            for slot in range(start[gone], start[gone] + degree[gone]):
                entries *= sizes[pool[slot]]
            is_cut = entries > limit and degree[gone] > 0
            for slot in range(start[gone], start[gone] + degree[gone] * is_cut):
                if degree[pool[slot]] * loss[gone] > degree[gone] * loss[pool[slot]]:
                    gone = pool[slot]
            order[turn], members, keys[gone] = ~gone if is_cut else gone, degree[gone], np.inf
            stale[0], is_stale[gone], stale_count = gone, -1, 1
            for place in range(members):
                clique[place] = pool[start[gone] + place]
            total += 0.0 if is_cut else entries
        if total > most or work > most_work:
            return max(turn, 0), total, work

        for place in range(members - 1):
            if turn >= 0 and (is_cut or fill[gone] < 0.5):
                break
            first, stamp = clique[place], stamp + 1
            for slot in range(start[first], start[first] + degree[first]):
                mark[pool[slot]] = stamp
            work += degree[first] + members
            for later in range(place + 1, members):
                second, common = clique[later], 0.0
                if mark[second] == stamp:
                    continue
                for slot in range(start[second], start[second] + degree[second]):
                    node = pool[slot]
                    if mark[node] == stamp:
                        common += weights[node]
                        fill[node] -= weights[first] * weights[second]
                        if not is_stale[node]:
                            stale[stale_count], is_stale[node] = node, 1
                            stale_count += 1
                work += degree[second] + 8
                mark[second] = stamp
                for node, other in ((first, second), (second, first)):
                    if degree[node] == room[node]:
                        if used + 2 * room[node] > len(pool):
                            return max(turn, 0), total, work
                        for slot in range(degree[node]):
                            pool[used + slot] = pool[start[node] + slot]
                        start[node], room[node] = used, 2 * room[node]
                        used += room[node]
                    pool[start[node] + degree[node]] = other
                    degree[node] += 1
                    fill[node] += weights[other] * (around[node] - common)
                    around[node] += weights[other]

        stamp += 1
        for place in range(members * is_cut):
            mark[clique[place]] = stamp
        for place in range(members if turn >= 0 else 0):
            node = clique[place]
            common = 0.0 if is_cut else around[gone] - weights[node]
            for slot in range(start[node], start[node] + degree[node] * is_cut):
                common += weights[pool[slot]] if mark[pool[slot]] == stamp else 0.0
            around[node] -= weights[gone]
            fill[node] -= weights[gone] * (around[node] - common)
            degree[node] -= 1
            last = slot = start[node] + degree[node]
            while pool[slot] != gone:
                slot -= 1
            pool[slot] = pool[last]
            work += last - slot
            if not is_stale[node]:
                stale[stale_count], is_stale[node] = node, 1
                stale_count += 1
    return count, total, work
