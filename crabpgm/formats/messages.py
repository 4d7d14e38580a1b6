"""Words and sends the readers' warnings, notes and error messages."""

import logging
import reprlib
import warnings
from collections.abc import Mapping

from crabpgm.errors import CrabWarning

NOTES = logging.getLogger("crabpgm.formats")


def warn(message: str) -> None:
    """Issue a `CrabWarning` about something in a file that was guessed or ignored."""
    warnings.warn(message, CrabWarning, stacklevel=3)


def note(message: str) -> None:
    """Log, at level INFO, what a reader merged or left out by a fixed rule."""
    NOTES.info(message)


def counted(count: int, noun: str) -> str:
    """Return a count with its noun in the singular or plural, such as "1,200 rows"."""
    return f"{count:,} {noun}{'s' * (count != 1)}"


def format_counts(counts: Mapping[str, int]) -> str:
    """Return counts by kind as text, such as "3 point(s), 1 open line(s)"."""
    return ", ".join(f"{count:,} {kind}" for kind, count in counts.items())


def quoted(value: object) -> str:
    """Return a value from a file, quoted and shortened for use in a message."""
    if value is None or isinstance(value, bool):
        return {None: "null", True: "true", False: "false"}[value]
    if isinstance(value, int) and abs(value) > 10**40:
        return "a number of over 40 digits"
    short = reprlib.Repr()
    short.maxstring, short.maxlevel, short.maxlist, short.maxdict = 60, 2, 4, 3
    return short.repr(value)
