"""Builds a flat model straight from arrays, with no Python work per variable or edge."""

import numpy as np
from numpy.typing import ArrayLike

from crabpgm.errors import ModelError
from crabpgm.mrf.model.checks import LARGEST_LOG, as_floats, check_logs, describe
from crabpgm.mrf.model.flat import FlatModel
from crabpgm.mrf.model.tables import PairwiseTables
from crabpgm.support.arrays import Bools, Floats, Ints
from crabpgm.support.memory import require_memory


def flat_from_arrays(log_unary: ArrayLike, edges: ArrayLike, log_pairwise: ArrayLike) -> FlatModel:
    """Check the arguments of `PairwiseMRF.from_arrays`, and copy them into a flat model."""
    unary = _checked_unary(log_unary)
    count, state_count = unary.shape
    edge_ends = _checked_edges(edges, count)
    edge_ends, pairwise, table_of = _merge_duplicate_edges(
        edge_ends, _checked_pairwise(log_pairwise, edge_ends, state_count), count
    )
    table_start = np.arange(len(pairwise) + 1, dtype=np.int64) * state_count**2
    return FlatModel(
        variables=range(count),
        states=[range(state_count)] * count,
        state_start=np.arange(count + 1, dtype=np.int64) * state_count,
        log_unary=unary.flatten(),
        edges=edge_ends,
        tables=PairwiseTables(table_start, pairwise.ravel(), state_count),
        table_of=table_of,
    )


def _checked_unary(log_unary: ArrayLike) -> Floats:
    """Return the unary log-potentials as floats of shape (variables, states), or raise."""
    unary = as_floats(log_unary, "log_unary")
    if unary.ndim != 2 or (len(unary) and not unary.size):
        raise ModelError(f"log_unary has shape {unary.shape}, not (variables, states)")
    if (bad := _first_invalid_row(unary)) is not None:
        check_logs([bad], unary[bad])
    return unary


def _checked_edges(edges: ArrayLike, count: int) -> Ints:
    """Return the edges as integers of shape (edges, 2), in a model of `count` variables.

    An unknown variable or a self-loop raises `ModelError`.
    """
    edge_ends = as_floats(edges, "edges")
    if not edge_ends.size:
        return np.empty((0, 2), np.int64)
    if edge_ends.ndim != 2 or edge_ends.shape[1] != 2:
        raise ModelError(f"edges has shape {edge_ends.shape}, not (edges, 2)")
    known = (edge_ends >= 0) & (edge_ends < count) & (edge_ends == np.floor(edge_ends))
    if not known.all():
        edge = np.asarray(edges)[np.argmin(known.all(axis=1))]
        raise ModelError(f"{describe(edge)}: the variables are the whole numbers 0 to {count - 1}")
    whole = edge_ends.astype(np.int64, order="C")
    loops = whole[:, 0] == whole[:, 1]
    if loops.any():
        raise ModelError(f"{describe(whole[loops][0])}: joins a variable to itself (a self-loop)")
    return whole


def _checked_pairwise(log_pairwise: ArrayLike, edge_ends: Ints, state_count: int) -> Floats:
    """Return the checked pairwise log tables: one for each edge, or a single one that all share."""
    shape = (len(edge_ends), state_count, state_count)
    if isinstance(log_pairwise, np.ndarray) and log_pairwise.shape == shape and len(edge_ends):
        log_pairwise = log_pairwise if log_pairwise.strides[0] else log_pairwise[0]  # A broadcast.
    pairwise = as_floats(log_pairwise, "log_pairwise")
    if pairwise.shape == shape[1:]:
        pairwise = pairwise[None][: len(edge_ends)]
    elif pairwise.shape != shape and (pairwise.size or len(edge_ends)):
        raise ModelError(
            f"log_pairwise has shape {pairwise.shape}, not {shape} for a table per edge, "
            f"or {shape[1:]} for one that all share"
        )
    require_memory(pairwise.nbytes, "the tables", "use fewer edges or states")
    if (bad := _first_invalid_row(pairwise)) is not None:
        check_logs(edge_ends[bad], pairwise[bad])
    return pairwise


def _first_invalid_row(logs: Floats) -> int | None:
    """Return the index of the first row that holds a NaN or too large a value, if any does."""
    if logs.max(initial=0.0) <= LARGEST_LOG:
        return None
    return int(np.argmin((logs <= LARGEST_LOG).reshape(len(logs), -1).all(axis=1)))


def _merge_duplicate_edges(
    edge_ends: Ints, pairwise: Floats, count: int
) -> tuple[Ints, Floats, Ints]:
    """Merge edges that are listed more than once, in either direction, by multiplying tables.

    `pairwise` holds a log table for each edge, or one that all share, and `count` is the number of
    variables. Returns the distinct edges, the log tables, and the index of each edge's table.
    """
    shared = len(pairwise) < len(edge_ends)
    rows, columns = edge_ends.T
    keys = np.minimum(rows, columns) * count + np.maximum(rows, columns)
    ordered = np.sort(keys)
    if not (ordered[1:] == ordered[:-1]).any():
        return (
            edge_ends,
            pairwise,
            np.zeros(len(edge_ends), np.int64) if shared else np.arange(len(edge_ends)),
        )
    _, first, group = np.unique(keys, return_index=True, return_inverse=True)
    kept = np.sort(first)
    flipped, edge_of = rows != rows[first[group]], np.searchsorted(kept, first[group])
    if shared:
        return edge_ends[kept], *_tables_for_duplicates(pairwise[0], edge_of, flipped)
    merged = np.zeros((len(kept), *pairwise.shape[1:]))
    aligned = np.where(flipped[:, None, None], pairwise.transpose(0, 2, 1), pairwise)
    np.add.at(merged, edge_of, aligned)
    return edge_ends[kept], merged, np.arange(len(kept))


def _tables_for_duplicates(table: Floats, edge_of: Ints, flipped: Bools) -> tuple[Floats, Ints]:
    """Return the tables that merged edges need when all edges share one, and each edge's index.

    An edge listed m times forwards and n times flipped gets the log table `m * table + n *
    table.T`. `edge_of` gives the merged edge of each listed one.
    """
    listed = np.zeros((edge_of.max() + 1, 2), np.int64)
    np.add.at(listed, (edge_of, flipped.astype(np.int64)), 1)
    kinds, table_of = np.unique(listed, axis=0, return_inverse=True)
    tables = [forth * table + (back * table.T if back else 0) for forth, back in kinds.tolist()]
    return np.array(tables), table_of.ravel()
