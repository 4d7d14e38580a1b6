"""Reads latitudes, longitudes and heights as people write them: 53°48'12"N, or 82 ft.

Each reader raises `ValueError` with the words that follow the cell's name.
"""

import contextlib
import re
import unicodedata

from crabpgm.formats.numerals import Notation
from crabpgm.formats.spelling import shown

HEMISPHERES = {"lat": ("N", "S"), "lon": ("E", "W")}

_NO_THOUSANDS = Notation(semicolons=True)
"""Reads both 49,611 and 49.611 as fractions, which degrees and heights must be."""
_MARKS = str.maketrans("º˚′’‘´`″”“−–,", "°°'''''\"\"\"--.")
_WORDS = re.compile(r"\b(north|south|east|west)\b", re.IGNORECASE)
_PART = r"(\d{1,7}(?:\.\d*)?)"
_SEXAGESIMAL = re.compile(
    rf"([+-]?) ?{_PART} ?(?:°|deg|d|[:-])? ?"
    rf"(?:(?<![\d.]){_PART} ?(?:'|min|m|[:-])? ?(?:(?<![\d.]){_PART} ?(?:\"|''|sec|s)?)?)?",
    re.IGNORECASE,
)
_FOOT_M = 0.3048
_LENGTH = re.compile(
    r"([+-]?[\d.,]+) ?(?:(m|met(?:er|re)s?)|(ft|feet|foot|')(?: ?([\d.]+) ?(?:\"|in))?)\.?(?: agl)?"
)


def degrees(cell: object, axis: str) -> float:
    """Decimal degrees, or degrees, minutes and seconds, with a sign or a hemisphere's letter."""
    with contextlib.suppress(ValueError):
        return _NO_THOUSANDS.number(cell) if not _has_inner_east(cell) else _angle(str(cell), axis)
    if not isinstance(cell, str):
        raise ValueError(f"must be a number, not {shown(cell)}")
    return _angle(cell, axis)


def _has_inner_east(cell: object) -> bool:
    """13E2437 is 13°24'37" east, and no power of ten."""
    return isinstance(cell, str) and bool(re.fullmatch(r"\s*\d{1,3}E[0-5]\d{3}\s*", cell))


def _angle(cell: str, axis: str) -> float:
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
        raise ValueError(f"must be a number, or degrees, minutes and seconds, not {shown(cell)}")
    if letter == "O":
        raise ValueError(f"is ambiguous: the O in {shown(cell)} is east or west; write E or W")
    if letter and letter not in HEMISPHERES[axis]:
        raise ValueError(f"is {shown(cell)}; are latitude and longitude swapped?")
    if parts[1] == "-" and letter in ("N", "E"):
        raise ValueError(f"is ambiguous: {shown(cell)} has both a minus and {letter}")
    written = [part for part in parts.groups()[1:] if part]
    if letter and len(written) == 1:
        written = _unpacked(written[0], axis)
    values = [float(part) for part in written]
    if any(value % 1 for value in values[:-1]) or any(value > 60 for value in values[1:]):
        raise ValueError(f"must have whole degrees, and at most 60 minutes and seconds: {cell!r}")
    size = sum(value / 60**place for place, value in enumerate(values))
    return -size if parts[1] == "-" or letter in ("S", "W") else size


def _unpacked(text: str, axis: str) -> list[str]:
    """Aviation's 534812N is 53°48'12", and a receiver's 5348.2N is 53°48.2'."""
    digits = len(text.partition(".")[0])
    if digits >= 6:
        return [text[: digits - 4], text[digits - 4 : digits - 2], text[digits - 2 :]]
    if digits == (4 if axis == "lat" else 5 if text[0] == "0" else 0):
        return [text[: digits - 2], text[digits - 2 :]]
    return [text]


def metres(cell: object, header: str = "") -> float:
    """A height, in the unit that follows it, or else in that of its `header`, or else metres."""
    text = " ".join(cell[:100].lower().replace("′", "'").split()) if isinstance(cell, str) else ""
    if length := _LENGTH.fullmatch(text):
        size = _NO_THOUSANDS.number(length[1])
        return size if length[2] else (size + _NO_THOUSANDS.number(length[4] or 0) / 12) * _FOOT_M
    return _NO_THOUSANDS.number(cell) * (_FOOT_M if says_feet(header) else 1)


def says_feet(header: str) -> bool:
    return bool(re.search(r"(?i:ft|feet)(?![a-z])", header))
