"""Removes totals, subtotals and notes from a site list."""

import contextlib
import itertools
import math
import re
import statistics
from collections.abc import Sequence
from typing import Any

from crabpgm.errors import InputError
from crabpgm.formats.messages import counted, note, quoted, warn
from crabpgm.formats.tables.cells import is_coordinate, parse_degrees
from crabpgm.formats.tables.files import Table
from crabpgm.formats.tables.headers import Row

_TOTAL = (
    r"(grand ?|sub[ -]?)?totals?|sum|average|avg|mean|median|count|min(imum)?|max(imum)?|summe|"
    r"gesamt|insgesamt|anzahl|mittelwert|totale|totaal|totaux|somme|moyenne|suma|razem|"
    r"итого|всего|合计|合計|总计|總計|計|합계"
)
_REMARK = re.compile(
    rf"[*©(\[=_]|--|({_TOTAL}|notes?|nb|sources?|exported|generated|created|printed|prepared|"
    r"updated|last|page|end|copyright|confidential|legend|disclaimer|quelle|stand|number of|"
    r"\d+ (rows?|records?|sites?|cells?|sectors?|vehicles?))\b",
    re.IGNORECASE,
)
_MOST_TOTALS = 10
_SUBTOTAL = re.compile(r"(?i)^(sub[ -]?)?total\b|\b(sub[ -]?)?total:?$|zwischensumme|小计|小計")


def without_footer(table: Table) -> list[Row]:
    """Read a table's rows, and drop the totals and notes at its end and subtotals within it."""
    rows = list(itertools.islice(table.rows, table.layout.limit + 100))
    found = table.header.found
    kinds = [[found[n][0] for n in names] for names in table.layout.needs if {*names} <= {*found}]
    kinds = [at for at in kinds if any(_is_placed(row, at) for _, row in rows)]
    if not kinds:
        return rows
    at, end = kinds[0], len(rows)
    kinds = [kind for kind in kinds if len(kind) == len(at)]
    while not any(_is_placed(rows[end - 1][1], kind) for kind in kinds):
        end -= 1
    last = end
    # A row that is only short of its position is kept, so that its fault is told.
    for number in range(last, len(rows)):
        line, above = rows[number - 1]
        adjoins = number == end and rows[number][0] <= line + 1 + str(above).count("\\n")
        if _is_like_data(rows[number][1], rows[last - 1][1], table, at, adjoins):
            end = number + 1
    for _ in range(_MOST_TOTALS):
        if not (end == last > 1 and _is_total(rows, end - 1, table, at)):
            break
        end = last = end - 1
    if footer := rows[end:]:
        evident = all(_REMARK.match(_label(row)) for _, row in footer)
        (note if evident else warn)(
            f"{table.place(footer[0][0])}: left out a footer of {counted(len(footer), 'row')}, "
            f"from {quoted(_label(footer[0][1]))}"
        )
    return _without_subtotals(rows[:end], table, kinds)


def _without_subtotals(rows: list[Row], table: Table, axes: list[list[int]]) -> list[Row]:
    """Drop the rows that are labelled as a total or subtotal and have no position.

    `axes` lists the column indices of each kind of position, such as x and y.
    """
    kept = [
        (line, row)
        for line, row in rows
        if any(str(row[position]).strip() for at in axes for position in at)
        or not _SUBTOTAL.search(_label(row))
    ]
    if len(kept) < len(rows):
        note(f"{table.where}: left out {counted(len(rows) - len(kept), 'row')} of subtotals")
    return kept


def _label(row: Sequence[Any]) -> str:
    """Return the text of a row's first cell that is not blank."""
    return next(filter(None, (str(cell).strip() for cell in row)), "")


def _is_placed(row: Sequence[Any], at: Sequence[int]) -> bool:
    """Return whether a row's cells at the indices `at` all look like coordinates."""
    return all(is_coordinate(row[position]) for position in at)


def _shape(cell: object) -> str:
    """Return a cell's pattern of letters and digits, which is "a-0" for both LDS-101 and BFD-7."""
    return re.sub(r"\d+", "0", re.sub(r"[^\W\d_]+", "a", str(cell).strip().removesuffix(".0")))


def _is_like_data(
    row: Sequence[Any], last: Sequence[Any], table: Table, at: Sequence[int], adjoins: bool
) -> bool:
    """Return whether a trailing row with no position resembles a site more than a footer.

    `last` is the last row with a position, `at` the indices of the coordinates, and `adjoins`
    whether the row follows the data with no blank line between.
    """
    if _REMARK.match(_label(row)):
        return False
    if any(is_coordinate(row[p]) and re.search(r"\d[.,°]\d", str(row[p])) for p in at):
        return True
    found = table.header.found
    alike = any(
        _shape(row[found[name][0]]) == _shape(last[found[name][0]]) != ""
        for name in ("id", "azimuth")
        if name in found
    )
    filled = len(row) == len(last) and all(str(row[position]).strip() for position in at)
    return adjoins and (alike or filled)


def _is_total(rows: Sequence[Row], number: int, table: Table, at: Sequence[int]) -> bool:
    """Return whether the row at index `number` is a summary of the coordinates above it.

    `at` holds the column indices of the coordinates. A row that is labelled as a total but does not
    add up raises `InputError`.
    """
    line, row = rows[number]
    found = table.header.found
    label = str(row[found["id"][0]]).strip() if "id" in found else ""
    label = label or _label([cell for cell in row if not is_coordinate(cell)])
    if not re.match(rf"({_TOTAL})\b", label, re.IGNORECASE) and (label or "id" not in found):
        return False
    with contextlib.suppress(ValueError):
        data = [other for _, other in rows[:number] if not _REMARK.match(_label(other))]
        if all(_sums_up(row[p], [other[p] for other in data]) for p in at):
            return True
    if re.fullmatch(r"((grand ?)?totals?|sum|summe|gesamt):?", label, re.IGNORECASE):
        raise InputError(
            f"{table.place(line)}: {quoted(label)} looks like a row of totals, but its position "
            "is not the sum of the others; delete it, or rename the id"
        )
    return False


def _sums_up(cell: object, column: Sequence[Any]) -> bool:
    """Return whether a cell is the sum, mean, median, count, minimum or maximum of a column."""
    value = parse_degrees(cell, "lon")
    values = [parse_degrees(other, "lon") for other in column if str(other).strip()] or [0]
    decimals = len(re.sub(r"^[^.,]*.?", "", str(cell).strip()))
    summaries = [f(values) for f in (sum, statistics.fmean, statistics.median, len, min, max)] + [0]
    slack = 0.51 / 10 ** min(decimals, 9)
    return any(math.isclose(value, summary, abs_tol=slack) for summary in summaries)
