"""Turns a table of evidence with gaps into an array of state indices."""

from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from crabpgm.errors import InputError
from crabpgm.mrf.model.checks import describe, unknown_state_error, unknown_variable_error
from crabpgm.mrf.model.flat import VariableIndex
from crabpgm.support.arrays import Ints
from crabpgm.support.memory import require_memory

NOT_OBSERVED = -1

Columns = dict[Any, Sequence[Any]]
"""The cells of a table, by the header of their column."""

_FORMS = "a DataFrame, a mapping from variables to columns, or a list of mappings"


def table_columns(table: Any) -> Columns:
    """Return the columns of a DataFrame, of a mapping of columns, or of a list of mappings.

    Raises:
        InputError: the table is none of those, a header is repeated, or columns differ in length.
    """
    if isinstance(table, Mapping):
        columns = {header: _cells(header, column) for header, column in table.items()}
    elif hasattr(table, "columns"):
        for header, count in Counter(table.columns).items():
            if count > 1:
                raise InputError(f"the table has {count} columns called {header!r}")
        columns = {header: _cells(header, table[header]) for header in table.columns}
    elif isinstance(table, Sequence) and all(isinstance(row, Mapping) for row in table):
        headers = dict.fromkeys(header for row in table for header in row)
        columns = {header: [row.get(header) for row in table] for header in headers}
    else:
        raise InputError(f"the table must be {_FORMS}, not this {type(table).__name__}")
    by_length = {len(cells): header for header, cells in columns.items()}
    if len(by_length) > 1:
        lengths = " and ".join(f"{header!r} has {count}" for count, header in by_length.items())
        raise InputError(f"the table's columns differ in length: {lengths}")
    return columns


def evidence_states(
    names: VariableIndex,
    columns: Columns,
    place: Callable[[int], str] = "the table, row {}".format,
    row_count: int = 0,
    source: str = "the table",
) -> Ints:
    """Return `states[row, variable]`: the index of each observed state, or `NOT_OBSERVED`.

    Headers and cells match the model's names by equality, or else by how they are spelt, since a
    CSV file has only text and pandas changes the types of what it reads.

    Args:
        names: the model's variables and states.
        columns: the table.
        place: words the position of a row, counted from 0, for an error message.
        row_count: the number of rows, if the table has no columns to show it.
        source: names the table in an error message about its header.

    Raises:
        ModelError: a header is not a variable, or a cell is not one of its states.
        InputError: two columns name the same variable.
    """
    count = next(map(len, columns.values()), row_count)
    shape = count, len(names.variables)
    require_memory(16.0 * shape[0] * shape[1], "the table of evidence", "give fewer rows at a time")
    states, seen = np.full(shape, NOT_OBSERVED), set()
    for header, cells in columns.items():
        node = names.find_by_spelling(header)
        if node is None:
            raise unknown_variable_error(f"{source}, header", header, names.variables)
        if node in seen:
            raise InputError(f"{source}: has two columns for {describe([names.variables[node]])}")
        seen.add(node)
        index, remaining = _StateLookup(names.states[node]), iter(cells)
        try:
            states[:, node] = np.fromiter(map(index.__getitem__, remaining), np.int64, count)
        except (KeyError, TypeError):
            row = count - 1 - sum(1 for _ in remaining)
            variable, labels = names.variables[node], names.states[node]
            raise unknown_state_error(place(row), variable, cells[row], labels) from None
    return states


def _cells(header: object, column: Any) -> Sequence[Any]:
    """Return one column of a table as a list of Python values."""
    if isinstance(column, str | bytes | Mapping | set) or not isinstance(column, Iterable):
        raise InputError(
            f"the table's column {header!r} must be a list of states, not {column!r}; "
            "put a single row in a list"
        )
    return list(column.tolist() if hasattr(column, "tolist") else column)


class _StateLookup(dict[Any, int]):
    """Maps the cells of one column to state indices, and remembers each new spelling."""

    def __init__(self, labels: Sequence[Hashable]) -> None:
        super().__init__({label: index for index, label in enumerate(labels)})
        self.update({None: NOT_OBSERVED, "": NOT_OBSERVED})
        self._labels = labels

    def __missing__(self, cell: Any) -> int:
        try:
            if cell != cell:
                return NOT_OBSERVED
        except TypeError:  # pandas.NA has no truth value.
            return NOT_OBSERVED
        text = str(cell).strip()
        if not text:
            return NOT_OBSERVED
        for spell in (str, _loose_spelling):
            found = [i for i, label in enumerate(self._labels) if spell(label) == spell(text)]
            if len(found) == 1:
                self[cell] = found[0]
                return found[0]
        raise KeyError(cell)


def _loose_spelling(label: object) -> object:
    """Return a key under which "1", 1 and "1.0" agree, as do True, "TRUE" and "true"."""
    text = str(label).strip().casefold()
    try:
        return float(text)
    except ValueError:
        return text
