"""Arrays that grow as new vehicles, beams and squares turn up."""

from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from crabpgm.support.arrays import Floats, Ints


def with_rows(table: Floats, rows: Ints) -> Floats:
    """The table, or if it lacks any of these rows a longer copy, filled up with zeros."""
    missing = int(rows.max(initial=-1)) + 1 - len(table)
    if missing <= 0:
        return table
    return np.concatenate([table, np.zeros((missing + len(table) // 4, *table.shape[1:]))])


def added(sums: Floats, rows: Ints, values: Floats | float) -> Floats:
    """`sums`, long enough, with each value added to its row."""
    sums = with_rows(sums, rows)
    np.add.at(sums, rows, values)
    return sums


class Numbering:
    """Numbers keys in the order in which they first turn up. `keys[n]` has number n."""

    def __init__(self, dtype: DTypeLike) -> None:
        self.keys: NDArray[Any] = np.zeros(0, dtype)
        self._order: Ints = np.zeros(0, np.int64)
        self._sorted = self.keys

    def of(self, keys: NDArray[Any]) -> Ints:
        place = np.searchsorted(self._sorted, keys)
        known = place < len(self._sorted)
        known[known] = self._sorted[place[known]] == keys[known]
        if known.all():
            return self._order[place]
        self.keys = np.concatenate([self.keys, np.unique(keys[~known])])
        self._order = np.argsort(self.keys, kind="stable")
        self._sorted = self.keys[self._order]
        return self.of(keys)


class Squares:
    """Numbers the squares of the map that vehicles have been in."""

    def __init__(self, side_m: float) -> None:
        self.side_m = side_m
        self._numbering = Numbering(np.complex128)

    def of(self, xy: Floats) -> Ints:
        column, row = np.floor(xy / self.side_m).T
        return self._numbering.of(column + 1j * row)

    def middles(self) -> Floats:
        keys = self._numbering.keys
        return np.asarray((np.column_stack([keys.real, keys.imag]) + 0.5) * self.side_m)
