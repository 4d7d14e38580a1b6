"""Matches JSON keys and table headers regardless of case, spacing and punctuation."""

import difflib
import functools
import re
import unicodedata
from collections.abc import Iterable, Mapping

from crabpgm.errors import InputError
from crabpgm.formats.messages import quoted

NOTE_KEYS = ("name", "title", "description", "note", "notes", "comment", "comments")
NOTE_MARKS = "_$#/"

_NOTE_ENDINGS = ("note", "notes", "comment", "comments", "description")
_NOT_A_LETTER = re.compile(r"[\W_]+")
_LONGEST_KEY = 100


def normalised_key(key: object) -> str:
    """A key without its case, spaces and punctuation: `Max Beams` and `max_beams` are the same."""
    return _normalised_text(str(key)[:_LONGEST_KEY])


@functools.lru_cache(4096)
def _normalised_text(text: str) -> str:
    return _NOT_A_LETTER.sub("", unicodedata.normalize("NFKC", text).casefold())


def closest_key(key: object, names: Iterable[str], cutoff: float = 0.8) -> str | None:
    """The name that `key` is probably a slip for. A lower `cutoff` guesses more boldly."""
    by_letters = {normalised_key(name): name for name in names}
    letters = normalised_key(key)
    if found := difflib.get_close_matches(letters, by_letters, 1, cutoff):
        return by_letters[found[0]]
    shuffled = (name for other, name in by_letters.items() if sorted(other) == sorted(letters))
    return next(shuffled, None) if len(letters) > 3 else None


def did_you_mean(key: object, names: Iterable[str]) -> str:
    """The end of a message about an unknown key: the likely one, or else all of them."""
    names = list(names)
    if name := closest_key(key, names, 0.6):
        return f"did you mean {name!r}?"
    return f"choose from {', '.join(names)}"


def split_known_keys(
    value: object, names: Iterable[str], where: str, *, keep_nulls: bool = False
) -> tuple[dict[str, object], list[object]]:
    """A JSON object's values under their proper names, and its other keys. Null is absent."""
    if not isinstance(value, Mapping):
        raise InputError(f"{where}: must be an object, {{...}}, not {quoted(value)}")
    by_letters = {normalised_key(name): name for name in names}
    known: dict[str, object] = {}
    unknown = []
    for key, entry in value.items():
        name = None if _is_marked(key) else by_letters.get(normalised_key(key))
        if name is None:
            unknown.append(key)
        elif name in known:
            raise InputError(f"{where}: {name!r} is given twice, once as {quoted(key)}")
        elif entry is not None or keep_nulls:
            known[name] = entry
    return known, unknown


def is_note(key: object) -> bool:
    """Whether a key is one that people use for remarks, JSON having no comments."""
    letters = normalised_key(key)
    return _is_marked(key) or letters in NOTE_KEYS or letters.endswith(_NOTE_ENDINGS)


def _is_marked(key: object) -> bool:
    """People switch a setting off by a mark in front, as in `_max_beams`."""
    return str(key).startswith(tuple(NOTE_MARKS))
