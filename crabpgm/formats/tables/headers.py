"""Finds the header row of a table, and matches its cells to the columns of a layout."""

import itertools
import re
from collections.abc import Collection, Iterable, Sequence
from typing import Any, NamedTuple

from crabpgm.errors import InputError
from crabpgm.formats.keys import closest_key, normalised_key, suggest_name
from crabpgm.formats.limits import MAX_COLUMNS, check_count
from crabpgm.formats.messages import quoted
from crabpgm.formats.tables.layouts import Column, TableLayout

_COORDINATES = ("x", "y", "lat", "lon")
_UNIT = re.compile(r"[(\[].*", re.DOTALL)

HEADER_SEARCH_LINES = 100
_UNITS = ("m", "metres", "meters", "s", "seconds", "deg", "degrees", "°", "db", "m/s", "count")

Row = tuple[int, list[Any]]
"""A row's cells, after the number of its line."""


def match_columns(
    keys: Sequence[Any], layout: TableLayout
) -> tuple[dict[str, list[int]], list[Any]]:
    """For each column that is there, the positions of its keys; and the keys that are not ours."""
    letters = list(map(normalised_key, keys))
    bare = list(map(key_without_unit, keys))
    found: dict[str, list[int]] = {}
    ours: set[int] = set()

    def take(column: Column, names: list[str], spellings: list[str]) -> None:
        ours.update(at for at, name in enumerate(names) if name in spellings)
        if spellings:
            found[column.name] = [at for at, name in enumerate(names) if name == spellings[0]]

    readings = [(c, bare if c.kind == "text" and not c.header else letters) for c in layout.columns]
    for column, names in readings:
        take(column, names, [name for name in column.spellings if name in names])
    placed = {"x", "y"} <= set(found) or {"lat", "lon"} <= set(found)
    for column, names in readings:
        settled = column.name in found or (placed and column.name in _COORDINATES)
        if column.pattern and column.header is None and not settled:
            take(column, names, [name for name in names if re.fullmatch(column.pattern, name)][:1])
    return found, [key for at, key in enumerate(keys) if at not in ours]


def key_without_unit(key: object) -> str:
    """Return a header as a normalised key, without a unit in brackets at its end."""
    return normalised_key(_UNIT.sub("", str(key)))


def likely_typo_of(key: object, layout: TableLayout, found: Collection[str]) -> str | None:
    """Return the name of the column that an unknown key is probably a misspelling of, or None."""
    spare = _COORDINATES if layout.is_met_by(found) else ()
    names = (
        column.name
        for column in layout.columns
        if column.guessed and column.header is None and column.name not in spare
    )
    return closest_key(key, (name for name in names if len(normalised_key(key)) <= len(name) + 3))


def typo_message(what: str, key: object, name: str) -> str:
    """Word the error for an unknown key or column that resembles the column `name`."""
    return f"unknown {what} {quoted(key)}; did you mean {name!r}? (If it is a note, rename it.)"


class NoHeaderError(InputError):
    """No row names the columns that are needed."""


class Header(NamedTuple):
    line: int
    separator: str
    """Empty where the table is not text."""
    cells: list[str]
    found: dict[str, list[int]]
    extras: list[str]

    @classmethod
    def of(
        cls, cells: list[str], layout: TableLayout, line: int = 0, separator: str = ""
    ) -> "Header":
        return cls(line, separator, cells, *match_columns(cells[:MAX_COLUMNS], layout))

    def check(self, where: str, layout: TableLayout) -> None:
        check_count(where, len(self.cells), MAX_COLUMNS, "columns", "remove some")
        for name, positions in self.found.items():
            if len(positions) > 1 and layout[name].guessed:
                raise InputError(f"{where}: there are two columns for {name!r}; rename one")
        for extra in self.extras:
            if (meant := likely_typo_of(extra, layout, self.found)) and meant not in self.found:
                raise InputError(f"{where}: {typo_message('column', extra, meant)}")

    def lacks(self, layout: TableLayout) -> str:
        """The end of a message about a header that is not enough."""
        missing = [[n for n in names if n not in self.found] for names in layout.needs[:2]]
        nearest = [names[0] for names in missing if len(names) == min(map(len, missing))]
        for name in itertools.chain(*missing):
            if (header := layout[name].header) not in (None, "?"):
                return f"no column {quoted(header)}; {suggest_name(header, self.cells[:30])}"
        for name, extra in itertools.product(nearest, self.extras[:100]):
            if closest_key(extra, (name, *layout[name].aliases), 0.7):
                return f"no column {name!r}; did you mean it by {quoted(extra)}?"
        return f"no column {nearest[0]!r}; the columns needed are {_needs(layout)}"

    def lists_units(self, row: Sequence[Any], layout: TableLayout) -> bool:
        """Whether this is a second header, of units that are the ones we read."""
        cells = (row[at[0]] for name, at in self.found.items() if layout[name].kind != "height")
        return all(str(cell).strip(" ()[]-").lower() in ("", *_UNITS) for cell in cells)


def find_header(
    where: str,
    readings: Iterable[tuple[int, str, list[str]]],
    layout: TableLayout,
    unit: str = "line",
) -> Header:
    """The first row to name the needed columns. Above it is a title.

    `readings` gives each row's number, a separator, and its cells under that separator.
    """
    best: Header | None = None
    above: dict[str, list[str]] = {}
    for line, separator, cells in readings:
        header = Header.of(cells, layout, line, separator)
        # A title may well mention every column, so words count only if they are all columns.
        if separator == " " and any(map(str.strip, header.extras)):
            continue
        if layout.is_met_by(header.found):
            if layout.loose and "id" not in header.found:
                header = _with_upper_tier(header, above.get(separator, []), layout)
            header.check(f"{where}, {unit} {line}", layout)
            return header
        if best is None or len(header.found) > len(best.found):
            best = header
        above[separator] = cells
    needs = _needs(layout)
    if best is None:
        raise NoHeaderError(
            f"{where}: the file is empty; it needs a header with the columns {needs}"
        )
    if not best.found:
        raise NoHeaderError(f"{where}: found no header; a {unit} must name the columns {needs}")
    raise NoHeaderError(f"{where}, {unit} {best.line}: the header has {best.lacks(layout)}")


def _with_upper_tier(header: Header, above: list[str], layout: TableLayout) -> Header:
    """Fill the blank cells of a two-row header with the names in the row above."""
    pairs = zip(header.cells, itertools.chain(above, itertools.repeat("")), strict=False)
    cells = [cell if cell.strip() else upper for cell, upper in pairs]
    return Header.of(cells, layout, header.line, header.separator)


def _needs(layout: TableLayout) -> str:
    """List the required columns of a layout, for a message."""
    return " or ".join(", ".join(names) for names in layout.needs[:2])
