"""Reads tables that are in memory: DataFrames, mappings of columns, and arrays of positions."""

import itertools
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from crabpgm.errors import InputError
from crabpgm.formats.messages import quoted
from crabpgm.formats.tables.cells import is_missing
from crabpgm.formats.tables.headers import Header, match_columns
from crabpgm.formats.tables.layouts import TableLayout
from crabpgm.formats.tables.records import Records, records_from_objects, records_under


def records_from_table(table: Any, layout: TableLayout, where: str) -> Records:
    """Return the records of a table in memory, in which NaN and missing values are blank cells.

    It may be a DataFrame of pandas or Polars, an Arrow table, a structured array, a mapping of
    columns, a list of mappings, or rows of x, y and perhaps z.
    """
    if isinstance(table, list | tuple) and table and all(hasattr(row, "_asdict") for row in table):
        table = [row._asdict() for row in table]
    if isinstance(table, list | tuple) and (not table or isinstance(table[0], Mapping)):
        return records_from_objects(list(map(_without_missing, table)), layout, where)
    named = _named_columns(table, layout, where)
    lists = {at: _cells(column) for at, (_, column) in enumerate(named) if _is_column(column)}
    count = max(map(len, lists.values()), default=1)
    layout.check_count(where, count)
    for at, cells in lists.items():
        if len(cells) != count:
            longest = next(named[other][0] for other in lists if len(lists[other]) == count)
            raise InputError(
                f"{where}: the columns differ in length: {quoted(named[at][0])} has "
                f"{len(cells):,} values, and {quoted(longest)} has {count:,}"
            )
    header = Header.of([str(name) for name, _ in named], layout)
    if not layout.is_met_by(header.found):
        if not named or not count:
            return records_from_objects([], layout, where)
        raise InputError(f"{where}: the table has {header.missing_column_text(layout)}")
    header.check(where, layout)
    columns = [lists[at] if at in lists else [lone] * count for at, (_, lone) in enumerate(named)]
    return records_under(header, columns, count, layout, where, lambda row: f"{where}[{row}]")


def _without_missing(row: object) -> object:
    """Replace NaN and the missing values of pandas by None, in a row that is a mapping."""
    if isinstance(row, Mapping) and any(map(is_missing, row.values())):
        return {key: None if is_missing(cell) else cell for key, cell in row.items()}
    return row


def _check_aligned(columns: Mapping[Any, Any], where: str) -> None:
    """Raise `InputError` if columns such as pandas Series have their labels in different orders.

    pandas would pair their values by label, and NumPy by position, so the table is ambiguous.
    """
    labelled = [(n, list(c.keys())) for n, c in columns.items() if hasattr(c, "keys")]
    for (first, index), (second, other) in itertools.combinations(labelled, 2):
        if len(index) == len(other) and index != other and not set(index).isdisjoint(other):
            raise InputError(
                f"{where}: {quoted(first)} and {quoted(second)} have labels in different orders; "
                "make a DataFrame of them, or pass their values"
            )


def _named_columns(table: Any, layout: TableLayout, where: str) -> list[tuple[object, Any]]:
    """Return the (header, column) pairs of any table in memory. An array's are x, y and z."""
    if isinstance(table, Mapping):
        _check_aligned(table, where)
        return list(table.items())
    if hasattr(table, "iloc") and hasattr(table, "columns"):
        named = list(table.items())
        if [name for name, _ in named] in ([0, 1], [0, 1, 2]):
            named = list(zip("xyz", (column for _, column in named), strict=False))
        return named + _index_columns(table.index, [name for name, _ in named], layout)
    fields = getattr(getattr(table, "dtype", None), "names", None)
    names = fields or getattr(table, "column_names", None) or getattr(table, "columns", None)
    if names is not None:
        return [(name, table[name]) for name in names]
    table = table.tolist() if isinstance(table, np.ma.MaskedArray) else table
    table = list(table) if isinstance(table, Iterator) else table
    rows = np.array(table, object) if _is_column(table) else np.zeros(())
    if rows.shape == (0,):
        return []
    if rows.ndim != 2 or not (rows.shape[1] in (2, 3) or layout.overrides.columns):
        given = f"an array of shape {rows.shape}" if rows.ndim else quoted(table)
        raise InputError(
            f"{where}: must be a DataFrame, a mapping of columns, or an array of shape (n, 2), "
            f"not {given}"
        )
    return list(zip(itertools.chain("xyz", itertools.count(4)), rows.T, strict=False))


def _index_columns(
    index: Any, names: list[object], layout: TableLayout
) -> list[tuple[object, Any]]:
    """Return the (header, column) pairs that a DataFrame's index adds to its columns.

    A named index is a column like any other. Unnamed custom labels are the ids, if no column is.
    """
    if any(index.names):
        return [(n, index.get_level_values(n)) for n in index.names if n and n not in names]
    counted = index.tolist() == list(range(len(index)))
    if counted or index.nlevels > 1 or not index.is_unique or not layout.loose:
        return []
    return [] if "id" in match_columns(names, layout)[0] else [("id", index)]


def _is_column(value: object) -> bool:
    """Return whether a mapping's value is a column of cells, and not one value for every row."""
    lone = isinstance(value, str | bytes) or getattr(value, "ndim", 1) == 0
    return isinstance(value, Iterable) and not lone


def _cells(column: Any) -> list[Any]:
    """Convert a column of any DataFrame or array to a list, with None for missing values."""
    if isinstance(column, Mapping):  # As DataFrame.to_dict gives them.
        return _cells(list(column.values()))
    makers = (getattr(column, name, None) for name in ("to_pylist", "to_list", "tolist"))
    cells: list[Any] = next(filter(None, makers), lambda: list(column))()
    kinds = set(map(type, cells))
    if kinds <= {int, str, type(None)}:
        return cells
    if kinds <= {float, type(None)}:
        return [cell if cell == cell else None for cell in cells]
    if kinds == {bytes}:
        return [cell.decode(errors="replace") for cell in cells]
    return [None if is_missing(cell) else cell for cell in cells]
