"""The pairwise tables of a flat model, and the recognition of Potts and truncated-linear ones.

A message through a table of either kind takes time linear in the number of states.

References:
    Felzenszwalb and Huttenlocher, "Efficient belief propagation for early vision", International
        Journal of Computer Vision, 2006.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from crabpgm.support.arrays import Floats, Ints

LINEAR_SAFE_LOG_RANGE = 150.0
"""Messages through tables whose logs span at most this cannot underflow in the linear domain."""

_ONE_FORM_BYTES = 32e6
_PADDING = 8

FEWEST_STATES = 32
"""Tables with fewer states are not recognised, since a pass over all entries is as fast."""

_ROUNDING = 16 * np.finfo(float).eps
_ENTRIES_AT_ONCE = 2**16


class _Weights(NamedTuple):
    """All tables in the linear domain, and two facts about their range."""

    values: Floats
    is_linear_safe: bool
    has_zeros: bool


class PairwiseTables:
    """Row-major tables as logs and as weights, each form made when it is first needed.

    Table `t` is the slice `start[t]:start[t + 1]` of either form, and its weights are
    `exp(logs - peaks[t])`. The `logs` given are copied. `size` is the number of rows and of
    columns that every table has, or 0.
    """

    def __init__(self, start: Ints, logs: Floats, size: int = 0) -> None:
        self.start, self._size = start, size
        self.peaks = _peaks(start, logs)
        self.truncated = recognise_truncated_linear(logs, size)
        self._logs: Floats | None = logs
        if logs.nbytes > _ONE_FORM_BYTES and self.is_linear_safe:
            # Mild weights lose nothing but rounding, so a large model need not hold both forms.
            self._logs = None
        else:
            self._logs = _padded_array(len(logs))
            self._logs[:] = logs

    def __reduce__(self) -> tuple[type["PairwiseTables"], tuple[Ints, Floats, int]]:
        """Pickle the tables by their logs, since a plain copy would lose the arrays' padding."""
        return PairwiseTables, (self.start, self.logs, self._size)

    @property
    def logs(self) -> Floats:
        """Every entry as a logarithm."""
        if self._logs is None:
            with np.errstate(divide="ignore"):
                logs = np.log(self.weights, out=_padded_array(len(self.weights)))
            self._add_to_each_table(logs, self.peaks)
            self._logs = logs
        return self._logs

    @property
    def weights(self) -> Floats:
        """Every entry in the linear domain, divided by the largest entry of its table."""
        return self._weights.values

    @property
    def is_linear_safe(self) -> bool:
        """Whether the non-zero entries of every table lie within `LINEAR_SAFE_LOG_RANGE`."""
        return self._weights.is_linear_safe

    @property
    def has_zeros(self) -> bool:
        """Whether some table rules a pair of states out."""
        return self._weights.has_zeros

    @cached_property
    def _weights(self) -> _Weights:
        """The tables in the linear domain, computed on first use."""
        values = _padded_array(len(self.logs))
        values[:] = self.logs
        self._add_to_each_table(values, -self.peaks)
        lowest = values.min(initial=0.0)
        if has_zeros := bool(lowest == -np.inf):
            lowest = values.min(initial=0.0, where=values > -np.inf)
        with np.errstate(under="ignore"):
            return _Weights(
                np.exp(values, out=values), bool(lowest >= -LINEAR_SAFE_LOG_RANGE), has_zeros
            )

    def _add_to_each_table(self, logs: Floats, amounts: Floats) -> None:
        """Add `amounts[t]` to every entry of table `t` in `logs`, in place."""
        lengths = np.diff(self.start)
        if len(lengths) and (lengths == lengths[0]).all():
            logs.reshape(len(lengths), -1)[:] += amounts[:, None]
        else:
            logs += np.repeat(amounts, lengths)


def _padded_array(length: int) -> Floats:
    """Return an uninitialised array followed by zeros, so that SIMD loads may run past its end."""
    whole = np.empty(length + _PADDING)
    whole[length:] = 0.0
    return whole[:length]


def _peaks(start: Ints, logs: Floats) -> Floats:
    """Return the largest log of each table, or 0 for a table whose potentials are all zero.

    Table `t` is `logs[start[t]:start[t + 1]]`.
    """
    if len(start) == 1:
        return np.empty(0)
    peaks = np.maximum.reduceat(logs, start[:-1])
    peaks[peaks == -np.inf] = 0.0
    return peaks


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
        """Return the same parameters in the linear domain, relative to each table's peak."""
        logs = self.same - peaks, self.step, self.far - peaks, self.overshoot - peaks
        with np.errstate(under="ignore"):
            same, step, far, overshoot = map(np.exp, logs)
        return TruncatedLinear(same, step, far, overshoot, self.reach)


def recognise_truncated_linear(logs: Floats, size: int) -> TruncatedLinear | None:
    """Return the truncated-linear parameters of concatenated square tables, if all have that form.

    Each table is `size` by `size`. Differences within rounding are ignored.
    """
    if size < FEWEST_STATES or not len(logs):
        return None
    tables, parts = logs.reshape(-1, size, size), []
    at_once = max(_ENTRIES_AT_ONCE // size**2, 1)
    with np.errstate(invalid="ignore", over="ignore", divide="ignore"):
        for first in range(0, len(tables), at_once):
            some = tables[first : first + at_once]
            parts.append(_fit_first_rows(some[:, 0]))
            if not _matches(parts[-1], some):
                return None
    form = TruncatedLinear(*map(np.concatenate, zip(*parts, strict=True)))
    # Tables that say nothing are common in other models, and not worth compiling kernels for.
    return form if (form.same != form.far).any() else None


def _fit_first_rows(rows: Floats) -> TruncatedLinear:
    """Return the only truncated-linear parameters that tables with these first rows could have."""
    same, far = rows[:, 0], rows[:, -1]
    reach = 1 + _close(rows[:, 1:], far[:, None], same[:, None]).argmax(axis=1)
    step = (rows[np.arange(len(rows)), reach - 1] - same) / (reach - 1)
    step[reach == 1] = -np.inf
    return TruncatedLinear(same, step, far, np.minimum(same + step * reach, far), reach)


def _matches(form: TruncatedLinear, tables: Floats) -> bool:
    """Return whether the truncated-linear parameters reproduce every entry of the tables."""
    states = np.arange(tables.shape[1])
    rows = np.maximum(form.same[:, None] + form.step[:, None] * states, form.far[:, None])
    rows[:, 0] = form.same
    if not ((form.step < 0).all() and _close(tables[:, 0], rows, rows[:, :1]).all()):
        return False
    expected = rows[:, np.abs(states[:, None] - states)]
    return bool(_close(tables, expected, form.same[:, None, None]).all())


def _close(first: Floats, second: Floats, origin: Floats) -> np.ndarray:
    """Return where two arrays are equal up to the rounding of a sum that began at `origin`."""
    scale = 1 + np.abs(second) + np.where(origin > -np.inf, np.abs(origin), 0)
    return np.asarray(
        (first == second) | (np.abs(first - second) < _ROUNDING * scale) & (scale < np.inf)
    )
