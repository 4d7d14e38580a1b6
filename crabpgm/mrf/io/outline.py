"""The variables and families of a Bayesian network's file, checked as they are met."""

import math
import re
from collections.abc import Iterator, Mapping

import numpy as np

from crabpgm.errors import InputError
from crabpgm.mrf.io.conditionals import warn_unless_conditional
from crabpgm.mrf.io.tokenizer import SMALLEST_FLOAT, parse_as_logs, quoted
from crabpgm.mrf.io.uai import MAX_SCOPE_SIZE
from crabpgm.mrf.model.checks import checked_states, describe, unknown_variable_error
from crabpgm.mrf.model.factors import Factor, FactorSet
from crabpgm.mrf.pairwise import PairwiseMRF, from_factors
from crabpgm.support.arrays import Floats
from crabpgm.support.memory import require_memory
from crabpgm.support.reading import read_text
from crabpgm.support.writing import PathLike

MAX_FILE_BYTES = 2**28
QUOTED_OR_COMMENT = r'"((?:[^"\\]|\\.)*+)("?)|/\*(?s:.*?)(?:\*/|\Z)|//.*'

_BYTES_PER_ENTRY = 500


class Outline:
    """Variables and states go by words, which are their names or stand in for them."""

    def __init__(self, path: PathLike) -> None:
        self.states: dict[str, list[str]] = {}
        self.parents: dict[str, list[str]] = {}
        self._path, self._built = path, FactorSet()
        self._names: dict[str, str] = {}
        self._any_case: dict[str, str] = {}

    def name(self, word: str) -> str:
        return self._names.get(word, word)

    def place(self, word: str) -> str:
        return describe([self.name(word)[:100]])

    def declare(self, word: str, states: list[str]) -> None:
        """Add a variable."""
        if word in self.states:
            raise InputError(f"{self.place(word)}: is declared twice")
        labels = [self.name(state) for state in states]
        if not any(labels):  # Hugin's numbered nodes leave their labels empty.
            labels = [str(position) for position in range(len(labels))]
        self._built.states[self.name(word)] = checked_states(self.name(word), labels)
        self.states[word], self._any_case[word.lower()] = states, word

    def family(self, words: list[str]) -> list[str]:
        """Add a table's child and then its parents. Returns them as they were declared."""
        words = [w if w in self.states else self._any_case.get(w.lower(), w) for w in words or [""]]
        place = f"the table of {self.place(words[0])}"
        for word in words:
            if word not in self.states:
                raise unknown_variable_error(place, self.name(word)[:100], self._built.states)
        if len(set(words)) < len(words) or len(words) > MAX_SCOPE_SIZE:
            raise InputError(f"{place} needs distinct variables, {MAX_SCOPE_SIZE} at most")
        if words[0] in self.parents:
            raise InputError(f"{place} is given twice")
        self.parents[words[0]] = words[1:]
        require_memory(_BYTES_PER_ENTRY * self.size(words[0]), place, "give it fewer parents")
        return words

    def size(self, child: str) -> int:
        """The number of entries in a variable's table."""
        return math.prod(len(self.states[word]) for word in [child, *self.parents[child]])

    def entries(self, child: str, text: str, count: int) -> str:
        """Checked numbers. One too small for a float becomes its logarithm, which is negative."""
        words, place = text.replace(",", " ").split(), f"the table of {self.place(child)}"
        if len(words) != count:
            raise InputError(f"{place} has {len(words):,} entries where {count:,} are needed")
        logs = parse_as_logs(words) if text.isascii() else None
        if logs is None:
            bad = next((w for w in words if parse_as_logs([w]) is None or not w.isascii()), text)
            raise InputError(f"{place} holds {quoted(bad)}, not a finite number, 0 or more")
        for tiny in np.flatnonzero((logs > -np.inf) & (logs < math.log(SMALLEST_FLOAT))):
            words[tiny] = repr(float(logs[tiny]))
        return " ".join(words)

    def require_complete(self) -> None:
        """Refuse a network with no variable, or with one that has no table."""
        if not self.states:
            raise InputError("declares no variable")
        for word in self.states:
            if word not in self.parents:
                raise InputError(f"{self.place(word)}: has no table; is the file cut short?")

    def model(self, tables: Mapping[str, Floats]) -> PairwiseMRF:
        """The model from pgmpy's tables of `entries`, with a row for each state of the child."""
        factors = []
        for child, parents in self.parents.items():
            scope = tuple(map(self.name, [*parents, child]))
            values = tables[child].T.reshape(self._built.shape(scope))
            with np.errstate(divide="ignore"):
                factors.append(Factor(scope, np.where(values < 0, values, np.log(abs(values)))))
            self._built.multiply(factors[-1])
        warn_unless_conditional(self._path, factors)
        return from_factors(self._built)


class TidiedText(Outline):
    """A text of blocks in braces, with no comments and no quotes."""

    def __init__(self, path: PathLike, quoted_or_comment: str) -> None:
        super().__init__(path)
        text = re.sub(r"\r\n?", "\n", read_text(path, MAX_FILE_BYTES))
        self._text = re.sub(quoted_or_comment, self._plain, text).rstrip()

    def stand_ins(self) -> dict[str, str]:
        """A word for each variable that pgmpy cannot take for another, as it would `a` for `A`."""
        return {word: f"v{number}" for number, word in enumerate(self.states)}

    def blocks(self, pattern: re.Pattern[str]) -> Iterator[tuple[str, ...]]:
        """The keyword, head and body of each block, each on one line."""
        place = 0
        while place < len(self._text):
            block = pattern.match(self._text, place)
            if block is None:
                rest = self._text[place:].lstrip()
                line = 1 + self._text.count("\n", 0, len(self._text) - len(rest))
                raise InputError(
                    f"{self._path}, line {line}: {quoted(rest.splitlines()[0])} does not begin a "
                    "whole block of a discrete Bayesian network"
                )
            place = block.end()
            yield tuple(" ".join(part.split()) for part in block.groups())

    def _plain(self, found: re.Match[str]) -> str:
        lines = "\n" * found[0].count("\n")
        if found[1] is None:
            return f" {lines}"
        if not found[2]:
            line = 1 + found.string.count("\n", 0, found.start())
            raise InputError(f"{self._path}, line {line}: a quotation mark is never closed")
        if re.fullmatch(r"[^\s,;(){}\[\]|=\\]+", found[1]):
            return f" {found[1]} "
        word = f"_quoted_{found[1].encode().hex()}"
        self._names[word] = re.sub(r"\\(.)", r"\1", found[1])
        return f" {word} {lines}"
