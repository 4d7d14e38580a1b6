"""Finds the header row of a table, and matches its cells to the columns of a layout."""

import itertools
import re
import statistics
from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from typing import Any, NamedTuple

from crabpgm.errors import InputError
from crabpgm.formats.keys import closest_key, normalised_key, suggest_name
from crabpgm.formats.limits import MAX_COLUMNS, check_count
from crabpgm.formats.messages import counted, note, quoted
from crabpgm.formats.tables.cells import has_digit, is_coordinate
from crabpgm.formats.tables.layouts import SERVICE, TableLayout
from crabpgm.formats.tables.overrides import ABSENT

_COORDINATES = ("x", "y", "lat", "lon")
HEADER_SEARCH_LINES = 100
_UNITS = ("m", "metres", "meters", "s", "seconds", "deg", "degrees", "°", "db", "m/s", "count")
_LIKE_SERVICE = re.compile(
    r"(priority|prio|(min|max|minimum|maximum|required|guaranteed|target)(bit|data)?rate"
    r"|gbr|demand)\w{0,5}"
)

Row = tuple[int, list[Any]]
"""A row's line number and its cells."""
SplitLine = tuple[int, str, list[str]]
"""A row's line number, a possible separator, and the row's cells when split by that separator."""


def match_columns(
    keys: Sequence[Any], layout: TableLayout
) -> tuple[dict[str, list[int]], list[Any]]:
    """Match headers or JSON keys to a layout's columns, by name alone.

    Returns the indices of the best-named key for each column that is present (several, if that key
    is repeated), and the keys that belong to no column.
    """
    ranked = {column.name: column.candidates(keys) for column in layout.columns}
    exact = {
        name: [at for rank, at in candidates if rank < len(layout[name].ranks)]
        for name, candidates in ranked.items()
    }
    # A pair of coordinates under its proper names beats one that only matches a pattern. A loose
    # layout keeps its degrees, against which x and y are checked.
    if exact.get("lat") and exact.get("lon"):
        ranked |= {name: [] for name in ("x", "y") if not exact.get(name)}
    elif exact.get("x") and exact.get("y") and not layout.loose:
        ranked |= {name: [] for name in ("lat", "lon") if not exact.get(name)}
    found = {
        name: [at for _, at in best if normalised_key(keys[at]) == normalised_key(keys[best[0][1]])]
        for name, best in ranked.items()
        if best
    }
    matched = set(itertools.chain(*found.values(), *exact.values()))
    return found, [key for at, key in enumerate(keys) if at not in matched]


def likely_typo_of(key: object, layout: TableLayout, found: Collection[str]) -> str | None:
    """Return the name of the column that an unknown key is probably a misspelling of, or None."""
    spare = _COORDINATES if layout.is_met_by(found) else ()
    names = (
        column.name
        for column in layout.columns
        if column.refuses_typos and column.header is None and column.name not in spare
    )
    return closest_key(key, (name for name in names if len(normalised_key(key)) <= len(name) + 3))


def typo_message(what: str, key: object, name: str) -> str:
    """Word the error for an unknown key or column that resembles the column `name`.

    `what` is the word "key" or "column".
    """
    return f"unknown {what} {quoted(key)}; did you mean {name!r}? (If it is a note, rename it.)"


def service_column_hint(header: object, also: Sequence[str] = ()) -> str | None:
    """Return advice if an unknown column looks meant as a vehicle's priority or rate, or None.

    `also` lists further headers that count, such as `weight`, which in a fleet's log is a mass.
    """
    names = [*also, *(column.name for column in SERVICE)]
    if not _LIKE_SERVICE.fullmatch(normalised_key(header)) and not closest_key(header, names, 0.85):
        return None
    return (
        f"ignored {quoted(header)}; a vehicle's priority is 'utility_weight', and the most that it "
        "can use is 'demand_mbps'"
    )


class NoHeaderError(InputError):
    """No row names the columns that are needed."""


class Header(NamedTuple):
    """A table's header row, with the results of `match_columns` on its cells."""

    line: int
    separator: str
    """The separator between cells, which is empty for a sheet or a table in memory."""
    cells: list[str]
    found: dict[str, list[int]]
    extras: list[str]

    @classmethod
    def of(
        cls, cells: list[str], layout: TableLayout, line: int = 0, separator: str = ""
    ) -> "Header":
        """Match a row's cells to the columns of a layout."""
        return cls(line, separator, cells, *match_columns(cells[:MAX_COLUMNS], layout))

    def check(self, where: str, layout: TableLayout) -> None:
        """Raise an error if the header has too many columns, or repeats or misspells one."""
        check_count(where, len(self.cells), MAX_COLUMNS, "columns", "remove some")
        for name, positions in self.found.items():
            if len(positions) > 1 and layout[name].refuses_typos:
                option = layout.overrides.option("column", str(positions[0] + 1), name)
                hint = "rename one" + f", or give {option}" * layout.loose
                raise InputError(f"{where}: there are two columns for {name!r}; {hint}")
        for extra in self.extras:
            if (meant := likely_typo_of(extra, layout, self.found)) and meant not in self.found:
                read, ignore = (
                    layout.overrides.option("column", h, meant) for h in (extra, ABSENT)
                )
                hint = f" To read it, give {read}, and to ignore it, {ignore}" * layout.loose
                raise InputError(f"{where}: {typo_message('column', extra, meant)}{hint}")

    def missing_column_text(self, layout: TableLayout) -> str:
        """Say which required column the header lacks, for the end of a message."""
        missing = [[n for n in names if n not in self.found] for names in layout.needs[:2]]
        nearest = [names[0] for names in missing if len(names) == min(map(len, missing))]
        for name in itertools.chain(*missing):
            if (header := layout[name].header) not in (None, ABSENT):
                return f"no column {quoted(header)}; {suggest_name(header, self.cells[:30])}"
        for name, extra in itertools.product(nearest, self.extras[:100]):
            if closest_key(extra, (name, *layout[name].aliases), 0.7):
                hint = f" Then give {layout.overrides.option('column', extra, name)}" * layout.loose
                return f"no column {name!r}; did you mean it by {quoted(extra)}?{hint}"
        return f"no column {nearest[0]!r}; {_required_columns_text(layout)}"

    def lists_units(self, row: Sequence[Any], layout: TableLayout) -> bool:
        """Return whether a row under the header gives the columns' units, and no data."""
        cells = {
            name: str(row[at]).strip(" ()[]-").lower()
            for name, (at, *_) in self.found.items()
            if row[at] != self.cells[at]
        }
        if any(map(has_digit, row if "position" in cells else cells.values())):
            return False
        known = ("", *_UNITS, *("ft", "feet") * layout.loose)
        numeric = (
            cell for name, cell in cells.items() if layout[name].kind not in ("height", "text")
        )
        return bool(cells.get("time")) or all(cell in known for cell in numeric)


def find_header(
    where: str, split_lines: Iterable[SplitLine], layout: TableLayout, unit: str = "line"
) -> Header:
    """Return the first row that names the layout's columns best. Rows above it are a title.

    A title may say "Location", so a header with one column for the position is the last resort.
    `unit` is the word for a row in messages.
    """
    for needed in layout.needs if layout.overrides.columns else ():
        if all(layout[name].position is not None for name in needed):
            return _header_by_position(where, split_lines, layout, needed)
    headers: list[Header] = []
    above: dict[str, list[str]] = {}
    for line, separator, cells in split_lines:
        header = Header.of(cells, layout, line, separator)
        # A title may well mention every column, so words count only if they are all columns.
        if separator == " " and any(map(str.strip, header.extras)):
            continue
        if layout.loose and layout.is_met_by(header.found) and "id" not in header.found:
            header = _with_upper_tier(header, above.get(separator, []), layout)
        headers.append(header)
        above[separator] = cells
        if all(layout.fit(header.found)):
            break
    if usable := [header for header in headers if layout.is_met_by(header.found)]:
        # A row of data may say "GPS" or "Point" too, but it also has numbers.
        worded = [header for header in usable if not any(map(is_coordinate, header.cells))]
        best = max(usable, key=lambda h: (layout.fit(h.found), h in worded, len(h.found)))
        best.check(f"{where}, {unit} {best.line}", layout)
        return best
    needs = _required_columns_text(layout)
    if not headers:
        raise NoHeaderError(f"{where}: the file is empty; {needs}")
    best = max(headers, key=lambda header: len(header.found))
    if not best.found:
        raise NoHeaderError(f"{where}: found no header; {needs}")
    raise NoHeaderError(
        f"{where}, {unit} {best.line}: the header has {best.missing_column_text(layout)}"
    )


def _header_by_position(
    where: str, split_lines: Iterable[SplitLine], layout: TableLayout, axes: list[str]
) -> Header:
    """Return the header of a table whose coordinate columns the user has given by position.

    `axes` names those columns. The data begins at the first row with coordinates in those places
    that is as wide as most such rows, or is followed by another. A row of words above it, of the
    same width, is its header. Without one, the columns are named by number.
    """
    widest = max(column.position or 0 for column in layout.columns)
    by_separator = defaultdict(list)
    for line, separator, cells in split_lines:
        tests = ((layout[name].accepts or has_digit, layout[name].position or 0) for name in axes)
        is_data = len(cells) > widest and all(accepts(cells[at]) for accepts, at in tests)
        by_separator[separator].append((line, cells, is_data))
    counts = {key: sum(is_data for *_, is_data in rows) for key, rows in by_separator.items()}
    if not any(counts.values()):
        places = " and ".join(f"{name} in column {layout[name].header}" for name in axes)
        hint = f"; for the vehicles, write zones.{axes[0]}" * (layout.overrides.prefix == "")
        raise NoHeaderError(
            f"{where}: none of the first rows has {widest + 1} columns, with {places}{hint}"
        )
    separator = max(counts, key=counts.__getitem__)
    rows = by_separator[separator]
    width = statistics.mode(len(cells) for _, cells, is_data in reversed(rows) if is_data)
    start = next(
        at
        for at, (_, cells, is_data) in enumerate(rows)
        if is_data and (len(cells) == width or any(row[2] for row in rows[at + 1 : at + 2]))
    )
    for line, cells, _ in rows[:start]:
        if len(cells) == width and all(re.search(r"[^\W\d]", cell) for cell in cells[1:]):
            return Header.of(cells, layout, line, separator)
    if start:
        note(f"{where}: skipped {counted(start, 'line')} above the data")
    width = max(len(cells) for _, cells, _ in rows[start:])
    names = [f"column {at + 1}" for at in range(min(width, MAX_COLUMNS))]
    return Header.of(names, layout, rows[start][0] - 1, separator)


def _with_upper_tier(header: Header, above: list[str], layout: TableLayout) -> Header:
    """Fill the blank cells of a two-row header with the names in the row above."""
    pairs = zip(header.cells, itertools.chain(above, itertools.repeat("")), strict=False)
    cells = [cell if cell.strip() else upper for cell, upper in pairs]
    return Header.of(cells, layout, header.line, header.separator)


def _required_columns_text(layout: TableLayout) -> str:
    """Say which columns a layout requires, and how to name them, for the end of a message."""
    text = "the columns needed are " + " or ".join(", ".join(names) for names in layout.needs[:2])
    option = layout.overrides.option("column", "HEADER", "lat")
    return text + f"; name each by its header or its position, as in {option}" * layout.loose
