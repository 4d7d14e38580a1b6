"""Finds elimination orders, by randomised weighted min-fill and by breadth-first search.

References:
    Kask, Gelfand, Otten and Dechter, "Pushing the power of stochastic greedy ordering schemes for
        inference in graphical models", AAAI, 2011.
    Cuthill and McKee, "Reducing the bandwidth of sparse symmetric matrices", ACM National
        Conference, 1969.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from crabpgm.mrf.exact.buckets import bucket_entries, build_buckets
from crabpgm.mrf.model.graph import FactorGraph
from crabpgm.mrf.work_rates import MIN_FILL_WORK_PER_S
from crabpgm.support.arrays import Bools, Floats, Ints
from crabpgm.support.clock import now_s
from crabpgm.support.jit.decorators import lean_inline, lean_kernel

# A unit of min-fill's work takes about as long as this many entries take to eliminate both ways.
_ENTRIES_PER_WORK = 5.0
_WORK_PER_TRY = 6000
_SEARCH_SHARE = 0.4
_LONGEST_TRY_S = 2.0
_MANY_VARIABLES = 5000
_RESTARTS, _MAX_TRIES = 6, 20_000
_HOPELESS = 1e6
_UNBOUNDED = 1e300


_INITIAL_CAPACITY = 8
"""Each variable's adjacency list starts with room for this many neighbours."""
_TIE_BREAK = 1e-3
_POSTPONED = 1e300
"""The priority of a variable that must wait for the others. An eliminated one has infinity."""
_POOL_USED, _STAMP, _STALE_COUNT, _WORK = range(4)
"""The positions of the counters of an `_InducedGraph`."""
_FRESH, _STALE, _REMOVED = range(3)


class EliminationOrder(NamedTuple):
    """An elimination order and its cost."""

    variables: Ints
    entries: float
    """The total size of its buckets' products, or infinity if that is too large to count."""


def find_orders(
    graph: FactorGraph,
    rng: np.random.Generator,
    deadline_s: float,
    affordable: float = math.inf,
    *,
    last: Bools | None = None,
    uses: float = 1.0,
) -> list[EliminationOrder]:
    """Search for good elimination orders, for a time in proportion to the work that may be saved.

    Returns the best min-fill order and the best breadth-first order, if each was tried, the cheaper
    first.

    Min-fill's choices are perturbed by a noise on each variable. The search keeps the noise that
    did best, and redraws a part of it for each try, which finds far better orders than restarts do.
    It counts its work rather than time, so short of the deadline a seed fixes the result. It gives
    up early on an order that is very far from `affordable` entries.

    The variables marked in `last` go after all the others, as marginal MAP needs. An order
    that will serve several eliminations, `uses`, is worth that many times the search.
    """
    count = graph.variable_count
    by_breadth = (
        _best_breadth_first(graph, affordable * _HOPELESS, last)
        if count > _MANY_VARIABLES
        else None
    )
    if by_breadth and by_breadth.entries < 200.0 * (count + len(graph.scope_variables)):
        return [by_breadth]
    weights, best, best_noise, spent = graph.sizes.astype(np.float64), None, np.ones(count), 0.0
    for tries in range(_MAX_TRIES):
        # The first tries redraw all the noise, and later ones a small part of the best.
        share, spread = (1.0, 0.3 * bool(tries) + 0.01)
        if tries >= _RESTARTS:
            share, spread = ((0.1, 0.3), (0.1, 0.8), (0.03, 0.8))[tries % 3]
        noise, redrawn = best_noise.copy(), rng.random(count) < max(share, 3 / (count + 1))
        noise[redrawn] = np.exp(spread * rng.standard_normal(np.count_nonzero(redrawn)))
        max_work = MIN_FILL_WORK_PER_S * min(max(deadline_s - now_s(), 0.005), _LONGEST_TRY_S)
        max_entries = best.entries if best else _UNBOUNDED
        variables, entries, work = min_fill(graph, weights, noise, max_entries, max_work, last=last)
        spent += work + _WORK_PER_TRY
        if len(variables) == count:
            best, best_noise = EliminationOrder(variables, entries), noise
        if not by_breadth and not (best and best.entries < 10 * _ENTRIES_PER_WORK * spent):
            by_breadth = _best_breadth_first(graph, affordable * _HOPELESS, last)
        if not best or now_s() >= deadline_s:
            break
        # Stop once the search has cost a fair share of the elimination that it is to shorten.
        least = min(best.entries, by_breadth.entries if by_breadth else math.inf)
        if spent * _ENTRIES_PER_WORK > _SEARCH_SHARE * uses * least:
            break
        # The further min-fill is from being of use, the less likely more tries are to get it there.
        if tries * math.log(max(best.entries / min(least, affordable), 1.0)) ** 4 > 1e6 / (
            1 if least == best.entries else 2000
        ):
            break
    return sorted(filter(None, (best, by_breadth)), key=lambda order: order.entries)


def _best_breadth_first(
    graph: FactorGraph, max_entries: float, last: Bools | None
) -> EliminationOrder:
    """Return the cheaper of a breadth-first order from a peripheral variable and its reverse.

    The first suits a grid, and the second a tree. The variables marked in `last` go after all the
    others. An order with over `max_entries` table entries gets an infinite cost.
    """
    forward = breadth_first_order(
        graph, breadth_first_order(graph, np.arange(graph.variable_count))[::-1].copy()
    )
    candidates = [forward, forward[::-1].copy()]
    if last is not None:
        candidates = [order[np.argsort(last[order], kind="stable")] for order in candidates]
    best = EliminationOrder(candidates[0], math.inf)
    for variables in candidates:
        if buckets := build_buckets(
            graph, variables, max_entries=min(best.entries, max_entries, 1e30)
        ):
            best = EliminationOrder(variables, float(bucket_entries(buckets).sum()))
    return best


def breadth_first_order(graph: FactorGraph, roots: Ints) -> Ints:
    """Order all variables breadth first, starting each component at its first one in `roots`."""
    start, positions = graph.incidence
    order = np.empty(graph.variable_count, np.int64)
    scopes, seen = (graph.scope_start, graph.scope_variables), np.zeros(len(order), np.bool_)
    _breadth_first(*scopes, start, graph.axis_factor[positions], roots, seen, order)
    return order


@lean_kernel
def _breadth_first(
    scope_start: Ints,
    variables: Ints,
    incident_start: Ints,
    incident: Ints,
    roots: Ints,
    seen: Bools,
    order: Ints,
) -> None:
    """Write a breadth-first traversal of the factor graph's variables to `order`.

    Each component starts at its first variable in `roots`. `incident` lists each variable's
    factors, and `seen` must start all false.
    """
    head = tail = 0
    for start in roots:
        if not seen[start]:
            seen[start], order[tail] = True, start
            tail += 1
        while head < tail:
            for place in range(incident_start[order[head]], incident_start[order[head] + 1]):
                for position in range(
                    scope_start[incident[place]], scope_start[incident[place] + 1]
                ):
                    if not seen[variables[position]]:
                        seen[variables[position]], order[tail] = True, variables[position]
                        tail += 1
            head += 1


class _InducedGraph(NamedTuple):
    """The graph of the variables that min-fill has yet to eliminate, with each one's fill-in."""

    weights: Floats
    pool: Any
    """The neighbours of variable `v` are `pool[start[v]:start[v] + degree[v]]`."""
    start: Ints
    degree: Ints
    capacity: Ints
    """How many neighbours each variable's list can hold before it has to move within the pool."""
    fill: Floats
    """For each variable, the summed weight products of its non-adjacent pairs of neighbours."""
    neighbour_weight: Floats
    """For each variable, the sum of its neighbours' weights."""
    mark: Ints
    """A set of variables: those whose mark equals the current stamp are in it."""
    status: Ints
    stale: Ints
    """The variables whose fill-in has changed since their priority was last computed."""
    counters: Ints


class _PriorityQueue(NamedTuple):
    """A tournament tree whose root, `winners[1]`, is the variable with the least priority."""

    priority: Floats
    winners: Ints
    noise: Floats
    last: Bools


def min_fill(
    graph: FactorGraph,
    weights: Floats,
    noise: Floats,
    max_entries: float,
    max_work: float,
    bucket_limit: float = math.inf,
    cutset_loss: Floats | None = None,
    *,
    last: Bools | None = None,
) -> tuple[Ints, float, int]:
    """Order the variables greedily, always eliminating the one with the least weighted fill-in.

    Args:
        graph: the model.
        weights: a fill-in edge costs the product of the weights of its two ends.
        noise: a factor on each variable's fill-in, which randomises the order.
        max_entries: give up once the buckets so far have more entries than this in all.
        max_work: give up after about this many elementary steps.
        bucket_limit: rather than make a larger bucket, move one of its variables to a cutset. Such
            a variable stands in the order as `~variable`.
        cutset_loss: the cutset takes the variable with the most neighbours for its loss.
        last: marks the variables that may only be eliminated after all the others.

    Returns:
        The order as far as it got, the entries of its buckets, and the work done.
    """
    count = graph.variable_count
    pool_size = int(min(4.0 * count**2, max_work / 2)) + _INITIAL_CAPACITY * count
    induced = _InducedGraph(
        weights=weights,
        pool=np.empty(pool_size, np.int32),
        start=np.arange(count) * _INITIAL_CAPACITY,
        degree=np.zeros(count, np.int64),
        capacity=np.full(count, _INITIAL_CAPACITY),
        fill=np.zeros(count),
        neighbour_weight=np.zeros(count),
        mark=np.zeros(count, np.int64),
        status=np.full(count, _STALE),
        stale=np.arange(count),
        counters=np.array([_INITIAL_CAPACITY * count, 0, count, 0]),
    )
    # The unused leaves of the tournament tree name a dummy variable of infinite priority.
    leaves = 1 << count.bit_length()
    winners = np.full(2 * leaves, count)
    winners[leaves : leaves + count] = np.arange(count)
    last = np.zeros(count, np.bool_) if last is None else last
    queue = _PriorityQueue(np.full(count + 1, np.inf), winners, noise, last)
    limits = float(max_entries), int(max_work), float(bucket_limit)
    order, clique = np.empty(count, np.int64), np.empty(count, np.int64)
    scopes = graph.scope_start, graph.scope_variables, graph.sizes
    loss = noise if cutset_loss is None else cutset_loss
    done, entries = _min_fill(induced, queue, *scopes, *limits, loss, clique, order)
    return order[:done], entries, int(induced.counters[_WORK])


@lean_kernel
def _min_fill(
    graph: _InducedGraph,
    queue: _PriorityQueue,
    scope_start: Ints,
    scope_variables: Ints,
    sizes: Ints,
    max_entries: float,
    max_work: int,
    bucket_limit: float,
    cutset_loss: Floats,
    clique: Ints,
    order: Ints,
) -> tuple[int, float]:
    """Write the min-fill order to `order`, and return its length and its buckets' total entries.

    It stops early past `max_entries` or `max_work`. If a bucket would exceed `bucket_limit`
    entries, the variable with the most neighbours for its `cutset_loss` is conditioned on instead,
    and written as `~variable`. `clique` is scratch.
    """
    # Build the primal graph, in which the variables of each factor form a clique.
    for factor in range(len(scope_start) - 1):
        scope = scope_variables[scope_start[factor] : scope_start[factor + 1]]
        if graph.counters[_WORK] > max_work or not _make_clique(graph, scope, -1):
            return 0, 0.0

    total, free_turns = 0.0, len(sizes)
    for is_last in queue.last:
        free_turns -= is_last
    for turn in range(len(sizes)):
        # Take the variable with the least fill-in, and measure the bucket that it would make.
        for node in range(len(sizes) if turn == free_turns else 0):
            _mark_stale(graph, node)
        _update_priorities(graph, queue, turn < free_turns)
        chosen = queue.winners[1]
        entries = float(sizes[chosen])
        for node in graph.pool[_neighbours(graph, chosen)]:
            entries *= sizes[node]

        # If the bucket is too large, one of its variables goes to the cutset instead.
        to_cutset = entries > bucket_limit and graph.degree[chosen] > 0
        if to_cutset:
            for node in graph.pool[_neighbours(graph, chosen)]:
                if graph.degree[node] * cutset_loss[chosen] > (
                    graph.degree[chosen] * cutset_loss[node]
                ):
                    chosen = node
        else:
            total += entries
        order[turn] = ~chosen if to_cutset else chosen
        if total > max_entries or graph.counters[_WORK] > max_work:
            return turn, total

        # Remove it. Eliminating a variable first joins its neighbours, and conditioning does not.
        _mark_stale(graph, chosen)
        graph.status[chosen], queue.priority[chosen] = _REMOVED, np.inf
        members = clique[: graph.degree[chosen]]
        for place, node in enumerate(graph.pool[_neighbours(graph, chosen)]):
            members[place] = node
        if not to_cutset and not _make_clique(graph, members, chosen):
            return turn, total
        _remove_variable(graph, chosen, members, not to_cutset)
    return len(sizes), total


@lean_inline
def _neighbours(graph: _InducedGraph, node: int) -> slice:
    """Return the slice of `graph.pool` that lists a variable's neighbours."""
    return slice(graph.start[node], graph.start[node] + graph.degree[node])


@lean_inline
def _mark_stale(graph: _InducedGraph, node: int) -> None:
    """Record that a variable's priority has to be computed again before the next choice."""
    if graph.status[node] == _FRESH:
        graph.status[node], graph.stale[graph.counters[_STALE_COUNT]] = _STALE, node
        graph.counters[_STALE_COUNT] += 1


@lean_inline
def _update_priorities(graph: _InducedGraph, queue: _PriorityQueue, postpone_last: bool) -> None:
    """Recompute each stale variable's priority, and replay its path up the tournament tree.

    With `postpone_last`, the variables marked in `queue.last` rank after all the others.
    """
    priority, winners = queue.priority, queue.winners
    for node in graph.stale[: graph.counters[_STALE_COUNT]]:
        if graph.status[node] == _STALE:
            cost = (graph.fill[node] + _TIE_BREAK * graph.neighbour_weight[node]) * queue.noise[
                node
            ]
            priority[node] = _POSTPONED if postpone_last and queue.last[node] else cost
            graph.status[node] = _FRESH
        parent = (len(winners) // 2 + node) >> 1
        while parent:
            left, right = winners[2 * parent], winners[2 * parent + 1]
            winners[parent] = left if priority[left] <= priority[right] else right
            parent >>= 1
    graph.counters[_WORK] += 16 * graph.counters[_STALE_COUNT]
    graph.counters[_STALE_COUNT] = 0


@lean_inline
def _make_clique(graph: _InducedGraph, members: Ints, centre: int) -> bool:
    """Add the missing edges among `members`, and keep every variable's fill-in up to date.

    If they are the neighbours of a variable `centre`, stop once that has no fill-in left.
    Otherwise `centre` is -1. Returns False if the pool of adjacency lists is full.
    """
    weights, mark = graph.weights, graph.mark
    for place in range(len(members) - 1):
        if centre >= 0 and graph.fill[centre] < 0.5:
            break
        first = members[place]
        stamp = graph.counters[_STAMP] = graph.counters[_STAMP] + 1
        for node in graph.pool[_neighbours(graph, first)]:
            mark[node] = stamp
        graph.counters[_WORK] += graph.degree[first] + len(members)
        for second in members[place + 1 :]:
            if mark[second] == stamp:
                continue
            # The new edge is no longer fill-in for any common neighbour of its two ends.
            common_weight, edge_weight = 0.0, weights[first] * weights[second]
            for node in graph.pool[_neighbours(graph, second)]:
                if mark[node] == stamp:
                    common_weight += weights[node]
                    graph.fill[node] -= edge_weight
                    _mark_stale(graph, node)
            graph.counters[_WORK] += graph.degree[second] + 8
            mark[second] = stamp
            for node, other in ((first, second), (second, first)):
                if not _add_neighbour(graph, node, other, common_weight):
                    return False
    return True


@lean_inline
def _add_neighbour(graph: _InducedGraph, node: int, other: int, common_weight: float) -> bool:
    """Append `other` to the adjacency list of `node`, or return False if the pool is full.

    `common_weight` is the total weight of the neighbours that the two already share.
    """
    degree = graph.degree[node]
    if degree == graph.capacity[node]:
        # Move the full list to the end of the pool, with twice the room.
        used = graph.counters[_POOL_USED]
        if used + 2 * degree > len(graph.pool):
            return False
        for place, neighbour in enumerate(graph.pool[_neighbours(graph, node)]):
            graph.pool[used + place] = neighbour
        graph.start[node], graph.capacity[node] = used, 2 * degree
        graph.counters[_POOL_USED] += 2 * degree
    graph.pool[graph.start[node] + degree], graph.degree[node] = other, degree + 1
    graph.fill[node] += graph.weights[other] * (graph.neighbour_weight[node] - common_weight)
    graph.neighbour_weight[node] += graph.weights[other]
    return True


@lean_inline
def _remove_variable(graph: _InducedGraph, gone: int, members: Ints, is_clique: bool) -> None:
    """Remove the variable `gone` from the adjacency lists and fill-in of its neighbours.

    `members` lists those neighbours, and `is_clique` says that they are all adjacent already.
    """
    weights, pool = graph.weights, graph.pool
    stamp = graph.counters[_STAMP] = graph.counters[_STAMP] + 1
    if not is_clique:
        for node in members:
            graph.mark[node] = stamp
    for node in members:
        # The variable was fill-in with each neighbour of `node` that the two do not share.
        common_weight = graph.neighbour_weight[gone] - weights[node]
        if not is_clique:
            common_weight = 0.0
            for other in graph.pool[_neighbours(graph, node)]:
                common_weight += weights[other] if graph.mark[other] == stamp else 0.0
        graph.neighbour_weight[node] -= weights[gone]
        graph.fill[node] -= weights[gone] * (graph.neighbour_weight[node] - common_weight)
        # The last neighbour in the list takes its place.
        graph.degree[node] -= 1
        end = place = graph.start[node] + graph.degree[node]
        while pool[place] != gone:
            place -= 1
        pool[place] = pool[end]
        graph.counters[_WORK] += end - place
        _mark_stale(graph, node)
