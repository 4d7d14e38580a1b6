"""Parses one date or time of day, in the spellings that people and programs use.

dateutil is not used, because it silently misreads some of the spellings in the tests.
"""

import contextlib
import datetime
import functools
import re
import unicodedata
from typing import NamedTuple

from crabpgm.formats.messages import quoted

DAY_S = 86_400
ORDERS = ("dmy", "mdy", "ymd")
"""The orders in which a date may give its day, month and year."""

_EPOCH = datetime.date(1970, 1, 1).toordinal()
_LONGEST = 100
_ELAPSED = re.compile(
    r"(?:(\d{1,6})(?::|\.| days?,? ))?(\d{1,6}):([0-5]\d):([0-5]\d(?:[.,]\d+)?)", re.ASCII
)
_MINUTES = re.compile(r"([0-5]?\d):([0-5]\d[.,]\d+)", re.ASCII)
_WITH_UNIT = re.compile(r"(?:pt)?(\d+(?:\.\d+)?) ?(m?)s(?:ec)?", re.ASCII)
_BARE_CLOCK = re.compile(
    r"^([01]?\d|2[0-3]) ?[.h時时시] ?([0-5]\d) ?[.m分분] ?([0-5]\d)(?!\d)[秒초]?(?! \d)"
)
"""Such as 08.30.00 and 08h30m00s. With a clock after it, the first would be a date."""
_CLOCKS = tuple(
    re.compile(
        rf"{before}(\d\d?){marks[0]}([0-5]\d)(?:{marks[1]}([0-5]\d|60)(?:[.,:](\d+))?){seconds}"
        r"(?!\d)s?(?: ?([ap])\.? ?m\b\.?)?",
        re.ASCII,
    )
    for before, marks, seconds in (
        (r"(?<![\d+])", "::", "?"),
        (r"(?<=\d[ t_])", ("[.h-]?", "[.m-]?"), ""),
    )
)
_SIX_FIELDS = re.compile(r"^(\d{4})" + r"\D{1,2}(\d\d?)" * 3 + r"\D(\d\d)\D(\d\d)(?!\d)[秒초]?")
"""With the year first, it does not matter what parts the fields."""
_OFFSET = re.compile(r" ?(?:utc|gmt)? ?([+-])(\d\d?)(?::?([0-5]\d))?(?!\d)", re.ASCII)
_BRACKETS = re.compile(r"\(.*\)|\[.*\]")
_CJK_HALVES = {"午前": "a", "上午": "a", "오전": "a", "午後": "p", "下午": "p", "오후": "p"}
ZONE_OFFSETS_H = {
    name: hours
    for hours, names in {
        0: "z utc gmt ut wet",
        1: "cet mez bst west",
        2: "cest mesz eet",
        3: "eest msk",
        9: "jst kst",
        10: "aest",
        11: "aedt",
        -4: "edt",
        -5: "est cdt",
        -6: "cst mdt",
        -7: "mst pdt",
        -8: "pst",
    }.items()
    for name in names.split()
}
AMBIGUOUS_ZONES = {
    "bst": "Bangladesh",
    "cdt": "Cuba",
    "cst": "China",
    "mst": "Malaysia",
    "pst": "the Philippines",
}
"""The abbreviations in `ZONE_OFFSETS_H` that have a second meaning, and where they have it."""
_MONTHS = (
    "january januar janvier enero gennaio janeiro januari",
    "february februar fevrier febrero febbraio fevereiro februari",
    "march marz mrz mars marzo marco maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
)


class WrittenDate(NamedTuple):
    """A date as it was written, whose order of day, month and year may still be open."""

    text: str
    days: tuple[int | None, ...]
    """Days since 1970 under each of `ORDERS`; none where that gives no date."""


class Timestamp(NamedTuple):
    """A parsed time of day or elapsed time, with its date and time zone if it has them."""

    date: WrittenDate | None
    clock_s: float
    """Seconds since midnight, in UTC if a known zone was named. Elapsed time may exceed a day."""
    zone: str | None = None
    """`utc` if the offset is certain, or else an ambiguous or unknown name, or None for no zone."""
    turn_s: int = DAY_S
    """The period of the clock: a day, or an hour if it shows only minutes and seconds."""

    def seconds(self) -> float:
        """Return Unix time, or seconds since midnight. An ambiguous date raises `ValueError`."""
        (day,) = set(self.date.days) - {None} if self.date else {0}
        return DAY_S * (day or 0) + self.clock_s


def parse_timestamp(cell: object) -> Timestamp:
    """Parse a date, a time of day or both, from text or a `datetime`, or raise `ValueError`."""
    if isinstance(cell, datetime.timedelta):
        return Timestamp(None, cell.total_seconds())
    if isinstance(cell, datetime.date | datetime.time):
        cell = cell.isoformat()
    if isinstance(cell, str) and len(cell) <= _LONGEST:
        with contextlib.suppress(ValueError, OverflowError):
            return _from_text(cell.strip().removeprefix("'"))
    raise ValueError(f"must be seconds, hh:mm:ss, or a date and time, not {quoted(cell)}")


def _from_text(text: str) -> Timestamp:
    """Parse a timestamp from text, trying elapsed times, ISO 8601 and then free-form dates."""
    if elapsed := _ELAPSED.fullmatch(text):
        days, hours, minutes, rest = (float(p.replace(",", ".")) for p in elapsed.groups("0"))
        return Timestamp(None, ((days * 24 + hours) * 60 + minutes) * 60 + rest)
    if short := _MINUTES.fullmatch(text):
        # What Excel saves of a time with fractions of a second.
        return Timestamp(None, int(short[1]) * 60 + float(short[2].replace(",", ".")), turn_s=3600)
    if text[4:5] == "-" and text[13:14] == ":":
        with contextlib.suppress(ValueError):
            return _from_iso(text)
    text = " ".join(unicodedata.normalize("NFKC", text).lower().replace("−", "-").split())
    if span := _WITH_UNIT.fullmatch(text):
        return Timestamp(None, float(span[1]) / (1000 if span[2] else 1))
    if len(re.findall(r"\d+", text)) <= 4:
        text = _BARE_CLOCK.sub(r"\1:\2:\3", text)
    text = _SIX_FIELDS.sub(r"\1-\2-\3 \4:\5:\6", text)
    # Apache's logs join the date to the time with a colon.
    text = re.sub(r"(?<=/\d{4}):", " ", text)
    clock = next(filter(None, (pattern.search(text) for pattern in _CLOCKS)), None)
    if clock is None:
        return Timestamp(parse_date(text), 0)
    before, after = text[: clock.start()], _BRACKETS.sub("", text[clock.end() :])
    half = clock[5]
    for word, meaning in _CJK_HALVES.items():
        if word in before:
            before, half = before.replace(word, ""), meaning
    offset_s, zone, after = _zone(after)
    date = f"{before.removesuffix('t')} {after}".strip(" ,_-@")
    return Timestamp(parse_date(date) if date else None, _clock_s(clock, half) - offset_s, zone)


def _from_iso(text: str) -> Timestamp:
    """Parse an ISO 8601 date and time."""
    at = datetime.datetime.fromisoformat(text)
    clock_s = (at.hour * 60 + at.minute) * 60 + at.second + at.microsecond / 1e6
    if (offset := at.utcoffset()) is None:
        return Timestamp(parse_date(text[:10]), clock_s)
    return Timestamp(parse_date(text[:10]), clock_s - offset.total_seconds(), "utc")


def _clock_s(clock: re.Match[str], half: str | None) -> float:
    """Return the seconds since midnight of a matched clock. `half` is "a" for AM and "p" for PM."""
    hours = int(clock[1])
    if hours > (12 if half else 24):
        raise ValueError
    if half:
        hours = hours % 12 + 12 * (half == "p")
    return (hours * 60 + int(clock[2])) * 60 + float(f"{clock[3] or 0}.{clock[4] or 0}")


def _zone(text: str) -> tuple[int, str | None, str]:
    """Split the text after a clock into a UTC offset in seconds, a zone, and what remains."""
    if offset := _OFFSET.match(text):
        seconds = int(offset[1] + "1") * (int(offset[2]) * 3600 + int(offset[3] or 0) * 60)
        return seconds, "utc", re.sub(r"^ [a-z]{3,4}$", "", text[offset.end() :])
    if named := re.fullmatch(r" ?([a-z]{1,5}|[a-z]+/[a-z_/]+)( \d{4})?", text):
        name, year = named.groups("")
        is_certain = name in ZONE_OFFSETS_H and name not in AMBIGUOUS_ZONES
        return 3600 * ZONE_OFFSETS_H.get(name, 0), "utc" if is_certain else name, year
    return 0, None, text


@functools.lru_cache(maxsize=1024)
def parse_date(text: str) -> WrittenDate:
    """Parse a date under each order of day, month and year, and raise `ValueError` if none fits."""
    plain = "".join(c for c in unicodedata.normalize("NFD", text) if not unicodedata.combining(c))
    parts = re.findall("[0-9]+", plain)
    # The weekday comes first, and in Spanish, French and Italian one starts like March.
    months = [month for word in re.findall("[a-z]{3,}", plain.lower()) if (month := _month(word))]
    order = None
    if months and len(parts) == 2:
        parts.insert(1, str(months[-1]))
        order = "ymd" if len(parts[0]) == 4 else "dmy"
    elif len(parts) == 1 and len(parts[0]) == 8:
        parts = [parts[0][:4], parts[0][4:6], parts[0][6:]]
    elif len(plain) == 6 and plain.isdecimal():
        parts = [plain[:2], plain[2:4], plain[4:]]
    if len(parts) != 3:
        raise ValueError
    order = "ymd" if len(parts[0]) == 4 else order
    days = tuple(_day_number(dict(zip(order or each, parts, strict=True))) for each in ORDERS)
    if days == (None,) * len(ORDERS):
        raise ValueError
    return WrittenDate(text, days)


def _month(word: str) -> int | None:
    """Return the number of the month that a word names or abbreviates, or None."""
    names = enumerate(_MONTHS, 1)
    return next((month for month, spellings in names if f" {word}" in f" {spellings}"), None)


def _day_number(parts: dict[str, str]) -> int | None:
    """Return the days since 1970 of a year, month and day, or None if there is no such date."""
    year = int(parts["y"])
    if len(parts["y"]) == 2:
        year += 2000 if year < 70 else 1900
    elif len(parts["y"]) != 4:
        return None
    try:
        return datetime.date(year, int(parts["m"]), int(parts["d"])).toordinal() - _EPOCH
    except (ValueError, OverflowError):
        return None


def utc_offset_s(local_s: float, zone: datetime.tzinfo) -> float:
    """Return a zone's lead over UTC at a local time, which is given as seconds since 1970."""
    at = datetime.datetime(1970, 1, 1) + datetime.timedelta(seconds=min(max(local_s, -1e10), 1e11))
    return (zone.utcoffset(at) or datetime.timedelta()).total_seconds()


def date_text(time_s: float) -> str:
    """Format Unix time as a date and time in UTC, for a message."""
    at = datetime.datetime(1970, 1, 1) + datetime.timedelta(seconds=time_s)
    return at.isoformat(" ", "milliseconds").removesuffix(".000")
