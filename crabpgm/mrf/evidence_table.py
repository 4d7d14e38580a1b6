"""Turns a table of evidence with gaps into an array of state indices."""

import warnings
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from crabpgm.errors import CrabWarning, InputError
from crabpgm.mrf.model.checks import describe, unknown_state_error, unknown_variable_error
from crabpgm.mrf.model.flat import VariableIndex
from crabpgm.support.arrays import Ints
from crabpgm.support.memory import require_memory

NOT_OBSERVED = -1

_WORDS_FOR_A_GAP = frozenset({"NA", "N/A", "#N/A", "<NA>", "NaN", "nan", "NULL"})
"""R, NumPy, spreadsheets and databases write these for a missing value."""
_READ_AS_NAN = _WORDS_FOR_A_GAP | {"None", "n/a", "null"}
"""By default, `pandas.read_csv` turns these words into NaN, even where they are states."""


@dataclass(frozen=True)
class EvidenceTable:
    """A table whose columns are variables and whose cells are state labels or gaps."""

    columns: Mapping[Any, Sequence[Any]]
    """The cells of each column, by its header."""
    row_count: int
    source: str = "the table"
    """The name of the table in messages."""
    lines: Sequence[int] | None = None
    """The line number of each row, if the table was read from a file."""
    index: Any = None
    """The pandas index of the rows, if the table was a DataFrame."""

    @classmethod
    def from_python(cls, table: Any) -> Self:
        """Convert a DataFrame, a mapping of columns, or a list of mappings.

        Raises:
            InputError: the table is none of those, a header is repeated, or columns differ in
                length.
        """
        if isinstance(table, Mapping):
            columns = {header: _cells(header, column) for header, column in table.items()}
            by_length = {len(cells): header for header, cells in columns.items()}
            if len(by_length) > 1:
                lengths = " and ".join(f"{name!r} has {count}" for count, name in by_length.items())
                raise InputError(f"the table's columns differ in length: {lengths}")
            return cls(columns, max(by_length, default=0))
        if hasattr(table, "columns"):
            for header, count in Counter(table.columns).items():
                if count > 1:
                    raise InputError(f"the table has {count} columns called {header!r}")
            columns = {header: _cells(header, table[header]) for header in table.columns}
            return cls(columns, len(table), index=getattr(table, "index", None))
        if isinstance(table, Sequence) and all(isinstance(row, Mapping) for row in table):
            headers = dict.fromkeys(header for row in table for header in row)
            return cls(
                {header: [row.get(header) for row in table] for header in headers}, len(table)
            )
        is_array = isinstance(table, np.ndarray)
        hint = "; name its columns, as in dict(zip(mrf.variables, array.T))" if is_array else ""
        raise InputError(
            "the table must be a DataFrame, a mapping from variables to columns, or a list of "
            f"mappings, not this {type(table).__name__}{hint}"
        )

    def place(self, row: int) -> str:
        """Return the phrase by which messages name a row, which is counted from 0."""
        where = f"row {row}" if self.lines is None else f"line {self.lines[row]}"
        return f"{self.source}, {where}"

    def state_indices(self, names: VariableIndex) -> Ints:
        """Return `states[row, variable]`: the index of each observed state, or `NOT_OBSERVED`.

        Headers and cells match the model's names by equality, or else by how they are spelt, since
        a CSV file has only text and pandas changes the types of what it reads.

        Raises:
            ModelError: a header is not a variable, or a cell is not one of its states.
            InputError: two columns name the same variable.

        Warns:
            CrabWarning: pandas seems to have read the name of a state as NaN.
        """
        count, width = self.row_count, len(names.variables)
        require_memory(16.0 * count * width, "the table of evidence", "give fewer rows at a time")
        states = np.full((count, width), NOT_OBSERVED)
        lookups: dict[int, _StateLookup] = {}
        for header, cells in self.columns.items():
            node = names.find_by_spelling(header)
            if node is None:
                raise unknown_variable_error(f"{self.source}, header", header, names.variables)
            variable, labels = names.variables[node], names.states[node]
            if node in lookups:
                raise InputError(f"{self.source}: has two columns for {describe([variable])}")
            lookup = lookups[node] = _StateLookup(labels)
            remaining = iter(cells)
            try:
                states[:, node] = np.fromiter(map(lookup.__getitem__, remaining), np.int64, count)
            except (KeyError, TypeError):
                row = count - 1 - sum(1 for _ in remaining)
                raise unknown_state_error(self.place(row), variable, cells[row], labels) from None
        _warn_if_states_became_nan(names, states, lookups)
        return states


def _warn_if_states_became_nan(
    names: VariableIndex, states: Ints, lookups: Mapping[int, "_StateLookup"]
) -> None:
    """Warn if pandas seems to have read a state named "None", "NA" or the like as NaN.

    The sign is a column with NaN whose variable has such a state, while no such state is observed
    in `states`. `lookups` holds each column's cell parser, by variable number.
    """
    at_risk = [
        (node, index)
        for node in lookups
        for index, label in enumerate(names.states[node])
        if label in _READ_AS_NAN
    ]
    if any((states[:, node] == index).any() for node, index in at_risk):
        return
    for node, index in at_risk:
        if lookups[node].has_nan:
            warnings.warn(
                f"{describe([names.variables[node]])} has the state {names.states[node][index]!r}, "
                "which pandas reads as NaN, and NaN counts as not observed; if the table came "
                "from a file, read it with keep_default_na=False",
                CrabWarning,
                stacklevel=5,
            )
            return


def _cells(header: object, column: Any) -> Sequence[Any]:
    """Return one column of a table as a list, or raise `InputError` if it is not a sequence."""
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
        self.has_nan = False
        """Whether any cell so far was NaN or one of pandas' other missing values."""

    def __missing__(self, cell: Any) -> int:
        try:
            is_nan = bool(cell != cell)
        except TypeError:  # pandas.NA has no truth value.
            is_nan = True
        if is_nan:
            self.has_nan = True
            return NOT_OBSERVED
        index = self[cell] = self._match_spelling(str(cell).strip())
        return index

    def _match_spelling(self, text: str) -> int:
        """Return the index of the one state spelt like `text`, or `NOT_OBSERVED` for a gap.

        Raises:
            KeyError: the text is neither.
        """
        for spell in (str, _loose_spelling):
            found = [i for i, label in enumerate(self._labels) if spell(label) == spell(text)]
            if text and len(found) == 1:
                return found[0]
            # This comes before loose spelling, so that a gap "NA" is never the state "Na".
            if not text or text in _WORDS_FOR_A_GAP:
                return NOT_OBSERVED
        raise KeyError(text)


def _loose_spelling(label: object) -> object:
    """Return a key under which "1", 1 and "1.0" agree, as do True, "TRUE" and "true"."""
    text = str(label).strip().casefold()
    try:
        return float(text)
    except ValueError:
        return text
