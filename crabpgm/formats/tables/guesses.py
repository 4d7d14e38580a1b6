"""Checks the columns that were matched by header against the cells under them.

A header only nominates candidates. The best-named candidate whose cells are of the right kind is
read, and the user is warned where that overturns the name or where candidates tie.
"""

import re
from collections.abc import Callable, Sequence
from typing import Any

from crabpgm.formats.messages import quoted, warn
from crabpgm.formats.tables.cells import NO_VALUE, has_digit
from crabpgm.formats.tables.layouts import Column
from crabpgm.formats.tables.records import Records

Choices = dict[str, str | None]
"""For some columns, the header to read in place of the matched one, or None to read none."""

_WHOSE = (
    "(gps|gnss|unix|epoch|posix|utc|gmt|local|device|fix|event|record|recorded|sim|base|vehicle|"
    "simulation|global|elapsed|location|position|report|sample|log|frame|server|message|msg)"
)
TIME = Column(
    "time",
    "",
    "text",
    (-1e20, 1e20),
    required=True,
    aliases=("time_s", "t", "timestep_time", "timestep", "timestamp", "datetime"),
    pattern=(
        f"{_WHOSE}{{0,2}}(t|ts|(date(and)?)?time(stamp)?|timeofday|tod|clock|epoch|unix|posix|utc)"
        f"{_WHOSE}?(in)?(s|secs?|seconds|[mμun]s|[mun]sec|(milli|micro|nano)s(econds)?|min|minutes|"
        "h|hours|d|days|iso|iso8601|hhmmss)?|seconds|milliseconds|millis|"
        "(recorded|created|measured|observed|received|reported|logged)at(time)?|(uhr)?zeit|"
        "stime|tmstmp|zeitstempel|zeitpunkt|heure|horodatage|hora|ora|tijd|время|"
        "(定位|gps)?时间|時間|時刻|日時"
    ),
    accepts=has_digit,
)
DATE = Column(
    "date",
    "",
    "text",
    refuses_typos=False,
    pattern=f"{_WHOSE}?date{_WHOSE}?|datum|fecha|дата|日期|日付",
)
_CLOCK = re.compile(r"\d:[0-5]\d:[0-5]\d|[ T]\d?\d:[0-5]\d")
_UNIX_TIME = re.compile(r"1\d{9}(\d{3}){0,3}(\.\d*)?")
_SAMPLE_CELLS = 100


def sample_of(cells: Sequence[object]) -> list[object]:
    """Return up to 100 of a column's cells that have a value, spread over its length."""
    spread = cells[:: 1 + len(cells) // (50 * _SAMPLE_CELLS)]
    filled = [c for c in spread if not (c is None or (type(c) is str and c in NO_VALUE))]
    return filled[:: 1 + len(filled) // _SAMPLE_CELLS]


def mostly_holds(cells: Sequence[object], accepts: Callable[[Any], object]) -> bool:
    """Return whether a column has values, and `accepts` is true of most of a sample of them."""
    sample = sample_of(cells)
    return 2 * sum(bool(accepts(cell)) for cell in sample) > len(sample)


def count_distinct(cells: Sequence[object]) -> int:
    """Return how many different values a column has, comparing them as text."""
    return len(set(map(str, cells)))


def is_row_counter(cells: Sequence[object]) -> bool:
    """Return whether a column is whole numbers that rise by one from each row to the next."""
    texts = [str(cell).strip().removesuffix(".0") for cell in cells]
    if len(texts) < 2 or not all(text.isdecimal() and len(text) < 20 for text in texts):
        return False
    return all(int(text) == number for number, text in enumerate(texts, int(texts[0])))


def spare_headers(rows: Records, *unclaimed: str) -> list[str]:
    """Return the headers that no column reads, other than the columns named in `unclaimed`."""
    claimed = {header for name, header in rows.headers.items() if name not in unclaimed}
    return [header for header in rows.written if header not in claimed]


def check_guesses(rows: Records) -> Choices:
    """Return the columns for which the data favours another header than the best-named one."""
    choices: Choices = {}
    for name, matched in rows.headers.items():
        column = rows.layout[name]
        ranks = column.ranked(spare_headers(rows, name))
        if column.header or not column.accepts or not set(ranks) - {matched}:
            continue
        if name == "position" and rows.layout.fit(rows.cells)[1]:
            continue  # Two columns of coordinates are read instead.
        fitting = [header for header in ranks if mostly_holds(rows.written[header], column.accepts)]
        if not fitting:
            continue
        best, *others = fitting
        tied = [
            h for h in others if ranks[h] == ranks[best] and rows.written[h] != rows.written[best]
        ]
        if best != matched:
            choices[name] = best
            warn_of_guess(rows, name, best, f"since {quoted(matched)} does not hold it")
        elif tied:
            warn_of_guess(rows, name, best, f"though it could be {quoted(tied[0])}")
    return choices


def warn_of_guess(rows: Records, name: str, header: str, reason: str) -> None:
    """Warn that the column `name` was read from `header`, and show the option that settles it."""
    option = rows.option("column", "HEADER", name)
    warn(f"{rows.where}: read {name} from {quoted(header)}, {reason}; to choose, give {option}")


def time_header(rows: Records) -> str | None:
    """Return the header of a table's times: one named so, or else one whose cells show it."""
    for header in TIME.ranked(list(rows.written)):
        if mostly_holds(rows.written[header], has_digit):
            return header
    for header in [*DATE.ranked(list(rows.written)), *spare_headers(rows)]:
        texts = list(map(str, sample_of(rows.written[header])))
        if mostly_holds(texts, _CLOCK.search):
            return header
        # Unix times of a few months share their first two digits, which long ids seldom do.
        if texts and all(map(_UNIX_TIME.fullmatch, texts)) and len({t[:2] for t in texts}) == 1:
            return header
    return None
