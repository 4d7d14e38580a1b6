"""Reads numbers as spreadsheets write them: decimal commas and grouped thousands."""

import contextlib
import functools
import numbers
import re
import unicodedata
from collections.abc import Iterable, Sequence
from decimal import Decimal
from itertools import chain

from crabpgm.formats.spelling import shown

_EITHER_WAY = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")
_GROUPED = re.compile(r"([+-]?[1-9]\d{0,2}([., '’])\d{3}(?:\2\d{3})*)(?:(?!\2)([.,])(\d*))?")
_FRACTION = re.compile(r"[+-]?\d*([.,])\d+(?:[eE][+-]?\d+)?")


class Notation:
    """The way that one table writes its numbers.

    Only the likes of `1,234` and `1.234` can be read two ways. They are settled by the table's
    other numbers, then by its separator, and otherwise refused.
    """

    def __init__(self, columns: Iterable[Sequence[object]] = (), *, semicolons: bool = False):
        self._columns = list(columns)
        self.semicolons = semicolons

    @functools.cached_property
    def is_plain(self) -> bool:
        """Whether there is no comma in any number, so that `float` reads none of them wrongly."""
        return not any("," in "".join(_texts(column)) for column in self._columns)

    def number(self, cell: object) -> float:
        """The cell's value. Raises `ValueError` with the words that follow the cell's name."""
        if isinstance(cell, numbers.Real | Decimal) and not isinstance(cell, bool):
            with contextlib.suppress(OverflowError, ValueError):
                return float(cell)
        elif isinstance(cell, str):
            text = self._with_point(_tidied(cell))
            with contextlib.suppress(ValueError):
                return float(text)
        raise ValueError(f"must be a number, not {shown(cell)}")

    def _with_point(self, text: str) -> str:
        doubtful = _EITHER_WAY.fullmatch(text)
        if doubtful and self._is_decimal(doubtful[1], text):
            return text.replace(",", ".")
        if grouped := _GROUPED.fullmatch(text):
            return f"{grouped[1].replace(grouped[2], '')}.{grouped[4] or 0}"
        return text.replace(",", ".")

    def _is_decimal(self, mark: str, text: str) -> bool:
        decimal, grouping = self._marks
        if mark in grouping and mark not in decimal:
            return False
        if mark not in grouping and (
            mark in decimal or (not decimal and (mark == "." or self.semicolons))
        ):
            return True
        raise ValueError(
            f"is ambiguous: {text!r} could be {text.replace(mark, '')} or "
            f"{text.replace(mark, '.')}; use one decimal mark, and no thousands separator"
        )

    @functools.cached_property
    def _marks(self) -> tuple[set[str], set[str]]:
        """The marks that the table's unmistakable numbers use for decimals, and for thousands."""
        decimal, grouping = set[str](), set[str]()
        for text in {_tidied(cell) for column in self._columns for cell in _texts(column)}:
            if _EITHER_WAY.fullmatch(text):
                continue
            if grouped := _GROUPED.fullmatch(text):
                grouping.add(grouped[2])
                decimal.update(grouped[3] or "")
            elif fraction := _FRACTION.fullmatch(text):
                decimal.add(fraction[1])
        return decimal, grouping


def doubtful_point(cells: Iterable[str]) -> str | None:
    """A number such as `1.200`, if no other shows whether its point is a decimal mark."""
    marked = (_tidied(cell) for cell in cells if "." in cell or "," in cell)
    first = next(marked, "")
    doubtful = ("." in text and _EITHER_WAY.fullmatch(text) for text in chain([first], marked))
    return first if all(doubtful) else None


def _texts(cells: Sequence[object]) -> list[str]:
    return [cell for cell in cells if isinstance(cell, str)]


def _tidied(text: str) -> str:
    """Without padding, a spreadsheet's leading apostrophe, a degree sign or a typeset minus."""
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).replace("−", "-").replace("–", "-")
        text = text.strip().removesuffix("°")
    return text.strip().removeprefix("'")
