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
from crabpgm.support.jit.hints import optimise_for_size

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
    """Yield how many edges each retry removes: one more, or if `batched` twice as many.

    `removable` is the number of edges outside a spanning forest, and so the last count.
    """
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
    alike = np.arange(len(flat.edges))
    if len(flat.tables.peaks) < len(flat.edges):
        # Edges that share a table, and have every state at both ends, are worked out once.
        whole = np.minimum.reduceat(log_unary, flat.state_start[:-1]) > -np.inf
        kinds = np.where(whole[flat.edges].all(axis=1), flat.table_of, -1 - alike)
        _, firsts, alike = np.unique(kinds, return_index=True, return_inverse=True)
    else:
        firsts = alike
    edges, table_start = flat.edges[firsts], flat.tables.start[flat.table_of[firsts]]
    variances = np.empty(len(edges))
    _fill_variances(
        edges.ravel(), flat.state_start, log_unary, table_start, flat.tables.logs, variances
    )
    return np.where(np.isnan(variances), np.inf, np.sqrt(np.maximum(variances, 0.0)))[alike]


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
    """Return the `given` significance of each edge, or raise `ModelError` if one has none.

    An edge's key may have its two ends in either order.
    """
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
    optimise_for_size()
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
def _fill_variances(
    ends: Ints, state_start: Ints, unary: Floats, table_start: Ints, logs: Floats, variances: Floats
) -> None:
    """Write the variance of each edge's log table over the allowed states, or NaN at a zero.

    Edge `e` joins the nodes `ends[2 * e]` and `ends[2 * e + 1]`. A state is allowed if its log
    `unary` is finite.
    """
    optimise_for_size()
    for edge in range(len(variances)):
        first, second, entry = ends[2 * edge], ends[2 * edge + 1], table_start[edge]
        count, origin, total, squares = 0, 0.0, 0.0, 0.0
        for row in range(state_start[first], state_start[first + 1]):
            for column in range(state_start[second], state_start[second + 1]):
                if unary[row] > -np.inf and unary[column] > -np.inf:
                    origin = origin if count else logs[entry]
                    offset = logs[entry] - origin
                    count, total, squares = count + 1, total + offset, squares + offset * offset
                entry += 1
        variances[edge] = squares / count - (total / count) * (total / count)
