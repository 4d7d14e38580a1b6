"""Reads a file of whitespace-separated numbers a piece at a time, and knows where it is."""

import contextlib
import io
import math
import re
import sys
from collections.abc import Iterator
from decimal import Decimal
from itertools import islice
from typing import TextIO

import numpy as np

from crabpgm.errors import InputError, TooLargeError
from crabpgm.mrf.model.checks import LARGEST_LOG
from crabpgm.support.arrays import Floats
from crabpgm.support.reading import marked_encoding, open_input
from crabpgm.support.writing import PathLike

LARGEST_FILE_CHARACTERS = 2**32
SMALLEST_FLOAT = sys.float_info.min
"""Of those that hold all their digits."""

_PIECE_CHARACTERS = 2**20
_LONGEST_WORD = 2000
_COMMENT = re.compile(r"#.*")
_WHOLE = re.compile(r"\+?([0-9]{1,30})(\.0*)?")
# Marks that editors leave behind: a byte-order mark, a zero-width space, DOS's end of file.
_INVISIBLE = re.compile("[\ufeff\u200b\x1a]")


@contextlib.contextmanager
def open_words(path: PathLike) -> Iterator["Words"]:
    """The words of a text file, gzipped or not. `#` starts a comment."""
    with open_input(path) as stream:
        encoding = marked_encoding(stream.peek(4)[:4]) or "utf-8"  # type: ignore[attr-defined]
        with io.TextIOWrapper(stream, encoding, errors="replace") as text:
            yield Words(text, path)


class Words:
    """Nothing is allocated on the strength of a count that the file only claims."""

    def __init__(self, text: TextIO, path: PathLike) -> None:
        self._text, self._path = text, path
        self._piece, self._unfinished = "", ""
        self._words: list[str] = []
        self._tail: Floats | None = None
        self._taken = self._lines_before = self._characters = 0

    def at_end(self) -> bool:
        """Whether every word has been taken."""
        while self._taken == len(self._words):
            if not self._read_piece():
                return True
        return False

    def word(self, what: str) -> str:
        """The next word, which the messages call `what`."""
        self._require_more(what)
        self._taken += 1
        return self._words[self._taken - 1]

    def whole(self, what: str) -> int:
        """The next word as a whole number, 0 or more."""
        word = self.word(what)
        if len(word) < 9 and word.isascii() and word.isdigit():
            return int(word)
        found = _WHOLE.fullmatch(word)
        if found is None:
            raise self.fault(f"{what} must be a whole number, 0 or more, not {shown(word)}")
        return int(found[1])

    def count(self, things: str, most: int) -> int:
        """The next word as a number of things, up to a limit."""
        count = self.whole(f"the number of {things}")
        if count > most:
            cause = f"the number of {things} is too large: {count:,}, and the limit is {most:,}"
            raise self.fault(cause, TooLargeError)
        return count

    def require_end(self, last: str) -> None:
        """Refuse any word after `last`."""
        if not self.at_end():
            raise self.fault(f"{shown(self.word('its end'))} follows {last}")

    def log_potentials(self, count: int, what: str) -> Floats:
        """The logarithms of the next words, which are finite numbers, 0 or more."""
        parts = []
        while count:
            if self.at_end():
                self._require_more(f"the last {count:,} entries of {what}")
            values = self._next_logs(count)
            if values is None:
                raise self._first_bad_potential(what)
            parts.append(values)
            self._taken += len(values)
            count -= len(values)
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def preview(self) -> str:
        """Before any word is taken: the first million characters, without comments."""
        return "" if self.at_end() else self._piece

    def rest(self) -> str:
        """Before any word is taken: all the text, without comments."""
        pieces = [self.preview()]
        while self._read_piece():
            pieces.append(self._piece)
        return "".join(pieces)

    def _line(self) -> int:
        """The line of the word last taken."""
        last = next(islice(re.finditer(r"\S+", self._piece), max(self._taken - 1, 0), None), None)
        return 1 + self._lines_before + self._piece.count("\n", 0, last.start() if last else 0)

    def fault(self, cause: str, kind: type[InputError] = InputError) -> InputError:
        """An error at the word last taken."""
        return kind(f"{self._path}, line {self._line()}: {cause}")

    def _require_more(self, what: str) -> None:
        if self.at_end():
            state = "is cut short" if self._characters else "is empty"
            raise InputError(f"{self._path}: the file {state}: it ends before {what}")

    def _next_logs(self, most: int) -> Floats | None:
        """Converts the rest of the piece at once, which is much faster than table by table."""
        left = len(self._words) - self._taken
        if self._tail is None:
            tail = as_logs(self._words[self._taken :])
            self._tail = np.empty(0) if tail is None else tail
        if len(self._tail):
            return self._tail[-left:][:most]
        return as_logs(self._words[self._taken : self._taken + most])

    def _first_bad_potential(self, what: str) -> InputError:
        words = self._words[self._taken :]
        place, word = next((i, w) for i, w in enumerate(words) if as_logs([w]) is None)
        self._taken += place + 1
        hint = "; use a decimal point, and spaces between numbers" if "," in word else ""
        return self.fault(f"{what} holds {shown(word)}, not a finite number, 0 or more{hint}")

    def _read_piece(self) -> bool:
        """Move on by a piece, keeping back a word or comment that it cuts in two."""
        fresh = self._text.read(_PIECE_CHARACTERS)
        piece, self._unfinished = _INVISIBLE.sub(" ", self._unfinished + fresh), ""
        if not piece:
            return False
        self._characters += len(fresh)
        if self._characters > LARGEST_FILE_CHARACTERS:
            raise TooLargeError(f"{self._path}: larger than the limit of 4 GB of text")
        goes_on = len(fresh) == _PIECE_CHARACTERS
        if goes_on and "#" in piece[piece.rfind("\n") + 1 :]:
            self._unfinished = "#"
        elif goes_on and not piece[-1].isspace():
            self._unfinished = piece.rsplit(maxsplit=1)[-1]
            piece = piece[: -len(self._unfinished)]
        self._lines_before += self._piece.count("\n")
        self._piece = _COMMENT.sub("", piece)
        self._words, self._taken, self._tail = self._piece.split(), 0, None
        if len(self._unfinished) > _LONGEST_WORD:
            raise InputError(f"{self._path}: not a text file of numbers with spaces between them")
        return True


def shown(word: str) -> str:
    """A word of a file, fit for a message."""
    return repr(word if len(word) <= 24 else word[:21] + "...")


def _log_of_word(word: str) -> float:
    """The logarithm of a number that a float may not hold, such as 1e-400. NaN if there is none."""
    digits, _, exponent = word.lower().partition("e")
    try:
        leading, _, shift = f"{Decimal(digits):.17e}".partition("e")
        if float(leading) == 0:
            return -math.inf
        log = math.log(float(leading)) + (int(shift) + float(exponent or 0)) * math.log(10)
    except (ValueError, ArithmeticError):
        return math.nan
    return log if abs(log) <= LARGEST_LOG else math.nan


def as_logs(words: list[str]) -> Floats | None:
    """The logarithms of finite numbers, 0 or more. None if some word is not one."""
    try:
        values = np.array(words, np.float64)
    except ValueError:
        return None
    # Python reads 1_0 as 10, which no writer of such a file means.
    if not (values.min() >= 0 and values.max() < np.inf) or "_" in "".join(words):
        return None
    outside = np.flatnonzero(values < SMALLEST_FLOAT)
    values[outside] = 1.0
    logs = np.log(values, out=values)
    spelled = [words[place] for place in outside.tolist()]
    known = {word: _log_of_word(word) for word in set(spelled)}
    logs[outside] = [known[word] for word in spelled]
    return None if any(map(math.isnan, known.values())) else logs
