"""Reads CSV files as spreadsheets save them, and writes ones that a spreadsheet opens safely."""

import csv
import io
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from crabpgm.errors import InputError, TooLargeError
from crabpgm.formats.columns import Layout
from crabpgm.formats.limits import MAX_COLUMNS, MAX_FILE_BYTES, check_count
from crabpgm.formats.numerals import doubtful_point
from crabpgm.formats.records import Records, match_columns, misspelt, notation_of, slip_for
from crabpgm.formats.spelling import closest, shown, squeezed, warn
from crabpgm.support.reading import open_input, read_lines
from crabpgm.support.writing import PathLike, write_pieces

_SEPARATORS = ",;\t| "
_HEADER_WITHIN_LINES = 100
_BLOCK = 2**22
_NOT_A_DIGIT = bytes(set(range(256)) - set(b"0123456789\n"))
_ANY_DIGIT = bytes.maketrans(b"123456789", b"0" * 9)
_UNITS = ("m", "metres", "meters", "s", "seconds", "deg", "degrees", "°", "db", "m/s", "count")
_TOTALS = ("total", "totals", "grandtotal", "sum", "summe", "gesamt")
_FORMULA = re.compile(r"(?!-\d+\Z)'*(?:[\t\r\n]|\s*[=+\-@＝＋－＠])")
"""Text that a spreadsheet would run, or that looks like such text with our guard on it."""


class _Header(NamedTuple):
    line: int
    separator: str
    cells: list[str]
    found: dict[str, list[int]]
    extras: list[str]


def write_table(path: PathLike, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Write a CSV file atomically. `None` is an empty cell.

    Text that a spreadsheet would take for a formula, such as `=1+1`, gets a leading apostrophe,
    which `read_table` takes off again.
    """
    write_pieces(path, _csv_text(itertools.chain([header], rows)))


def _csv_text(rows: Iterator[Sequence[object]]) -> Iterator[str]:
    while batch := list(itertools.islice(rows, 10_000)):
        text = io.StringIO()
        csv.writer(text).writerows(map(_guarded, row) for row in batch)
        yield text.getvalue()


def _guarded(cell: object) -> object:
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell


def _unguarded(cell: str) -> str:
    return cell[1:] if cell[:1] == "'" and _FORMULA.match(cell, 1) else cell


def read_table(path: PathLike, layout: Layout, encoding: str | None = None) -> Records:
    """A whole table with an `id` column, of at most `layout.limit` rows."""
    records = next(read_batches(path, layout, layout.limit + 1, encoding, bounded=True))
    placed = "x" in records.cells or "lat" in records.cells
    if placed and records.count > 1 and squeezed(last := records.column("id")[-1]) in _TOTALS:
        records.refuse(-1, f"{shown(last)} looks like a row of totals; delete it, or rename the id")
    if records.notation.semicolons:
        _warn_of_thousands(records)
    return records


def _warn_of_thousands(records: Records) -> None:
    """Where semicolons are the custom, so is a point between thousands."""
    cells = (cell for name in ("x", "y", "vehicles") for cell in records.cells.get(name, ()))
    if text := doubtful_point(cells):
        warn(
            f"{records.where}: read {text!r} with a decimal point; if it means "
            f"{text.replace('.', '')}, save the table without thousands separators"
        )


def read_batches(
    path: PathLike, layout: Layout, size: int, encoding: str | None = None, *, bounded: bool = False
) -> Iterator[Records]:
    """A table, `size` rows at a time. The last batch is the first to hold fewer, perhaps none.

    If it is `bounded`, the whole table must keep to the limits of a file and of its layout.
    """
    lines = read_lines(path, encoding)
    header = _find_header(path, lines, layout)
    if bounded:
        _check_size(path, layout, header)
    rows = itertools.dropwhile(lambda row: _lists_units(row[1], header), _rows(path, lines, header))
    for before in itertools.count(0, size):
        records = _as_records(path, itertools.islice(rows, size), header, layout)
        if bounded:
            layout.check_count(str(path), before + records.count)
        yield records
        if records.count < size:
            return


def _check_size(path: PathLike, layout: Layout, header: _Header) -> None:
    """Counting the lines that hold a digit is far quicker than reading them as rows."""
    size = rows = 0
    with open_input(path) as stream:
        for _ in range(header.line):
            size += len(stream.readline(_BLOCK))
        while block := stream.read(_BLOCK) + stream.readline(_BLOCK):
            size += len(block)
            check_count(str(path), size // 2**20, MAX_FILE_BYTES // 2**20, "MB", layout.advice)
            rows += block.translate(_ANY_DIGIT, _NOT_A_DIGIT).count(b"0\n")
            layout.check_count(str(path), rows)


def _find_header(path: PathLike, lines: Iterator[str], layout: Layout) -> _Header:
    """The first line to name the needed columns, under any separator. Above it is a title."""
    best: _Header | None = None
    first_lines = enumerate(itertools.islice(lines, 100 * _HEADER_WITHIN_LINES), 1)
    filled = ((number, line) for number, line in first_lines if line.strip())
    for number, line in itertools.islice(filled, _HEADER_WITHIN_LINES):
        for separator in _SEPARATORS:
            try:
                cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
            except csv.Error:
                continue
            header = _Header(number, separator, cells, *match_columns(cells[:MAX_COLUMNS], layout))
            # A title may well mention every column, so words count only if they are all columns.
            if separator == " " and any(map(str.strip, header.extras)):
                continue
            if layout.is_met_by(header.found):
                _check_header(path, header, layout)
                return header
            if best is None or len(header.found) > len(best.found):
                best = header
    raise InputError(_no_header(path, best, layout))


def _check_header(path: PathLike, header: _Header, layout: Layout) -> None:
    where = f"{path}, line {header.line}"
    check_count(where, len(header.cells), MAX_COLUMNS, "columns", "remove some")
    for name, positions in header.found.items():
        if len(positions) > 1:
            raise InputError(f"{where}: there are two columns for {name!r}; rename one")
    for extra in header.extras:
        if (meant := slip_for(extra, layout, header.found)) and meant not in header.found:
            raise InputError(f"{where}: {misspelt('column', extra, meant)}")


def _no_header(path: PathLike, best: _Header | None, layout: Layout) -> str:
    needs = " or ".join(", ".join(names) for names in layout.needs)
    if best is None:
        return f"{path}: the file is empty; it needs a header with the columns {needs}"
    if not best.found:
        return f"{path}: found no header; a line must name the columns {needs}"
    missing = min(([n for n in names if n not in best.found] for names in layout.needs), key=len)
    fault = f"{path}, line {best.line}: the header has no column {missing[0]!r}"
    for extra in best.extras:
        if closest(extra, (missing[0], *layout[missing[0]].aliases), 0.7):
            return f"{fault}; did you mean it by {shown(extra)}?"
    return f"{fault}; the columns needed are {needs}"


def _rows(path: PathLike, lines: Iterator[str], header: _Header) -> Iterator[tuple[int, list[str]]]:
    """Each row of data after its line number, as wide as the header."""
    edge = f"[{header.separator.strip(' ')}\r\n]"
    padded = re.compile(f'((?:^|{edge}) *"(?:[^"]|"")*+") *(?={edge}|$)')
    tidy = (padded.sub(r"\1", line) if '" ' in line else line for line in lines)
    reader = csv.reader(tidy, delimiter=header.separator, skipinitialspace=True, strict=True)
    width, line = len(header.cells), header.line + 1
    try:
        for row in reader:
            if len(row) != width:
                row = _fitted(row, width, f"{path}, line {line}")
            # A header comes again where files were joined end to end.
            if "".join(row).strip(" \t\xa0\x1a") and row != header.cells and not _is_remark(row):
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


def _lists_units(row: list[str], header: _Header) -> bool:
    """Whether this is a second header, of units that are the ones we read."""
    return all(row[at].strip(" ()[]-").lower() in ("", *_UNITS) for (at,) in header.found.values())


def _is_remark(row: list[str]) -> bool:
    return row[0][:1] == "#" and not "".join(row[1:]).strip()


def _fitted(row: list[str], width: int, where: str) -> list[str]:
    if row and row[0].startswith("# "):
        return []
    if "".join(row[width:]).strip():
        raise InputError(
            f"{where}: {len(row)} cells under a header of {width}; a value that holds the "
            "separator, such as a decimal comma, needs quotes, or separate with semicolons"
        )
    return row[:width] + [""] * (width - len(row))


def _as_records(
    path: PathLike, rows: Iterable[tuple[int, list[str]]], header: _Header, layout: Layout
) -> Records:
    lines = []
    cells: dict[str, list[str]] = {name: [] for name in header.found}
    takers = [(cells[name].append, at) for name, (at,) in header.found.items()]
    for line, row in rows:
        lines.append(line)
        for take, at in takers:
            take(row[at])
    for name in cells:
        if layout[name].kind == "id":
            cells[name] = list(map(_unguarded, cells[name]))
    return Records(
        layout,
        str(path),
        len(lines),
        cells,
        lambda row: f"{path}, line {lines[row]}",
        notation_of(cells, layout, semicolons=header.separator == ";"),
        tuple(header.extras),
    )
