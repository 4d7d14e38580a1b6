"""Holds the rows of any table or JSON list, and validates and converts them a column at a time."""

import contextlib
import itertools
import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NoReturn, TypeVar

import numpy as np

from crabpgm.errors import InputError
from crabpgm.formats.keys import key_without_unit, normalised_key
from crabpgm.formats.limits import MAX_COLUMNS, MAX_ID_LENGTH, check_count
from crabpgm.formats.messages import quoted
from crabpgm.formats.tables.cells import (
    HEMISPHERES,
    NumberFormat,
    as_id,
    is_blank,
    parse_degrees,
    parse_height,
    split_list,
)
from crabpgm.formats.tables.headers import (
    Header,
    likely_typo_of,
    match_columns,
    typo_message,
)
from crabpgm.formats.tables.layouts import Column, TableLayout
from crabpgm.formats.tables.overrides import ABSENT
from crabpgm.formats.tables.units import metres_per_unit
from crabpgm.support.arrays import Floats

Value = TypeVar("Value")


@dataclass(frozen=True)
class Records:
    """The rows of a table, stored by column, with each cell still as it was written."""

    layout: TableLayout
    where: str
    """The file, and the list within it."""
    count: int
    cells: Mapping[str, Sequence[Any]]
    place: Callable[[int], str]
    """Names the place of a row in its file, for a message."""
    notation: NumberFormat = field(default_factory=NumberFormat)
    extras: tuple[object, ...] = ()
    """The keys or headers that belong to no column of the layout."""
    headers: Mapping[str, str] = field(default_factory=dict)
    """The header or key under which each of our columns was found."""
    written: Mapping[str, Sequence[Any]] = field(default_factory=dict)
    """For a loose layout, every column under its own header, or its number if that repeats."""
    unit_row: Mapping[str, object] = field(default_factory=dict)
    """For each header, its cell in a row of units below the header, if there is one."""

    def has(self, *names: str) -> bool:
        """Return whether each of these columns has a value in at least one row."""
        return all(not all(map(is_blank, self.cells.get(name, ()))) for name in names)

    def only(self, rows: Sequence[int]) -> "Records":
        """Return the given rows, which keep their places in the file for messages."""
        cells, written = (
            {name: [column[row] for row in rows] for name, column in columns.items()}
            for columns in (self.cells, self.written)
        )
        return replace(
            self,
            count=len(rows),
            cells=cells,
            written=written,
            place=lambda row: self.place(rows[row]),
        )

    def headers_matching(self, pattern: str) -> list[str]:
        """Return the headers whose normalised keys match `pattern`, ignoring a bracketed unit."""
        return [
            header
            for header in self.written
            if any(
                re.fullmatch(pattern, letters(header))
                for letters in (normalised_key, key_without_unit)
            )
        ]

    def with_cells(self, **cells: Sequence[Any]) -> "Records":
        """Return a copy in which the named columns are added or replaced."""
        return replace(self, cells={**self.cells, **cells})

    def with_headers(self, choices: Mapping[str, str | None]) -> "Records":
        """Return a copy that reads each named column from another header, or for None, drops it."""
        chosen = {name: header for name, header in choices.items() if header is not None}
        cells = {n: c for n, c in self.cells.items() if n not in choices}
        headers = {n: h for n, h in self.headers.items() if n not in choices}
        cells |= {name: self.written[header] for name, header in chosen.items()}
        return replace(self, cells=cells, headers=headers | chosen)

    def unit_text(self, name: str) -> str:
        """Return the text that may state a column's unit: the user's word, or else its header."""
        header = self.headers.get(name, "")
        stated = f"{header} {self.unit_row.get(header, '')}".strip()
        return self.layout.overrides.unit_of(name) or stated

    def option(self, option: str, value: str = "", name: str = "") -> str:
        """Spell an option that overrides a guess about this table, as `Overrides.option` does."""
        return self.layout.overrides.option(option, value, name)

    def column(self, name: str) -> Sequence[Any]:
        """Return a column's cells, which are all None if the table lacks the column."""
        return self.cells.get(name) or [None] * self.count

    def refuse(self, row: int, fault: str) -> NoReturn:
        """Raise an `InputError` that names the place of a row, and its fault."""
        raise InputError(f"{self.place(row)}: {fault}") from None

    def ids(self, name: str = "id") -> list[str]:
        """Return a column as ids: trimmed text, in which the numbers 7 and 7.0 are both "7"."""
        cells = self.column(name)
        with contextlib.suppress(TypeError):
            names = list(map(str.strip, cells))
            short = max(map(len, names), default=0) <= MAX_ID_LENGTH
            if all(names) and short and (text := "".join(names)).isascii() and "\0" not in text:
                return names
        return self.converted(name, as_id)

    def unique_ids(self) -> tuple[str, ...]:
        """Return the column `id`, or raise `InputError` if an id occurs twice."""
        names = self.ids()
        if repeat := first_repeat(names):
            first = self.place(repeat[0]).removeprefix(self.where).lstrip(", ")
            fault = f"duplicate id {quoted(names[repeat[0]])}, first used at {first}"
            if self.layout.loose:
                fault += f"; to number the rows, give {self.option('column', ABSENT, 'id')}"
                if self.layout.plural == "zones":
                    fault += f", or if this is a trace, {self.option('column', 'HEADER', 'time')}"
            self.refuse(repeat[1], fault)
        return tuple(names)

    def numbers(self, name: str) -> Floats:
        """Return a column as finite numbers within its bounds, with its default in the blanks."""
        column, cells = self.layout[name], self.column(name)
        if name not in self.cells and column.default is not None:
            return np.full(self.count, column.default, np.float64)
        kinds = set(map(type, cells))
        plain = kinds <= {int, float} or (kinds <= {int, float, str} and self.notation.is_plain)
        if plain and not (column.kind == "height" and metres_per_unit(self.unit_text(name)) != 1):
            with contextlib.suppress(ValueError, OverflowError):
                values = np.fromiter(map(float, cells), np.float64, self.count)
                if _all_allowed(values, column):
                    return values
        return np.array(self.converted(name, lambda cell: self._number(cell, column)), np.float64)

    def pairs(self, first: str, second: str) -> Floats:
        """Return two numeric columns as an array of shape (rows, 2)."""
        return np.column_stack([self.numbers(first), self.numbers(second)])

    def number_lists(self, name: str) -> list[tuple[float, ...]]:
        """Return a column with several numbers to a cell: JSON lists, or text like `0 120 240`."""
        column = self.layout[name]

        def convert(cell: object) -> tuple[float, ...]:
            """Split one cell into numbers, each checked against the column's bounds."""
            return tuple(self._number(item, column) for item in split_list(cell))

        return self.converted(name, convert)

    def converted(self, name: str, convert: Callable[[Any], Value]) -> list[Value]:
        """Return the result of `convert` on each cell of a column.

        A `ValueError` from it becomes an `InputError` that names the row.
        """
        values: list[Value] = []
        try:
            for cell in self.column(name):
                values.append(convert(cell))
        except ValueError as error:
            self.refuse(len(values), f"{name} {error}")
        return values

    def _number(self, cell: object, column: Column) -> float:
        """Parse one cell of a numeric column, and check it against the column's bounds."""
        if is_blank(cell):
            if column.default is None:
                raise ValueError("is missing")
            return column.default
        low, high = column.bounds
        if column.name in HEMISPHERES:
            value = parse_degrees(cell, column.name)
        elif column.kind == "height":
            mark = self.notation.thousands_mark if isinstance(cell, str) else ""
            value = parse_height(cell, self.unit_text(column.name), thousands_mark=mark)
        else:
            value = self.notation.number(cell)
        if not math.isfinite(value):
            raise ValueError(f"must be a finite number, not {'NaN' if value != value else value}")
        if value < 0 == low:
            raise ValueError(f"must not be negative, and is {value:.12g}")
        if not low <= value <= high:
            raise ValueError(f"must be from {low:,.12g} to {high:,.0f}, not {value:.12g}")
        if column.kind == "whole" and not value.is_integer():
            raise ValueError(f"must be a whole number, not {value:.12g}")
        return value


def records_from_objects(
    items: object, layout: TableLayout, where: str, place: Callable[[int], str] | None = None
) -> Records:
    """Return the records of a JSON list of objects. Unknown keys are kept as extras.

    `where` names the list in messages, and `place` names a row by its index.
    """
    if not isinstance(items, list | tuple):
        raise InputError(f"{where}: must be a list, [...], not {quoted(items)}")
    layout.check_count(where, len(items))
    place = place or (lambda row: f"{where}[{row}]")
    if set(map(type, items)) - {dict}:
        for row, item in enumerate(items):
            if not isinstance(item, Mapping):
                raise InputError(f"{place(row)}: must be an object, {{...}}, not {quoted(item)}")
    keys = list(dict.fromkeys(itertools.chain.from_iterable(items)))
    check_count(where, len(keys), MAX_COLUMNS, "different keys", "remove some notes")
    found, extras = match_columns(keys, layout)
    cells = {name: _gather(items, [keys[k] for k in at], place) for name, at in found.items()}
    for key in extras:
        if (name := likely_typo_of(key, layout, found)) and not (layout.loose and name in found):
            for row, item in enumerate(items):
                if key in item and (name not in cells or cells[name][row] is None):
                    raise InputError(f"{place(row)}: {typo_message('key', key, name)}")
    notation = _number_format_of(cells, layout)
    headers = {name: str(keys[at[0]]) for name, at in found.items()}
    written = {str(key): [item.get(key) for item in items] for key in keys if layout.loose}
    return Records(
        layout, where, len(items), cells, place, notation, tuple(extras), headers, written
    )


def _number_format_of(
    cells: Mapping[str, Sequence[Any]], layout: TableLayout, *, semicolons: bool = False
) -> NumberFormat:
    """Return the number format that the numeric columns of a table share.

    `semicolons` tells whether they separate its cells, which suggests a decimal comma.
    """
    numeric = (name for name in cells if layout[name].kind in ("number", "whole", "height"))
    return NumberFormat((cells[name] for name in numeric), semicolons=semicolons)


def first_repeat(names: Sequence[str]) -> tuple[int, int] | None:
    """Return the two indices of the first name that occurs twice, or None if all are unique."""
    if len(set(names)) < len(names):
        seen: dict[str, int] = {}
        for row, name in enumerate(names):
            if seen.setdefault(name, row) != row:
                return seen[name], row
    return None


def _gather(items: Sequence[Any], keys: list[Any], place: Callable[[int], str]) -> list[Any]:
    """Collect one column from JSON objects, each of which may use any spelling in `keys`.

    An object with two of them raises an `InputError`, in which `place(i)` names object i.
    """
    cells = [item.get(keys[0]) for item in items]
    for key in keys[1:]:
        for row, item in enumerate(items):
            if key in item:
                if cells[row] is not None:
                    raise InputError(f"{place(row)}: {quoted(key)} is given twice")
                cells[row] = item[key]
    return cells


def _all_allowed(values: Floats, column: Column) -> bool:
    """Return whether all values are within a column's bounds, and whole if it needs that."""
    low, high = column.bounds
    inside = bool(((values >= low) & (values <= high)).all())
    return inside and (column.kind != "whole" or not (values % 1).any())


def records_under(
    header: Header,
    columns: Sequence[Sequence[Any]] | dict[int, list[Any]],
    count: int,
    layout: TableLayout,
    where: str,
    place: Callable[[int], str],
) -> Records:
    """Return the records of a table, given its header and its columns of cells by index.

    `where` names the table in messages, and `place` names a row by its index.
    """
    cells = {name: columns[at[0]] for name, at in header.found.items()}
    written: dict[str, Sequence[Any]] = {}
    for at, name in enumerate(header.cells if layout.loose else ()):
        is_repeat = name.strip() and name.strip() in written
        written.setdefault(f"column {at + 1}" if is_repeat else name.strip(), columns[at])
    return Records(
        layout,
        where,
        count,
        cells,
        place,
        _number_format_of(cells, layout, semicolons=header.separator == ";"),
        tuple(header.extras),
        {name: header.cells[at[0]].strip() for name, at in header.found.items()},
        written,
    )
