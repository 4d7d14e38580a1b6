"""Recognises Potts and truncated-linear tables, whose messages take time linear in the states."""

from typing import NamedTuple

import numpy as np

from crabpgm.support.arrays import Floats, Ints

FEWEST_STATES = 32
"""With fewer, a pass over the whole table is about as fast."""

_ROUNDING = 16 * np.finfo(float).eps
_ENTRIES_AT_ONCE = 2**16


class TruncatedLinear(NamedTuple):
    """Square tables whose logs depend on the distance d between the two states.

    They are `same + step * d` while d is below `reach`, and `far` from there on. A Potts table has
    a reach of 1, and is the only kind whose `far` may exceed its `same`. Each field has a value
    for each table.
    """

    same: Floats
    step: Floats
    far: Floats
    overshoot: Floats
    """`same + step * reach`, which is at most `far`."""
    reach: Ints

    def as_weights(self, peaks: Floats) -> "TruncatedLinear":
        """The same tables as shares of their largest entries."""
        logs = self.same - peaks, self.step, self.far - peaks, self.overshoot - peaks
        with np.errstate(under="ignore"):
            same, step, far, overshoot = map(np.exp, logs)
        return TruncatedLinear(same, step, far, overshoot, self.reach)


def recognise(logs: Floats, size: int) -> TruncatedLinear | None:
    """The form of `size` by `size` tables laid end to end, if all have one, to within rounding."""
    if size < FEWEST_STATES or not len(logs):
        return None
    tables, parts = logs.reshape(-1, size, size), []
    at_once = max(_ENTRIES_AT_ONCE // size**2, 1)
    with np.errstate(invalid="ignore", over="ignore", divide="ignore"):
        for first in range(0, len(tables), at_once):
            some = tables[first : first + at_once]
            parts.append(_fitted(some[:, 0]))
            if not _matches(parts[-1], some):
                return None
    form = TruncatedLinear(*map(np.concatenate, zip(*parts, strict=True)))
    # Tables that say nothing are common in other models, and not worth compiling kernels for.
    return form if (form.same != form.far).any() else None


def _fitted(rows: Floats) -> TruncatedLinear:
    """The only form that tables with these first rows could have."""
    same, far = rows[:, 0], rows[:, -1]
    reach = 1 + _close(rows[:, 1:], far[:, None], same[:, None]).argmax(axis=1)
    step = (rows[np.arange(len(rows)), reach - 1] - same) / (reach - 1)
    step[reach == 1] = -np.inf
    return TruncatedLinear(same, step, far, np.minimum(same + step * reach, far), reach)


def _matches(form: TruncatedLinear, tables: Floats) -> bool:
    states = np.arange(tables.shape[1])
    rows = np.maximum(form.same[:, None] + form.step[:, None] * states, form.far[:, None])
    rows[:, 0] = form.same
    if not ((form.step < 0).all() and _close(tables[:, 0], rows, rows[:, :1]).all()):
        return False
    expected = rows[:, np.abs(states[:, None] - states)]
    return bool(_close(tables, expected, form.same[:, None, None]).all())


def _close(first: Floats, second: Floats, origin: Floats) -> np.ndarray:
    """Equal but for the rounding of a sum that began at `origin`."""
    scale = 1 + np.abs(second) + np.where(origin > -np.inf, np.abs(origin), 0)
    return np.asarray(
        (first == second) | (np.abs(first - second) < _ROUNDING * scale) & (scale < np.inf)
    )
