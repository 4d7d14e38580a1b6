"""A plain min-fill elimination order for the pgmpy reference, and a check that its tables fit."""

import heapq
import itertools
import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from crabpgm.errors import TooLargeError
from crabpgm.support.memory import require_memory

LARGEST_TABLE = 2**25
TOTAL_ENTRIES = 2**28

_COPIES_OF_LARGEST = 5
_ADVICE = "use belief_propagation, or observe more variables"


class ReferencePlan(NamedTuple):
    """An order of the nodes, and the entries of all the tables that eliminating them makes."""

    order: list[int]
    entries: int


def plan_elimination(sizes: Mapping[int, int], scopes: Iterable[Iterable[int]]) -> ReferencePlan:
    """Order the nodes by min-fill, or raise `TooLargeError` if the tables would be too big.

    `sizes` maps each node to its number of states, and `scopes` lists each factor's nodes.
    """
    neighbours: dict[int, set[int]] = {node: set() for node in sizes}
    for scope in scopes:
        for first, second in itertools.permutations(scope, 2):
            neighbours[first].add(second)
    costs = {node: _cost(node, neighbours, sizes) for node in sizes}
    queue = [(cost, node) for node, cost in costs.items()]
    heapq.heapify(queue)
    order, total, largest = [], 0, 0
    while queue:
        cost, node = heapq.heappop(queue)
        if costs.get(node) != cost:
            continue
        del costs[node]
        order.append(node)
        total, largest = total + cost[1], max(largest, cost[1])
        if largest > LARGEST_TABLE or total > TOTAL_ENTRIES:
            raise TooLargeError(
                f"exact inference would not fit: it needs a table of over {LARGEST_TABLE:,} "
                f"entries, or over {TOTAL_ENTRIES:,} in all; {_ADVICE}"
            )
        joined = neighbours.pop(node)
        for other in joined:
            neighbours[other] |= joined
            neighbours[other] -= {node, other}
        for other in joined:
            costs[other] = _cost(other, neighbours, sizes)
            heapq.heappush(queue, (costs[other], other))
    require_memory(8.0 * (total + _COPIES_OF_LARGEST * largest), "exact inference", _ADVICE)
    return ReferencePlan(order, total)


def _cost(
    node: int, neighbours: dict[int, set[int]], sizes: Mapping[int, int]
) -> tuple[float, int]:
    """Return the fill-in edges that eliminating a node would add, and the entries of its table.

    `sizes` maps each node to its number of states. The fill-in is infinite if the table is too
    large.
    """
    entries = sizes[node]
    for other in neighbours[node]:
        entries *= sizes[other]
        if entries > LARGEST_TABLE:
            return math.inf, entries
    pairs = itertools.combinations(neighbours[node], 2)
    return sum(second not in neighbours[first] for first, second in pairs), entries
