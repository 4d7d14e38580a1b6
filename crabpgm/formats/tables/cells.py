"""Parses single cells as people write them: numbers, latitudes, longitudes and heights.

Each parser raises `ValueError` with a phrase, such as "must be a number", which the caller puts
after the name of the column.
"""

import contextlib
import functools
import math
import numbers
import re
import unicodedata
from collections.abc import Iterable, Sequence
from decimal import Decimal
from itertools import chain
from typing import Any

import numpy as np

from crabpgm.formats.limits import MAX_ID_LENGTH
from crabpgm.formats.messages import quoted
from crabpgm.formats.tables.units import LENGTH_UNITS, metres_per_unit

_NUMBERS = (int, float, np.integer, np.floating)
_BROKEN_TEXT = re.compile("[\0\ud800-\udfff]")

_AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")
_GROUPED = re.compile(r"([+-]?[1-9]\d{0,2}([., '’])\d{3}(?:\2\d{3})*)(?:(?!\2)([.,])(\d*))?")
_FRACTION = re.compile(r"[+-]?\d*([.,])\d+(?:[eE][+-]?\d+)?")

NO_VALUE = frozenset(
    spelling
    for word in ("", "NaN", "NaT", "NA", "N/A", "#N/A", "Null", "None", r"\N", "-", "No fix")
    for spelling in (word, word.lower(), word.upper(), word.title())
)
"""What programs write for a value that they do not have."""
_COORDINATE_WORD = re.compile(r"(?i:deg|min|sec|north|south|east|west|point)|[^\W\d_]{,2}")
HEMISPHERES = {"lat": ("N", "S"), "lon": ("E", "W")}

_MARKS = str.maketrans("º˚′’‘´`″”“−–,", "°°'''''\"\"\"--.")
_WORDS = re.compile(r"\b(north|south|east|west)\b", re.IGNORECASE)
_PART = r"(\d{1,7}(?:\.\d*)?)"
_SEXAGESIMAL = re.compile(
    rf"([+-]?) ?{_PART} ?(?:°|deg|d|[:-])? ?"
    rf"(?:(?<![\d.]){_PART} ?(?:'|min|m|[:-])? ?(?:(?<![\d.]){_PART} ?(?:\"|''|sec|s)?)?)?",
    re.IGNORECASE,
)
_FOOT_M = LENGTH_UNITS["ft"][0]
_LENGTH = re.compile(
    r"([+-]?[\d.,]+(?: \d{3})?) ?"
    r"(?:(m|met(?:er|re)s?)|(ft|feet|foot|')(?: ?([\d.]+) ?(?:\"|in))?)\.?(?: agl)?"
)


def is_blank(cell: object) -> bool:
    """Return whether a cell is None or holds only white space."""
    return cell is None or (isinstance(cell, str) and not cell.strip())


def has_digit(cell: object) -> bool:
    return any(map(str.isdigit, str(cell)))


def is_coordinate(cell: object) -> bool:
    """Return whether a cell has digits, and no words other than those used in coordinates."""
    words = re.findall(r"[^\W\d_]+", str(cell))
    return has_digit(cell) and all(map(_COORDINATE_WORD.fullmatch, words))


def split_list(cell: object) -> Iterable[object]:
    """Return the items of a cell that holds a list, text that lists numbers, or one number."""
    if isinstance(cell, list | tuple | np.ndarray):
        return list(cell)
    if not isinstance(cell, str):
        return [] if cell is None else [cell]
    text = cell.strip()
    if re.fullmatch(r"[+-]?\d+,\d+", text):
        raise ValueError(
            f"is ambiguous: {text!r} could be one number or two; "
            "write decimals with a point, and put a space between numbers"
        )
    spaced = re.search(r"[;|\s]", text)
    return re.sub(r"[;|\[\]]|,\s" if spaced else r"[,\[\]]", " ", text).split()


def as_id(cell: object) -> str:
    """Convert a cell to an id: trimmed text in Unicode NFC, with 7 and 7.0 both giving "7"."""
    if is_blank(cell):
        raise ValueError("is missing")
    if isinstance(cell, _NUMBERS) and not isinstance(cell, bool) and -1e40 < cell < 1e40:
        return str(math.floor(cell)) if cell % 1 == 0 else str(cell)
    if not isinstance(cell, str) or _BROKEN_TEXT.search(cell):
        raise ValueError(f"must be text or a number, not {quoted(cell)}")
    if len(cell) > MAX_ID_LENGTH:
        raise ValueError(f"is longer than the limit of {MAX_ID_LENGTH:,} characters")
    return unicodedata.normalize("NFC", cell.strip().replace("\xa0", " "))


def is_missing(cell: object) -> bool:
    """Return whether a cell is NaN, or the NA or NaT of pandas."""
    if isinstance(cell, float | np.floating):
        return bool(cell != cell)
    return type(cell).__name__ in ("NAType", "NaTType")


class NumberFormat:
    """The decimal mark and thousands separator of one table, inferred from its numbers.

    Only numbers such as `1,234` and `1.234` can be read in two ways. They are settled by the
    table's other numbers, then by whether it is separated by semicolons, and otherwise refused.
    """

    def __init__(self, columns: Iterable[Sequence[object]] = (), *, semicolons: bool = False):
        self._columns = list(columns)
        self.semicolons = semicolons

    @functools.cached_property
    def is_plain(self) -> bool:
        """Whether no number has a comma, so that Python's `float` reads them all correctly."""
        return not any("," in _joined_text(column) for column in self._columns)

    @property
    def thousands_mark(self) -> str:
        """The point or comma that is not the decimal mark, or "" if the table does not show it."""
        return {".": ",", ",": "."}.get("".join(self._marks[0]), "")

    def number(self, cell: object) -> float:
        """Return the value of a numeric cell, or raise `ValueError`."""
        if isinstance(cell, numbers.Real | Decimal) and not isinstance(cell, bool):
            with contextlib.suppress(OverflowError, ValueError):
                return float(cell)
        elif isinstance(cell, str):
            text = self._with_point(_tidied(cell))
            with contextlib.suppress(ValueError):
                return float(text)
        raise ValueError(f"must be a number, not {quoted(cell)}")

    def _with_point(self, text: str) -> str:
        """Rewrite a number with a decimal point and no thousands separators."""
        doubtful = _AMBIGUOUS.fullmatch(text)
        if doubtful and self._is_decimal(doubtful[1], text):
            return text.replace(",", ".")
        if grouped := _GROUPED.fullmatch(text):
            return f"{grouped[1].replace(grouped[2], '')}.{grouped[4] or 0}"
        return text.replace(",", ".")

    def _is_decimal(self, mark: str, text: str) -> bool:
        """Return whether `mark` is the decimal mark in the ambiguous number `text`."""
        decimal, grouping = self._marks
        if mark in grouping and mark not in decimal:
            return False
        if mark not in grouping and (
            mark in decimal or (not decimal and (mark == "." or self.semicolons))
        ):
            return True
        raise ValueError(
            f"is ambiguous: {text!r} could be {text.replace(mark, '')} or "
            f"{text.replace(mark, '.')}; use one decimal mark, and no thousands separator"
        )

    @functools.cached_property
    def _marks(self) -> tuple[set[str], set[str]]:
        """The sets of decimal marks and thousands separators in the unambiguous numbers."""
        decimal, grouping = set[str](), set[str]()
        for text in {_tidied(cell) for column in self._columns for cell in _texts(column)}:
            if _AMBIGUOUS.fullmatch(text):
                continue
            if grouped := _GROUPED.fullmatch(text):
                grouping.add(grouped[2])
                decimal.update(grouped[3] or "")
            elif fraction := _FRACTION.fullmatch(text):
                decimal.add(fraction[1])
        return decimal, grouping


_NO_THOUSANDS = NumberFormat(semicolons=True)
"""Reads both 49,611 and 49.611 as fractions, which degrees and heights must be."""


def ambiguous_decimal(cells: Iterable[str]) -> str | None:
    """Return a number such as `1.200`, if no other cell shows what its point means."""
    marked = (_tidied(cell) for cell in cells if "." in cell or "," in cell)
    first = next(marked, "")
    doubtful = ("." in text and _AMBIGUOUS.fullmatch(text) for text in chain([first], marked))
    return first if all(doubtful) else None


def _joined_text(cells: Sequence[Any]) -> str:
    """Return the cells that are strings, joined into one."""
    try:
        return "".join(cells)
    except TypeError:
        return "".join(_texts(cells))


def _texts(cells: Sequence[object]) -> list[str]:
    """Return the cells that are strings."""
    return [cell for cell in cells if isinstance(cell, str)]


def _tidied(text: str) -> str:
    """Strip a number's padding, leading apostrophe and degree sign, and mend a typeset minus."""
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).replace("−", "-").replace("–", "-")
        text = text.strip().removesuffix("°")
    return text.strip().removeprefix("'")


def parse_degrees(cell: object, axis: str) -> float:
    """Return the signed decimal degrees in a cell of the `axis` "lat" or "lon".

    The cell may be decimal or sexagesimal, with a sign or the letter of a hemisphere.
    """
    if not isinstance(cell, str):
        return _NO_THOUSANDS.number(cell)
    # A cell such as 13E2437 is 13°24'37" east, and not a power of ten.
    if not re.fullmatch(r"\s*\d{1,3}E[0-5]\d{3}\s*", cell):
        with contextlib.suppress(ValueError):
            return _NO_THOUSANDS.number(cell)
    return _angle(cell, axis)


def _angle(cell: str, axis: str) -> float:
    """Parse degrees, minutes and seconds, or degrees with a hemisphere, into decimal degrees."""
    text = unicodedata.normalize("NFKC", cell[:100].translate(_MARKS))
    text = _WORDS.sub(lambda word: word[0][0].upper(), " ".join(text.split()).removeprefix("'"))
    if inner := re.fullmatch(r"(\d{1,3})°? ?([NSEW]) ?(\d\d)'? ?(\d\d(?:\.\d+)?)?\"?", text):
        text = f"{inner[1]} {inner[3]} {inner[4] or 0} {inner[2]}"
    # After minutes marked m, a last small s is for seconds.
    ending = "NSEWOnewo" if re.search(r"\dm ?[\d.]+s$", text) else "NSEWOnsewo"
    lettered = re.fullmatch(rf"([NSEWOnsewo]) ?(.*)|(.*?) ?([{ending}])", text)
    letter = (lettered[1] or lettered[4]).upper() if lettered else ""
    parts = _SEXAGESIMAL.fullmatch((lettered[2] or lettered[3] or "") if lettered else text)
    if not parts or re.search(r"[:-] ?$", text):
        raise ValueError(f"must be a number, or degrees, minutes and seconds, not {quoted(cell)}")
    if letter == "O":
        raise ValueError(f"is ambiguous: the O in {quoted(cell)} is east or west; write E or W")
    if letter and letter not in HEMISPHERES[axis]:
        raise ValueError(f"is {quoted(cell)}; are latitude and longitude swapped?")
    if parts[1] == "-" and letter in ("N", "E"):
        raise ValueError(f"is ambiguous: {quoted(cell)} has both a minus and {letter}")
    written = [part for part in parts.groups()[1:] if part]
    if letter and len(written) == 1:
        written = _unpacked(written[0], axis)
    values = [float(part) for part in written]
    if any(value % 1 for value in values[:-1]) or any(value > 60 for value in values[1:]):
        raise ValueError(f"must have whole degrees, and at most 60 minutes and seconds: {cell!r}")
    size = sum(value / 60**place for place, value in enumerate(values))
    return -size if parts[1] == "-" or letter in ("S", "W") else size


def _unpacked(text: str, axis: str) -> list[str]:
    """Split packed digits into degrees, minutes and seconds, as in 534812N and 5348.2N."""
    digits = len(text.partition(".")[0])
    if digits >= 6:
        return [text[: digits - 4], text[digits - 4 : digits - 2], text[digits - 2 :]]
    # NMEA's degrees and minutes, such as 11630.1234, have more decimals than seconds would.
    is_nmea = float(text) > 180 and len(text.partition(".")[2]) >= 3
    if is_nmea or digits == (4 if axis == "lat" else 5 if text[0] == "0" else 0):
        return [text[: digits - 2], text[digits - 2 :]]
    return [text]


def parse_height(cell: object, header: str = "", *, thousands_mark: str = "") -> float:
    """Return a height in metres. Its unit follows it, or is that of its `header`, or is metres.

    In `1,200` and `1.200`, the table's `thousands_mark` groups thousands, as does a comma in feet.
    Any other mark is a decimal mark.
    """
    text = " ".join(cell[:100].lower().replace("′", "'").split()) if isinstance(cell, str) else ""
    scale, inches = metres_per_unit(header), 0.0
    if length := _LENGTH.fullmatch(text):
        cell = text = length[1]
        scale, inches = 1 if length[2] else _FOOT_M, _NO_THOUSANDS.number(length[4] or 0)
    doubtful = _AMBIGUOUS.fullmatch(text)
    if doubtful and doubtful[1] in (thousands_mark, "," if scale < 1 else ""):
        cell = text.replace(doubtful[1], "")
    return (_NO_THOUSANDS.number(cell) + inches / 12) * scale
