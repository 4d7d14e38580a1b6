"""Reads a file of whitespace-separated tokens a block at a time, and keeps track of the line."""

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
from crabpgm.support.reading import binary_format, marked_encoding, open_input, peek
from crabpgm.support.writing import PathLike

MAX_FILE_CHARACTERS = 2**32
SMALLEST_FLOAT = sys.float_info.min
"""The smallest normal float. Those below it have fewer significant digits."""

_BLOCK_CHARACTERS = 2**20
_LONGEST_TOKEN = 2000
_COMMENT = re.compile(r"#.*")
_WHOLE = re.compile(r"\+?([0-9]{1,30})(\.0*)?")
# Marks that editors leave behind: a byte-order mark, a zero-width space, DOS's end of file.
_INVISIBLE = re.compile("[\ufeff\u200b\x1a]")


@contextlib.contextmanager
def open_tokens(path: PathLike, holds_logs: bool = False) -> Iterator["TokenReader"]:
    """Open a text file, compressed or not, as a stream of tokens. `#` starts a comment.

    With `holds_logs`, the potentials in the file are written as natural logarithms.
    """
    with open_input(path) as stream:
        head = peek(stream)
        if kind := binary_format(head):
            raise InputError(f"{path}: not a text file: it is {kind}")
        encoding = marked_encoding(head) or "utf-8"
        with io.TextIOWrapper(stream, encoding, errors="replace") as text:
            yield TokenReader(text, path, holds_logs)


class TokenReader:
    """A stream of whitespace-separated tokens, with errors that name the file and line.

    Nothing is allocated on the strength of a count that the file only claims. In each method,
    `what` names the expected item for the error message.
    """

    def __init__(self, text: TextIO, path: PathLike, holds_logs: bool = False) -> None:
        self._text, self._path = text, path
        self._parse = _parse_logs if holds_logs else parse_as_logs
        self._block, self._unfinished = "", ""
        self._tokens: list[str] = []
        self._parsed_logs: Floats | None = None
        self._taken = self._lines_before = self._characters = 0
        self.opening = ""
        """The first block of the text with its comments, once a token has been consumed."""

    def at_end(self) -> bool:
        """Return whether every token has been consumed."""
        while self._taken == len(self._tokens):
            if not self._read_block():
                return True
        return False

    def token(self, what: str) -> str:
        """Consume and return the next token."""
        self._require_more(what)
        self._taken += 1
        return self._tokens[self._taken - 1]

    def integer(self, what: str) -> int:
        """Consume the next token, and return it as a non-negative integer."""
        token = self.token(what)
        if len(token) < 9 and token.isascii() and token.isdigit():
            return int(token)
        found = _WHOLE.fullmatch(token)
        if found is None:
            raise self.error(f"{what} must be a whole number, 0 or more, not {quoted(token)}")
        return int(found[1])

    def count(self, things: str, limit: int) -> int:
        """Consume the next token as the number of `things`; raise `TooLargeError` above `limit`."""
        count = self.integer(f"the number of {things}")
        if count > limit:
            cause = f"the number of {things} is too large: {count:,}, and the limit is {limit:,}"
            raise self.error(cause, TooLargeError)
        return count

    def require_end(self, last: str) -> None:
        """Raise if any token is left. `last` names what should have ended the file."""
        if not self.at_end():
            raise self.error(f"{quoted(self.token('its end'))} follows {last}")

    def log_potentials(self, count: int, what: str) -> Floats:
        """Consume `count` potentials, and return their natural logarithms."""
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
        """Return the first million characters, without comments. Call it before any token."""
        return "" if self.at_end() else self._block

    def rest(self) -> str:
        """Return all the text, without comments. Call it before consuming any token."""
        blocks = [self.preview()]
        while self._read_block():
            blocks.append(self._block)
        return "".join(blocks)

    def _line(self) -> int:
        """Return the line number of the token that was consumed last."""
        last = next(islice(re.finditer(r"\S+", self._block), max(self._taken - 1, 0), None), None)
        return 1 + self._lines_before + self._block.count("\n", 0, last.start() if last else 0)

    def error(self, cause: str, kind: type[InputError] = InputError) -> InputError:
        """Return an error that gives `cause` at the line of the token consumed last."""
        return kind(f"{self._path}, line {self._line()}: {cause}")

    def _require_more(self, what: str) -> None:
        """Raise if the file ends here, before `what`."""
        if self.at_end():
            state = "is cut short" if self._characters else "is empty"
            raise InputError(f"{self._path}: the file {state}: it ends before {what}")

    def _next_logs(self, limit: int) -> Floats | None:
        """Return the logarithms of up to `limit` next tokens of this block, or None if one is bad.

        The rest of the block is converted at once, which is much faster than table by table.
        """
        left = len(self._tokens) - self._taken
        if self._parsed_logs is None:
            tail = self._parse(self._tokens[self._taken :])
            self._parsed_logs = np.empty(0) if tail is None else tail
        if len(self._parsed_logs):
            return self._parsed_logs[-left:][:limit]
        return self._parse(self._tokens[self._taken : self._taken + limit])

    def _first_bad_potential(self, what: str) -> InputError:
        """Advance to the first token that is not a valid potential, and return its error."""
        tokens = self._tokens[self._taken :]
        place, token = next((i, w) for i, w in enumerate(tokens) if self._parse([w]) is None)
        self._taken += place + 1
        hint = "; use a decimal point, and spaces between numbers" if "," in token else ""
        if self._parse is _parse_logs:
            return self.error(f"{what} holds {quoted(token)}, not a finite number or -inf{hint}")
        if _parse_logs([token]) is not None:
            hint = "; a UAI file of logarithms needs the suffix .LG"
        return self.error(f"{what} holds {quoted(token)}, not a finite number, 0 or more{hint}")

    def _read_block(self) -> bool:
        """Read and split the next block of text. Return False at the end of the file.

        A token or a comment that the end of the block cuts in two is kept for the next block.
        """
        fresh = self._text.read(_BLOCK_CHARACTERS)
        block, self._unfinished = _INVISIBLE.sub(" ", self._unfinished + fresh), ""
        if not block:
            return False
        self.opening = self.opening or block
        self._characters += len(fresh)
        if self._characters > MAX_FILE_CHARACTERS:
            raise TooLargeError(f"{self._path}: larger than the limit of 4 GB of text")
        goes_on = len(fresh) == _BLOCK_CHARACTERS
        if goes_on and "#" in block[block.rfind("\n") + 1 :]:
            self._unfinished = "#"
        elif goes_on and not block[-1].isspace():
            self._unfinished = block.rsplit(maxsplit=1)[-1]
            block = block[: -len(self._unfinished)]
        self._lines_before += self._block.count("\n")
        self._block = _COMMENT.sub("", block)
        self._tokens, self._taken, self._parsed_logs = self._block.split(), 0, None
        if len(self._unfinished) > _LONGEST_TOKEN:
            raise InputError(f"{self._path}: not a text file of numbers with spaces between them")
        return True


def quoted(token: str) -> str:
    """Return text from a file in quotation marks, shortened to fit an error message."""
    return repr(token if len(token) <= 24 else token[:21] + "...")


def _log_of_token(token: str) -> float:
    """Return the logarithm of a number that may underflow, such as 1e-400, or NaN if invalid."""
    digits, _, exponent = token.lower().partition("e")
    try:
        leading, _, shift = f"{Decimal(digits):.17e}".partition("e")
        if float(leading) == 0:
            return -math.inf
        log = math.log(float(leading)) + (int(shift) + float(exponent or 0)) * math.log(10)
    except (ValueError, ArithmeticError):
        return math.nan
    return log if abs(log) <= LARGEST_LOG else math.nan


def _parse_logs(tokens: list[str]) -> Floats | None:
    """Parse numbers that are logarithms already, -inf among them, or return None if one is bad."""
    try:
        logs = np.array(tokens, np.float64)
    except ValueError:
        return None
    logs[logs < -LARGEST_LOG] = -np.inf
    return logs if logs.max() <= LARGEST_LOG and "_" not in "".join(tokens) else None


def parse_as_logs(tokens: list[str]) -> Floats | None:
    """Parse finite, non-negative numbers, and return their logarithms, or None if one is bad."""
    try:
        values = np.array(tokens, np.float64)
    except ValueError:
        return None
    # Python reads 1_0 as 10, which no writer of such a file means.
    if not (values.min() >= 0 and values.max() < np.inf) or "_" in "".join(tokens):
        return None
    outside = np.flatnonzero(values < SMALLEST_FLOAT)
    values[outside] = 1.0
    logs = np.log(values, out=values)
    spelled = [tokens[place] for place in outside.tolist()]
    known = {token: _log_of_token(token) for token in set(spelled)}
    logs[outside] = [known[token] for token in spelled]
    return None if any(map(math.isnan, known.values())) else logs
