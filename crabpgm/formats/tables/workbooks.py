"""Reads the sheets of Excel and OpenDocument workbooks, through calamine."""

import contextlib
import io
import itertools
import os
import re
import zipfile
from collections.abc import Iterator
from typing import Any

from crabpgm.errors import InputError
from crabpgm.formats.archives import choose_part, members, read_member
from crabpgm.formats.limits import MAX_FILE_BYTES, MAX_SHEET_CELLS, check_count
from crabpgm.formats.messages import quoted
from crabpgm.formats.tables.headers import (
    HEADER_SEARCH_LINES,
    Header,
    NoHeaderError,
    Row,
    find_header,
)
from crabpgm.formats.tables.layouts import TableLayout
from crabpgm.support.memory import require_memory
from crabpgm.support.reading import first_bytes, read_bytes
from crabpgm.support.writing import PathLike

_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
_MAIN_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}
_FILLED_CELL = re.compile(rb'<(?:\w+:)?c [^<>]*?\br="([A-Z]{1,9})(\d{1,12})"[^<>/]*>')
_OPEN_ELEMENT = re.compile(rb"<table:(table|table-row|(?:covered-)?table-cell)([ \t\r\n/>][^<>]*)")
_REPEATED = re.compile(rb"-repeated\s*=\s*.(\d{1,18})")
_BYTES_PER_CELL = 64
_ROWS_SPANNED = re.compile(rb"number-rows-spanned\s*=\s*.(\d{1,18})")
_AS_TEXT = {
    re.compile(rb'(<(?:\w+:)?c [^<>]*?\bt=)"e"'): rb'\1"str"',
    re.compile(
        rb'<((?:\w+:)?)c (?![^<>]*\bt="str")[^<>]*?\b(r="\w+")[^<>]*>'
        rb"<\1f\b[^<>]*(?:/>|>[^<]*</\1f>)(?:<\1v ?/>|<\1v></\1v>)?</\1c>"
    ): rb'<\1c \2 t="str"><\1v>#FORMULA with no stored value</\1v></\1c>',
    re.compile(rb'(?:office:string-value=""\s+)?calcext:value-type="error"'): b"",
}
"""Rewrites, as text, the cells that calamine would give as blanks: an error in .xlsx, a formula
with no stored value in .xlsx, and an error in OpenDocument."""

_Span = tuple[tuple[int, int], tuple[int, int]]
"""The (row, column) of the first and of the last cell of a merged range."""


def is_workbook(path: PathLike) -> bool:
    """Return whether a file's contents are those of an Excel or OpenDocument workbook."""
    head = first_bytes(path) if os.path.isfile(path) else b""
    if head.startswith(b"PK"):
        with contextlib.suppress(InputError):
            return any(member.filename in _MAIN_PARTS for member in members(path))
    return head.startswith(_OLD_EXCEL)


def open_sheet(
    path: PathLike, layout: TableLayout, sheet: str | None = None
) -> tuple[str, Header, Iterator[Row]]:
    """Find the sheet named `sheet`, or else the one with the layout's columns.

    Returns its name for messages, its header, and its rows below the header.
    """
    tables, faults = {}, []
    for name, rows in _sheets(path, sheet).items():
        where = f"{path}, sheet {quoted(name)}"
        filled = ((n, row) for n, row in enumerate(rows, 1) if any(str(c).strip() for c in row))
        split_lines = ((n, "", list(map(str, row))) for n, row in filled)
        try:
            header = find_header(
                where, itertools.islice(split_lines, HEADER_SEARCH_LINES), layout, "row"
            )
            tables[name] = where, header, enumerate(rows[header.line :], header.line + 1)
        except NoHeaderError as fault:
            faults += [fault] if rows else []
    if not tables:
        # The sheet that came nearest is the one whose fault names a column.
        faults.sort(key=lambda fault: "the header has" not in str(fault))
        raise faults[0] if faults else NoHeaderError(f"{path}: the workbook is empty")
    fits = {name: layout.fit(header.found) for name, (_, header, _) in tables.items()}
    best = [name for name, fit in fits.items() if fit == max(fits.values())]
    return tables[choose_part(str(path), best, "sheet", layout.plural)]


def _sheets(path: PathLike, wanted: str | None) -> dict[str, list[list[Any]]]:
    """Return the rows of the wanted sheet, or of each visible one, with merged cells filled in."""
    import python_calamine as calamine

    data = read_bytes(path, MAX_FILE_BYTES)
    spans: list[list[_Span]] = []
    if not data.startswith(_OLD_EXCEL):
        data, spans = _prepared(path, data)
    try:
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(data))
        names = [
            sheet.name
            for sheet in book.sheets_metadata
            if sheet.typ == calamine.SheetTypeEnum.WorkSheet
            and (wanted or sheet.visible == calamine.SheetVisibleEnum.Visible)
        ]
        if wanted:
            names = [choose_part(str(path), names, "sheet", wanted=wanted)]
        sheets = {}
        for name in names:
            sheet = book.get_sheet_by_name(name)
            rows = sheets[name] = sheet.to_python(skip_empty_area=False)
            merged = spans[book.sheet_names.index(name)] if spans else sheet.merged_cell_ranges
            for (top, left), (bottom, _) in merged or ():
                for row in rows[top + 1 : bottom + 1]:
                    row[left : left + 1] = rows[top][left : left + 1]
        return sheets
    except (InputError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # A panic in Rust is no Exception.
        raise InputError(
            f"{path}: cannot read the workbook ({error}); export the sheet as CSV"
        ) from None


def _prepared(path: PathLike, data: bytes) -> tuple[bytes, list[list[_Span]]]:
    """Return a zipped workbook with its error cells as text, and OpenDocument's merged ranges.

    A sheet is refused if its farthest cell would make calamine allocate too much memory.
    """
    rewritten, spans = {}, list[list[_Span]]()
    for member in members(path):
        if re.fullmatch(r"xl/worksheets/[^/]+", member.filename):
            cells, advice = _excel_extent(xml := read_member(path, member))
        elif member.filename == "content.xml":
            cells, spans = _scan_open_document(xml := read_member(path, member))
            advice = "clear the farthest cells"
        else:
            continue
        check_count(str(path), cells, MAX_SHEET_CELLS, "cells in a sheet", advice)
        require_memory(_BYTES_PER_CELL * cells, f"{path}: reading it", advice)
        for pattern, text in _AS_TEXT.items():
            xml, changes = pattern.subn(text, xml)
            if changes:
                rewritten[member.filename] = xml
    if rewritten:
        with zipfile.ZipFile(copy := io.BytesIO(), "w") as archive:
            for member in members(path):
                content = rewritten.get(member.filename) or read_member(path, member)
                archive.writestr(zipfile.ZipInfo(member.filename), content)
        data = copy.getvalue()
    return data, spans


def _excel_extent(sheet: bytes) -> tuple[int, str]:
    """Return how many cells an .xlsx sheet spans, and advice on making it smaller."""
    letters, rows = b"A", 0
    for cell in _FILLED_CELL.finditer(sheet):
        if (len(cell[1]), cell[1]) > (len(letters), letters):
            letters = cell[1]
        rows = max(rows, int(cell[2]))
    columns = sum((letter - 64) * 26**at for at, letter in enumerate(letters[::-1]))
    return rows * columns, f"clear the cells around {letters.decode()}{rows}"


def _scan_open_document(content: bytes) -> tuple[int, list[list[_Span]]]:
    """Return how many cells an OpenDocument workbook spans, and each sheet's merged ranges."""
    spans: list[list[_Span]] = []
    row = column = rows = columns = 0
    for element in _OPEN_ELEMENT.finditer(content):
        repeated = _REPEATED.search(element[2])
        count = int(repeated[1]) if repeated else 1
        if element[1] == b"table":
            row = 0
            spans.append([])
        elif element[1] == b"table-row":
            row, column = row + count, 0
        else:
            if spans and (spanned := _ROWS_SPANNED.search(element[2])):
                spans[-1].append(((row - 1, column), (row + int(spanned[1]) - 2, column)))
            column += count
            if b"value" in element[2]:
                rows, columns = max(rows, row), max(columns, column)
    return rows * columns, spans
