"""Edge pruning by reverse-delete, which is the fallback when belief propagation does not converge.

References:
    Kruskal, "On the shortest spanning subtree of a graph and the traveling salesman problem",
    Proceedings of the AMS 1956.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from crabpgm.errors import ModelError
from crabpgm.mrf.model.checks import as_floats, describe
from crabpgm.mrf.model.flat import Edge, FlatModel
from crabpgm.mrf.pairwise import PairwiseMRF, flat_form
from crabpgm.support.arrays import Bools, Floats, Ints
from crabpgm.support.jit.decorators import lean_inline, lean_kernel

Significance = Mapping[Any, float] | ArrayLike

_FIRST_BATCH_SHARE = 1 / 16


def removal_order(flat: FlatModel, significance: Floats) -> Ints:
    """Return the edges that reverse-delete removes, in turn, on its way to a spanning forest.

    It always takes the least significant edge whose loss disconnects nothing. Those are the edges
    that Kruskal's algorithm rejects, so one pass finds them all. Ties go to the earlier edge.
    """
    ascending = np.argsort(significance, kind="stable").astype(np.int64)
    redundant = np.zeros(len(ascending), np.bool_)
    _mark_redundant(flat.edges, ascending, np.arange(len(flat.sizes), dtype=np.int64), redundant)
    return ascending[redundant]


def removal_counts(removable: int, batched: bool) -> Iterator[int]:
    """Yield how many edges each retry removes: one more, or if `batched` twice as many."""
    count = 0
    while count < removable:
        count = max(2 * count, int(removable * _FIRST_BATCH_SHARE), 1) if batched else count + 1
        yield min(count, removable)


def default_significance(flat: FlatModel, log_unary: Floats) -> Floats:
    """Return each edge's significance: the standard deviation of its log table.

    Only the states that `log_unary` allows count. The significance is 0 for a table whose loss
    changes nothing, |J| for an Ising coupling, the same at any scale of the table, and infinite for
    a hard constraint.
    """
    spreads = np.empty(len(flat.edges))
    alike = np.arange(len(flat.edges))
    if len(flat.tables.peaks) < len(flat.edges):
        # Edges that share a table, and have every state at both ends, are worked out once.
        whole = np.minimum.reduceat(log_unary, flat.state_start[:-1]) > -np.inf
        kinds = np.where(whole[flat.edges].all(axis=1), flat.table_of, -1 - alike)
        _, firsts, alike = np.unique(kinds, return_index=True, return_inverse=True)
    else:
        firsts = alike
    edges, table_start = flat.edges[firsts], flat.tables.start[flat.table_of[firsts]]
    _fill_spreads(edges, flat.state_start, log_unary, table_start, flat.tables.logs, spreads)
    return spreads[alike]


def checked_significance(mrf: PairwiseMRF, given: Significance) -> Floats:
    """Validate a caller's significances, and return one for each edge of the flat model.

    The edges of factors on three or more variables get infinity, so that they are pruned last.
    """
    flat = flat_form(mrf)
    count = flat.own_edge_count + len(flat.folded)
    values = as_floats(
        _in_order(mrf.edges, given) if isinstance(given, Mapping) else given, "significance"
    )
    if values.shape != (count,):
        raise ModelError(f"significance has shape {values.shape}, not ({count},): one per edge")
    if np.isnan(values).any():
        edge = mrf.edges[int(np.isnan(values).argmax())]
        raise ModelError(f"significance: is NaN for {describe(edge)}")
    if flat.folded:
        values = values[np.array([edge not in flat.folded for edge in mrf.edges])]
    return np.concatenate((values, np.full(len(flat.edges) - len(values), np.inf)))


def _in_order(edges: list[Edge], given: Mapping[Any, float]) -> list[float]:
    """List the significance of each edge from a mapping, whose keys may be either way round."""
    values = []
    for edge in edges:
        value = given.get(edge, given.get(edge[::-1]))
        if value is None:
            raise ModelError(f"significance: has no value for {describe(edge)}")
        values.append(value)
    return values


@lean_kernel
def _mark_redundant(edges: Ints, ascending: Ints, parent: Ints, redundant: Bools) -> None:
    """Mark the edges that close a cycle in Kruskal's algorithm, taken from most significant down.

    `parent` is a union-find forest over the nodes, and `redundant` is aligned with `ascending`.
    """
    for place in range(len(ascending) - 1, -1, -1):
        edge = ascending[place]
        first, second = find_root(parent, edges[edge, 0]), find_root(parent, edges[edge, 1])
        redundant[place] = first == second
        parent[first] = second


@lean_inline
def find_root(parent: Ints, node: int) -> int:
    """Return a node's root in the union-find forest `parent`, halving the path to it."""
    while parent[node] != node:
        parent[node] = parent[parent[node]]
        node = parent[node]
    return node


@lean_kernel
def _fill_spreads(
    edges: Ints, state_start: Ints, unary: Floats, table_start: Ints, logs: Floats, spreads: Floats
) -> None:
    """Write to `spreads` the standard deviation of each edge's log table, over allowed states."""
    for edge in range(len(edges)):
        rows = unary[state_start[edges[edge, 0]] : state_start[edges[edge, 0] + 1]]
        columns = unary[state_start[edges[edge, 1]] : state_start[edges[edge, 1] + 1]]
        count, origin, total, squares = 0, 0.0, 0.0, 0.0
        for row in range(len(rows)):
            for column in range(len(columns)):
                if rows[row] > -np.inf and columns[column] > -np.inf:
                    value = logs[table_start[edge] + row * len(columns) + column]
                    origin = origin if count else value
                    count += 1
                    total += value - origin
                    squares += (value - origin) ** 2
        variance = squares / count - (total / count) ** 2
        spreads[edge] = np.inf if np.isnan(variance) else np.sqrt(max(variance, 0.0))
