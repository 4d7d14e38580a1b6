"""Holds the training data as distinct rows of state indices, each with a weight."""

import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from crabpgm.errors import InputError
from crabpgm.mrf.evidence_table import NOT_OBSERVED, Columns, evidence_states
from crabpgm.mrf.model.flat import VariableIndex
from crabpgm.support.arrays import Floats, Ints

COUNT_HEADERS = ("count", "counts")


class WeightedRows(NamedTuple):
    """Rows of observations, and how many times each was seen."""

    states: Ints
    """Shape (rows, variables): the index of each observed state, or `NOT_OBSERVED`."""
    weights: Floats


def training_rows(
    names: VariableIndex, columns: Columns, counts: Hashable | None, place: Callable[[int], str]
) -> WeightedRows:
    """Check a table against the model's names, and return its distinct rows with their counts.

    `counts` is the header of the column of counts, or None to look for the usual one. `place`
    words a row's position for an error message. Rows that observe nothing are left out.
    """
    if counts is None:
        spare = (header for header in columns if names.find_by_spelling(header) is None)
        counts = next((each for each in spare if str(each).lower() in COUNT_HEADERS), None)
    elif counts not in columns:
        raise InputError(f"counts: the table has no column {counts!r}")
    variables = {header: cells for header, cells in columns.items() if header != counts}
    states = evidence_states(names, variables, place)
    weights = np.ones(len(states)) if counts is None else _parse_counts(columns[counts], place)
    informative = (states != NOT_OBSERVED).any(axis=1)
    if not informative.any() or not weights[informative].any():
        raise InputError("the table has no observation to fit the model to")
    kept = informative & (weights > 0)
    return merge_equal_rows(WeightedRows(states[kept], weights[kept]))


def merge_equal_rows(rows: WeightedRows) -> WeightedRows:
    """Return the distinct rows in sorted order, each with the sum of its copies' weights."""
    if not len(rows.states):
        return rows
    order = np.lexsort(rows.states.T)
    states = rows.states[order]
    firsts = np.flatnonzero(np.append(True, (states[1:] != states[:-1]).any(axis=1)))
    return WeightedRows(states[firsts], np.add.reduceat(rows.weights[order], firsts))


def _parse_counts(cells: Sequence[Any], place: Callable[[int], str]) -> Floats:
    """Return a column of counts as numbers, refusing any that is missing, negative or infinite."""
    counts = np.empty(len(cells))
    for row, cell in enumerate(cells):
        try:
            counts[row] = float(cell)
        except (TypeError, ValueError, OverflowError):
            counts[row] = math.nan
        if not 0 <= counts[row] < 1e100:
            shown = repr(cell)[:40]
            raise InputError(f"{place(row)}: a count must be a number, 0 or more, not {shown}")
    return counts
