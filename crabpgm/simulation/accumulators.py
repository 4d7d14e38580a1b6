"""Provides arrays and numberings that grow as a simulation meets new vehicles, beams and places."""

from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from crabpgm.support.arrays import Floats, Ints


def grow_rows(table: Floats, rows: Ints) -> Floats:
    """Return `table`, extended with rows of zeros if it is too short for the row indices `rows`."""
    missing = int(rows.max(initial=-1)) + 1 - len(table)
    if missing <= 0:
        return table
    return np.concatenate([table, np.zeros((missing + len(table) // 4, *table.shape[1:]))])


def add_to_rows(sums: Floats, rows: Ints, values: Floats) -> Floats:
    """Add each value to its row of `sums`, and return `sums`, extended if it was too short."""
    sums = grow_rows(sums, rows)
    for column, added in zip(np.atleast_2d(sums.T), np.atleast_2d(values.T), strict=True):
        column += np.bincount(rows, added, len(sums))
    return sums


class KeyNumbering:
    """A key numbering gives consecutive numbers to keys as they occur: `keys[n]` has number n."""

    def __init__(self, dtype: DTypeLike) -> None:
        self.keys: NDArray[Any] = np.zeros(0, dtype)
        self._order: Ints = np.zeros(0, np.int64)
        self._sorted = self.keys

    def of(self, keys: NDArray[Any]) -> Ints:
        """Return the number of each key, and assign new numbers to keys not seen before.

        A two-dimensional array is numbered as if its rows had been given one after another.
        """
        place = np.searchsorted(self._sorted, keys)
        known = place < len(self._sorted)
        known[known] = self._sorted[place[known]] == keys[known]
        if known.all():
            return self._order[place]
        new, first = np.unique(keys[~known], return_index=True)
        row = np.flatnonzero(~known)[first] // keys.shape[-1]
        self.keys = np.concatenate([self.keys, new[np.argsort(row, kind="stable")]])
        self._order = np.argsort(self.keys, kind="stable")
        self._sorted = self.keys[self._order]
        return self.of(keys)


class MapSquares:
    """This class numbers the squares of a map grid in which vehicles have been seen."""

    def __init__(self, side_m: float) -> None:
        self.side_m = side_m
        self._numbering = KeyNumbering(np.complex128)

    def of(self, xy: Floats) -> Ints:
        """Return the number of the square that contains each position."""
        column, row = np.moveaxis(np.floor(xy / self.side_m), -1, 0)
        return self._numbering.of(column + 1j * row)

    def centres(self) -> Floats:
        """Return the centre of each square seen so far, in order of number."""
        keys = self._numbering.keys
        return np.asarray((np.column_stack([keys.real, keys.imag]) + 0.5) * self.side_m)
