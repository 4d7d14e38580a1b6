"""Matches JSON keys and table headers regardless of case, spacing and punctuation."""

import functools
import re
import unicodedata
from collections.abc import Iterable, Mapping

from crabpgm.errors import InputError
from crabpgm.formats.messages import quoted
from crabpgm.support.spelling import closest_match

NOTE_KEYS = ("name", "title", "description", "note", "notes", "comment", "comments")
NOTE_MARKS = "_$#/"

_NOTE_ENDINGS = ("note", "notes", "comment", "comments", "description")
_NOT_A_LETTER = re.compile(r"[\W_]+")
_LONGEST_KEY = 100


def normalised_key(key: object) -> str:
    """Return a key without case, spaces or punctuation, so `Max Beams` matches `max_beams`."""
    return _normalised_text(str(key)[:_LONGEST_KEY])


@functools.lru_cache(4096)
def _normalised_text(text: str) -> str:
    """Return text without case, spaces or punctuation. It is cached, since keys recur."""
    return _NOT_A_LETTER.sub("", unicodedata.normalize("NFKC", text).casefold())


def key_without_unit(key: object) -> str:
    """Return a header as a normalised key, without a unit in brackets at its end."""
    return normalised_key(re.split(r"[(\[]", str(key), maxsplit=1)[0])


def closest_key(key: object, names: Iterable[str], cutoff: float = 0.8) -> str | None:
    """Return the name of which `key` is probably a misspelling, or None.

    A lower `cutoff`, a similarity from 0 to 1, accepts more distant names.
    """
    by_letters = {normalised_key(name): name for name in names}
    letters = normalised_key(key)
    if (found := closest_match(letters, by_letters, cutoff)) is not None:
        return by_letters[found]
    shuffled = (name for other, name in by_letters.items() if sorted(other) == sorted(letters))
    return next(shuffled, None) if len(letters) > 3 else None


def suggest_name(key: object, names: Iterable[str]) -> str:
    """Return the end of a message about an unknown key: the closest name, or all the names."""
    names = list(names)
    if name := closest_key(key, names, 0.6):
        return f"did you mean {name!r}?"
    return f"choose from {', '.join(names)}"


def split_known_keys(
    value: object, names: Iterable[str], where: str, *, keep_nulls: bool = False
) -> tuple[dict[str, object], list[object]]:
    """Split a JSON object into its values under the known `names`, and its other keys.

    Keys match whatever their case and punctuation. A null counts as absent, unless `keep_nulls`.
    """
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
    """Return whether a key is one that people use for remarks, since JSON has no comments."""
    letters = normalised_key(key)
    return _is_marked(key) or letters in NOTE_KEYS or letters.endswith(_NOTE_ENDINGS)


def _is_marked(key: object) -> bool:
    """Return whether a key is commented out by a leading mark, as `_max_beams` is."""
    return str(key).startswith(tuple(NOTE_MARKS))
