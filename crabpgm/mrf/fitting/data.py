"""Holds the training data as distinct rows of state indices, each with a weight."""

import math
from collections.abc import Hashable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from crabpgm.errors import InputError
from crabpgm.mrf.evidence_table import NOT_OBSERVED, EvidenceTable
from crabpgm.mrf.model.flat import VariableIndex
from crabpgm.support.arrays import Floats, Ints

COUNT_HEADERS = ("count", "counts")


class WeightedRows(NamedTuple):
    """Rows of observations, and how many times each was seen."""

    states: Ints
    """Shape (rows, variables): the index of each observed state, or `NOT_OBSERVED`."""
    weights: Floats


def training_rows(
    names: VariableIndex, table: EvidenceTable, counts: Hashable | None
) -> WeightedRows:
    """Check a table against the model's names, and return its distinct rows with their counts.

    `counts` is the header of the column of counts, or None to look for the usual one. Rows that
    observe nothing are left out.
    """
    if counts is None:
        spare = (header for header in table.columns if names.find_by_spelling(header) is None)
        counts = next((each for each in spare if str(each).lower() in COUNT_HEADERS), None)
    elif counts not in table.columns:
        raise InputError(f"counts: {table.source} has no column {counts!r}")
    elif names.find_by_spelling(counts) is not None:
        raise InputError(f"counts: the column {counts!r} is a variable of the model")
    variables = {header: cells for header, cells in table.columns.items() if header != counts}
    states = replace(table, columns=variables).state_indices(names)
    weights = np.ones(len(states)) if counts is None else _parse_counts(table, counts)
    informative = (states != NOT_OBSERVED).any(axis=1)
    if not informative.any() or not weights[informative].any():
        raise InputError(f"{table.source} has no observation to fit the model to")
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


def _parse_counts(table: EvidenceTable, header: Hashable) -> Floats:
    """Return a column of counts, or raise `InputError` at a missing, negative or infinite one."""
    counts = np.empty(table.row_count)
    for row, cell in enumerate(table.columns[header]):
        try:
            counts[row] = float(cell)
        except (TypeError, ValueError, OverflowError):
            counts[row] = math.nan
        if not 0 <= counts[row] < 1e100:
            shown = repr(cell)[:40]
            raise InputError(
                f"{table.place(row)}: a count must be a number, 0 or more, not {shown}"
            )
    return counts
