"""Reads tables from delimited text and workbooks, and writes CSV files (RFC 4180)."""

import contextlib
import csv
import io
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from crabpgm.errors import InputError, TooLargeError
from crabpgm.formats.limits import MAX_FILE_BYTES, check_count
from crabpgm.formats.messages import warn
from crabpgm.formats.tables.cells import ambiguous_decimal
from crabpgm.formats.tables.headers import HEADER_SEARCH_LINES, Header, Row, SplitLine, find_header
from crabpgm.formats.tables.layouts import TableLayout
from crabpgm.formats.tables.records import Records, records_under
from crabpgm.formats.tables.workbooks import is_workbook, open_sheet
from crabpgm.support.memory import require_memory
from crabpgm.support.reading import open_input, read_lines
from crabpgm.support.writing import PathLike, write_pieces

_SEPARATORS = ",;\t| "
_BLOCK = 2**22
_BATCH_CELLS = 2_000_000
_BYTES_HELD_PER_BYTE = 12
_NOT_A_DIGIT = bytes(set(range(256)) - set(b"0123456789\n"))
_ANY_DIGIT = bytes.maketrans(b"123456789", b"0" * 9)
_FORMULA = re.compile(r"(?!-\d+\Z)'*(?:[\t\r\n]|\s*[=+\-@＝＋－＠])")
"""Text that a spreadsheet would run, or that looks like such text with our guard on it."""


def write_table(path: PathLike, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Write a CSV file atomically. `None` is an empty cell.

    Text that a spreadsheet would take for a formula, such as `=1+1`, gets a leading apostrophe,
    which `read_table` takes off again.
    """
    write_pieces(path, _csv_text(itertools.chain([header], rows)))


def _csv_text(rows: Iterator[Sequence[object]]) -> Iterator[str]:
    """Format rows as CSV, and yield the text in pieces of 10,000 rows."""
    while batch := list(itertools.islice(rows, 10_000)):
        text = io.StringIO()
        csv.writer(text).writerows(map(_guarded, row) for row in batch)
        yield text.getvalue()


def _guarded(cell: object) -> object:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell


def _unguarded(cell: str) -> str:
    """Remove the apostrophe that was put before a cell to stop it from running as a formula."""
    return cell[1:] if cell[:1] == "'" and _FORMULA.match(cell, 1) else cell


class Table(NamedTuple):
    """A text table or a sheet whose header has been found, and whose rows are yet to be read."""

    where: str
    layout: TableLayout
    header: Header
    rows: Iterator[Row]
    """The rows that are not blank. Each is as wide as the header, unless it has too many cells."""
    unit_row: dict[str, object]
    path: PathLike

    def place(self, line: int) -> str:
        """Name a line or a row of the table, for a message."""
        return f"{self.where}, {'line' if self.header.separator else 'row'} {line}"

    def records(self, rows: Iterable[Row]) -> Records:
        """Transpose some of the table's rows into records, or raise if one has too many cells."""
        header, lines = self.header, list[int]()
        width = len(header.cells)
        kept = range(width) if self.layout.loose else [at[0] for at in header.found.values()]
        columns: dict[int, list[Any]] = {at: [] for at in kept}
        # Transposing a few rows at once is quick, and leaves the garbage collector little to visit.
        rows = iter(rows)
        while chunk := list(itertools.islice(rows, 200)):
            numbers, cells = zip(*chunk, strict=True)
            if max(map(len, cells)) > width:
                line, row = next(each for each in chunk if len(each[1]) > width)
                raise InputError(
                    f"{self.place(line)}: {len(row)} cells under a header of {width}; a value "
                    "that holds the separator, such as a decimal comma, needs quotes, or "
                    "separate with semicolons"
                )
            lines += numbers
            for at, column in enumerate(zip(*cells, strict=True)):
                if at in columns:
                    columns[at] += column
        for name, (at, *_) in header.found.items():
            if self.layout[name].kind == "id" and header.separator and "'" in "".join(columns[at]):
                columns[at] = list(map(_unguarded, columns[at]))
        records = records_under(
            header, columns, len(lines), self.layout, self.where, lambda row: self.place(lines[row])
        )
        return replace(records, unit_row=self.unit_row)

    def batches(self, size: int) -> Iterator[Records]:
        """Yield the records `size` rows at a time, or fewer if wide. The last may be empty."""
        size = min(size, _BATCH_CELLS // len(self.header.cells))
        while (records := self.records(itertools.islice(self.rows, size))).count == size:
            yield records
        yield records

    def check_size(self) -> None:
        """Raise `TooLargeError` if a text table has too many bytes or rows, before parsing it.

        Rows are estimated as the lines that hold a digit, which is far quicker than parsing them.
        """
        path, layout, header = self.path, self.layout, self.header
        if not header.separator:
            return
        size = rows = 0
        with open_input(path) as stream:
            for _ in range(header.line):
                size += len(stream.readline(_BLOCK))
            while block := stream.read(_BLOCK) + stream.readline(_BLOCK):
                size += len(block)
                check_count(str(path), size // 2**20, MAX_FILE_BYTES // 2**20, "MB", layout.advice)
                rows += block.translate(_ANY_DIGIT, _NOT_A_DIGIT).count(b"0\n")
                layout.check_count(str(path), rows)
        if layout.loose:
            require_memory(
                _BYTES_HELD_PER_BYTE * size, f"{path}: reading it", "remove some columns"
            )

    def all_records(self, rows: Iterable[Row]) -> Records:
        """Return all these rows as records, or raise `TooLargeError` past the layout's limit."""
        records = self.records(itertools.islice(rows, self.layout.limit + 1))
        self.layout.check_count(self.where, records.count)
        # Where semicolons are the custom, so is a point between thousands.
        cells = (cell for name in ("x", "y", "vehicles") for cell in records.cells.get(name, ()))
        if records.notation.semicolons and (text := ambiguous_decimal(cells)):
            warn(
                f"{records.where}: read {text!r} with a decimal point; if it means "
                f"{text.replace('.', '')}, save the table without thousands separators"
            )
        return records


def open_table(
    path: PathLike,
    layout: TableLayout,
    encoding: str | None = None,
    *,
    sheet: str | None = None,
    implied_header: str | None = None,
) -> Table:
    """Find the header of a text table or a workbook, and return the table ready to be read.

    `implied_header` is for a text table whose format is known to have no header.
    """
    if is_workbook(path):
        where, header, rows = open_sheet(path, layout, sheet)
    else:
        where, lines = str(path), read_lines(path, encoding)
        if implied_header:
            header = Header.of(implied_header.split(","), layout, 0, ",")
        else:
            copies = list(itertools.tee(lines))
            header = find_header(where, _split_every_way(copies.pop()), layout)
            lines = itertools.islice(copies.pop(), header.line, None)
        rows = _csv_rows(path, lines, header)
    rows, unit_row = _data_rows(rows, header), dict[str, object]()
    while (first := next(rows, None)) and header.lists_units(first[1], layout):
        unit_row |= zip(map(str.strip, header.cells), first[1], strict=False)
    rows = itertools.chain([first] if first else [], rows)
    return Table(where, layout, header, rows, unit_row, path)


def read_table(
    path: PathLike, layout: TableLayout, encoding: str | None = None, sheet: str | None = None
) -> Records:
    """Read a whole text table or sheet, of at most `layout.limit` rows."""
    table = open_table(path, layout, encoding, sheet=sheet)
    table.check_size()
    return table.all_records(table.rows)


def _split_every_way(lines: Iterator[str]) -> Iterator[SplitLine]:
    """Yield the first lines that are not blank, split by each possible separator in turn."""
    first_lines = enumerate(itertools.islice(lines, 100 * HEADER_SEARCH_LINES), 1)
    filled = ((number, line) for number, line in first_lines if line.strip())
    for number, line in itertools.islice(filled, HEADER_SEARCH_LINES):
        for separator in _SEPARATORS:
            with contextlib.suppress(csv.Error):
                reader = csv.reader([line], delimiter=separator, skipinitialspace=True)
                yield number, separator, next(reader)


def _csv_rows(path: PathLike, lines: Iterator[str], header: Header) -> Iterator[Row]:
    """Parse the lines under a header as CSV, and yield each row with its line number."""
    edge = f"[{header.separator.strip(' ')}\r\n]"
    padded = re.compile(f'((?:^|{edge}) *"(?:[^"]|"")*+") *(?={edge}|$)')
    tidy = (padded.sub(r"\1", line) if '" ' in line else line for line in lines)
    reader = csv.reader(tidy, delimiter=header.separator, skipinitialspace=True, strict=True)
    line = header.line + 1
    try:
        for row in reader:
            yield line, row
            line = header.line + reader.line_num + 1
    except csv.Error as error:
        if "limit" in str(error):
            raise TooLargeError(
                f"{path}, line {line}: a cell is longer than the limit of "
                f"{csv.field_size_limit():,} characters; is a quote left open?"
            ) from None
        raise InputError(
            f'{path}, line {line}: a quote (") is left open, or text follows its close'
        ) from None


def _data_rows(rows: Iterator[Row], header: Header) -> Iterator[Row]:
    """Pad rows to the header's width, and skip blank rows, comments and repeats of the header."""
    width = len(header.cells)
    join = "".join if header.separator else lambda cells: "".join(map(str, cells))
    is_text, first_header = bool(header.separator), header.cells[0]
    for line, row in rows:
        # Nearly every row of a long table is settled by its first cell.
        if is_text and len(row) == width and row[0][:1].isalnum() and row[0] != first_header:
            yield line, row
            continue
        if len(row) != width:
            if row and row[0].startswith("# "):
                continue
            if not join(row[width:]).strip():
                row = row[:width] + [""] * (width - len(row))
        text = join(row).strip(" \t\xa0\x1a")
        if text and row != header.cells and not (text[0] == "#" and text == str(row[0]).strip()):
            yield line, row
