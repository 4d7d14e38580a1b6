"""Splits a text into `keyword head { body }` blocks, as the BIF and Hugin NET formats have them."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from crabpgm.errors import InputError
from crabpgm.mrf.io.bayes_net import MAX_FILE_BYTES
from crabpgm.mrf.io.tokenizer import quoted
from crabpgm.support.reading import read_text
from crabpgm.support.writing import PathLike

_STRING = r'"((?:[^"\\]|\\.)*+)("?)'
_C_COMMENT = r"/\*(?s:.*?)(?:\*/|\Z)|(?<!:)//.*"
"""The two slashes of a web address, which properties often hold, begin no comment."""
_PLACEHOLDER_MARK = "\ue000"
_PLACEHOLDER = re.compile(f"{_PLACEHOLDER_MARK}[0-9]+")


class TextBlock(NamedTuple):
    """One `keyword head { body }`, with the line on which it begins."""

    line: int
    keyword: str
    head: str
    body: str


class BracedText:
    """A file's text without its comments, and with a placeholder word for each quoted string.

    Punctuation inside a string thus cannot be mistaken for syntax. Line numbers are preserved.
    `comment` is a regular expression for any comments beyond those of C.
    """

    def __init__(self, path: PathLike, comment: str | None = None) -> None:
        self._path = path
        self._strings: dict[str, str] = {}
        text = re.sub(r"\r\n?", "\n", read_text(path, MAX_FILE_BYTES))
        pattern = "|".join(filter(None, [_STRING, _C_COMMENT, comment]))
        self.text = re.sub(pattern, self._replace, text).rstrip()

    def unquote(self, name: str) -> str:
        """Return a name without surrounding spaces, and with its quoted strings put back."""
        if _PLACEHOLDER_MARK not in name:
            return name.strip()
        return _PLACEHOLDER.sub(lambda found: self._strings.get(found[0], ""), name.strip())

    def blocks(self, pattern: re.Pattern[str]) -> Iterator[TextBlock]:
        """Yield the blocks that make up the text, with each run of whitespace as one space.

        `pattern` matches one block, and has the groups keyword, head and body.
        """
        position, line = 0, 1
        while position < len(self.text):
            found = pattern.match(self.text, position)
            if found is None:
                rest = self.text[position:].lstrip()
                line += self.text.count("\n", position, len(self.text) - len(rest))
                raise InputError(
                    f"{self._path}, line {line}: {quoted(self.unquote(rest.splitlines()[0]))} "
                    "does not begin a whole block of a discrete Bayesian network"
                )
            first_line = line + self.text.count("\n", position, found.start(1))
            yield TextBlock(first_line, *(" ".join(part.split()) for part in found.groups("")))
            line += found[0].count("\n")
            position = found.end()

    def _replace(self, found: re.Match[str]) -> str:
        """Return the replacement for a matched comment or quoted string, keeping its line ends.

        A comment becomes a space, and a string becomes a placeholder word that `unquote` restores.
        A string that is never closed raises `InputError`.
        """
        line_ends = "\n" * found[0].count("\n")
        content, closing_quote = found.groups()
        if content is None:
            return f" {line_ends}"
        if not closing_quote:
            line = 1 + found.string.count("\n", 0, found.start())
            raise InputError(f"{self._path}, line {line}: a quotation mark is never closed")
        placeholder = f"{_PLACEHOLDER_MARK}{len(self._strings)}"
        self._strings[placeholder] = re.sub(r"\\(.)", r"\1", content)
        return f" {placeholder} {line_ends}"
