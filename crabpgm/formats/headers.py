"""Finds the header of a table among its first rows, and makes records of the rows under it."""

import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

from crabpgm.errors import InputError
from crabpgm.formats.columns import Layout
from crabpgm.formats.limits import MAX_COLUMNS, check_count
from crabpgm.formats.records import Records, match_columns, misspelt, notation_of, slip_for
from crabpgm.formats.spelling import closest, shown, suggestion

WITHIN_LINES = 100
_UNITS = ("m", "metres", "meters", "s", "seconds", "deg", "degrees", "°", "db", "m/s", "count")

Row = tuple[int, list[Any]]
"""A row's cells, after the number of its line."""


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
    def of(cls, cells: list[str], layout: Layout, line: int = 0, separator: str = "") -> "Header":
        return cls(line, separator, cells, *match_columns(cells[:MAX_COLUMNS], layout))

    def check(self, where: str, layout: Layout) -> None:
        check_count(where, len(self.cells), MAX_COLUMNS, "columns", "remove some")
        for name, positions in self.found.items():
            if len(positions) > 1 and layout[name].guessed:
                raise InputError(f"{where}: there are two columns for {name!r}; rename one")
        for extra in self.extras:
            if (meant := slip_for(extra, layout, self.found)) and meant not in self.found:
                raise InputError(f"{where}: {misspelt('column', extra, meant)}")

    def lacks(self, layout: Layout) -> str:
        """The end of a message about a header that is not enough."""
        missing = [[n for n in names if n not in self.found] for names in layout.needs[:2]]
        nearest = [names[0] for names in missing if len(names) == min(map(len, missing))]
        for name in itertools.chain(*missing):
            if (header := layout[name].header) not in (None, "?"):
                return f"no column {shown(header)}; {suggestion(header, self.cells[:30])}"
        for name, extra in itertools.product(nearest, self.extras[:100]):
            if closest(extra, (name, *layout[name].aliases), 0.7):
                return f"no column {name!r}; did you mean it by {shown(extra)}?"
        return f"no column {nearest[0]!r}; the columns needed are {_needs(layout)}"

    def lists_units(self, row: Sequence[Any], layout: Layout) -> bool:
        """Whether this is a second header, of units that are the ones we read."""
        cells = (row[at[0]] for name, at in self.found.items() if layout[name].kind != "height")
        return all(str(cell).strip(" ()[]-").lower() in ("", *_UNITS) for cell in cells)


def find_header(
    where: str, readings: Iterable[tuple[int, str, list[str]]], layout: Layout, unit: str = "line"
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


def _with_upper_tier(header: Header, above: list[str], layout: Layout) -> Header:
    """In a header of two rows, a column that is not divided has its name in the upper one."""
    pairs = zip(header.cells, itertools.chain(above, itertools.repeat("")), strict=False)
    cells = [cell if cell.strip() else upper for cell, upper in pairs]
    return Header.of(cells, layout, header.line, header.separator)


def _needs(layout: Layout) -> str:
    return " or ".join(", ".join(names) for names in layout.needs[:2])


def records_under(
    header: Header,
    columns: Sequence[Sequence[Any]] | dict[int, list[Any]],
    count: int,
    layout: Layout,
    where: str,
    place: Callable[[int], str],
) -> Records:
    """Records from the columns of a table, by their positions in its header."""
    cells = {name: columns[at[0]] for name, at in header.found.items()}
    named = reversed(list(enumerate(header.cells))) if layout.loose else ()
    return Records(
        layout,
        where,
        count,
        cells,
        place,
        notation_of(cells, layout, semicolons=header.separator == ";"),
        tuple(header.extras),
        {name: header.cells[at[0]].strip() for name, at in header.found.items()},
        dict(reversed([(name.strip(), columns[at]) for at, name in named])),
    )
