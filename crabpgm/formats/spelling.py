"""Matches keys and headers as people type them, and words messages about files."""

import difflib
import functools
import logging
import re
import reprlib
import unicodedata
import warnings
from collections.abc import Iterable, Mapping

from crabpgm.errors import CrabWarning, InputError

NOTE_KEYS = ("name", "title", "description", "note", "notes", "comment", "comments")
NOTE_MARKS = "_$#/"
NOTES = logging.getLogger("crabpgm.formats")

_NOTE_ENDINGS = ("note", "notes", "comment", "comments", "description")
_NOT_A_LETTER = re.compile(r"[\W_]+")
_LONGEST_KEY = 100


def squeezed(key: object) -> str:
    """A key without its case, spaces and punctuation: `Max Beams` and `max_beams` are the same."""
    return _squeezed(str(key)[:_LONGEST_KEY])


@functools.lru_cache(4096)
def _squeezed(text: str) -> str:
    return _NOT_A_LETTER.sub("", unicodedata.normalize("NFKC", text).casefold())


def closest(key: object, names: Iterable[str], cutoff: float = 0.8) -> str | None:
    """The name that `key` is probably a slip for. A lower `cutoff` guesses more boldly."""
    by_letters = {squeezed(name): name for name in names}
    letters = squeezed(key)
    if found := difflib.get_close_matches(letters, by_letters, 1, cutoff):
        return by_letters[found[0]]
    shuffled = (name for other, name in by_letters.items() if sorted(other) == sorted(letters))
    return next(shuffled, None) if len(letters) > 3 else None


def suggestion(key: object, names: Iterable[str]) -> str:
    """The end of a message about an unknown key: the likely one, or else all of them."""
    names = list(names)
    if name := closest(key, names, 0.6):
        return f"did you mean {name!r}?"
    return f"choose from {', '.join(names)}"


def sort_keys(
    value: object, names: Iterable[str], where: str, *, keep_nulls: bool = False
) -> tuple[dict[str, object], list[object]]:
    """A JSON object's values under their proper names, and its other keys. Null is absent."""
    if not isinstance(value, Mapping):
        raise InputError(f"{where}: must be an object, {{...}}, not {shown(value)}")
    by_letters = {squeezed(name): name for name in names}
    known: dict[str, object] = {}
    unknown = []
    for key, entry in value.items():
        name = None if _is_marked(key) else by_letters.get(squeezed(key))
        if name is None:
            unknown.append(key)
        elif name in known:
            raise InputError(f"{where}: {name!r} is given twice, once as {shown(key)}")
        elif entry is not None or keep_nulls:
            known[name] = entry
    return known, unknown


def is_note(key: object) -> bool:
    """Whether a key is one that people use for remarks, JSON having no comments."""
    letters = squeezed(key)
    return _is_marked(key) or letters in NOTE_KEYS or letters.endswith(_NOTE_ENDINGS)


def _is_marked(key: object) -> bool:
    """People switch a setting off by a mark in front, as in `_max_beams`."""
    return str(key).startswith(tuple(NOTE_MARKS))


def warn(message: str) -> None:
    """Tell the user of something in a file that was passed over."""
    warnings.warn(message, CrabWarning, stacklevel=3)


def note(message: str) -> None:
    """Say what was merged or left out by a rule. What is a guess gets a warning instead."""
    NOTES.info(message)


def several(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def tally(counts: Mapping[str, int]) -> str:
    """For example: 3 point(s), 1 open line(s)."""
    return ", ".join(f"{count:,} {kind}" for kind, count in counts.items())


def shown(value: object) -> str:
    """A value from a file, quoted and short enough for a message."""
    if value is None or isinstance(value, bool):
        return {None: "null", True: "true", False: "false"}[value]
    if isinstance(value, int) and abs(value) > 10**40:
        return "a number of over 40 digits"
    short = reprlib.Repr()
    short.maxstring, short.maxlevel, short.maxlist, short.maxdict = 60, 2, 4, 3
    return short.repr(value)
