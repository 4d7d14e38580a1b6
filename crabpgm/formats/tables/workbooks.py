"""Reads the sheets of Excel and OpenDocument workbooks, through calamine."""

import contextlib
import io
import itertools
import os
import re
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
    """The sheet so named, or the one that has the layout's columns: its place, header and rows."""
    tables, faults = {}, []
    for name, rows in _sheets(path, sheet).items():
        where = f"{path}, sheet {quoted(name)}"
        filled = ((n, row) for n, row in enumerate(rows, 1) if any(str(c).strip() for c in row))
        readings = ((n, "", list(map(str, row))) for n, row in filled)
        try:
            header = find_header(
                where, itertools.islice(readings, HEADER_SEARCH_LINES), layout, "row"
            )
            tables[name] = where, header, enumerate(rows[header.line :], header.line + 1)
        except NoHeaderError as fault:
            faults += [fault] if rows else []
    if not tables:
        # The sheet that came nearest is the one whose fault names a column.
        faults.sort(key=lambda fault: "the header has" not in str(fault))
        raise faults[0] if faults else NoHeaderError(f"{path}: the workbook is empty")
    return tables[choose_part(str(path), list(tables), "sheet", layout.plural)]


def _sheets(path: PathLike, wanted: str | None) -> dict[str, list[list[Any]]]:
    """The rows of the wanted sheet, or of each that is not hidden."""
    import python_calamine as calamine

    data = read_bytes(path, MAX_FILE_BYTES)
    if not data.startswith(_OLD_EXCEL):
        _check_extent(path)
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
        return {n: book.get_sheet_by_name(n).to_python(skip_empty_area=False) for n in names}
    except (InputError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # A panic in Rust is no Exception.
        raise InputError(
            f"{path}: cannot read the workbook ({error}); export the sheet as CSV"
        ) from None


def _check_extent(path: PathLike) -> None:
    """calamine makes room for every cell up to the farthest one that is filled."""
    for member in members(path):
        if re.fullmatch(r"xl/worksheets/[^/]+", member.filename):
            cells, advice = _excel_extent(read_member(path, member))
        elif member.filename == "content.xml":
            cells, advice = _open_extent(read_member(path, member)), "clear the farthest cells"
        else:
            continue
        check_count(str(path), cells, MAX_SHEET_CELLS, "cells in a sheet", advice)
        require_memory(_BYTES_PER_CELL * cells, f"{path}: reading it", advice)


def _excel_extent(sheet: bytes) -> tuple[int, str]:
    """Return how many cells an .xlsx sheet spans, and advice on making it smaller."""
    letters, rows = b"A", 0
    for cell in _FILLED_CELL.finditer(sheet):
        if (len(cell[1]), cell[1]) > (len(letters), letters):
            letters = cell[1]
        rows = max(rows, int(cell[2]))
    columns = sum((letter - 64) * 26**at for at, letter in enumerate(letters[::-1]))
    return rows * columns, f"clear the cells around {letters.decode()}{rows}"


def _open_extent(content: bytes) -> int:
    """In OpenDocument, one element may stand for any number of rows or cells."""
    row = column = rows = columns = 0
    for element in _OPEN_ELEMENT.finditer(content):
        repeated = _REPEATED.search(element[2])
        count = int(repeated[1]) if repeated else 1
        if element[1] == b"table":
            row = 0
        elif element[1] == b"table-row":
            row, column = row + count, 0
        else:
            column += count
            if b"value" in element[2]:
                rows, columns = max(rows, row), max(columns, column)
    return rows * columns
