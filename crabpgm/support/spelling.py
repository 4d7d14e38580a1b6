"""Finds the name that a user probably meant, for "did you mean" hints in error messages."""

import difflib
from collections.abc import Iterable

_LONGEST_COMPARED = 200


def closest_match(word: str, candidates: Iterable[str], cutoff: float = 0.6) -> str | None:
    """Return the candidate that is spelt most like `word`, or None if none is similar enough.

    `cutoff` is the least similarity that counts, from 0 to 1, by difflib's ratio.
    """
    matches = difflib.get_close_matches(word[:_LONGEST_COMPARED], list(candidates), 1, cutoff)
    return matches[0] if matches else None


def did_you_mean(word: str, candidates: Iterable[str], cutoff: float = 0.6) -> str:
    """Return "; did you mean 'x'?" to end a message about `word`, or "" with no close match.

    `cutoff` is the least similarity that counts, from 0 to 1.
    """
    match = closest_match(word, candidates, cutoff)
    return "" if match is None else f"; did you mean {match!r}?"
