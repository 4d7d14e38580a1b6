"""The pairwise tables of a model, end to end in one array."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from crabpgm.mrf.model.truncated import recognise
from crabpgm.support.arrays import Floats, Ints

MILD_RANGE = 150.0
"""Messages through tables whose logs span no more than this cannot underflow as plain numbers."""

_ONE_FORM_BYTES = 32e6
_SLACK = 8


class _Weights(NamedTuple):
    values: Floats
    mild: bool
    has_zeros: bool


class Tables:
    """Row-major tables as logs and as weights, each form made when it is first needed.

    Table `t` is the slice `start[t]:start[t + 1]` of either form, and its weights are
    `exp(logs - peaks[t])`. The `logs` given are copied. `size` is the number of rows and of
    columns that every table has, or 0.
    """

    def __init__(self, start: Ints, logs: Floats, size: int = 0) -> None:
        self.start, self._size = start, size
        self.peaks = _peaks(start, logs)
        self.truncated = recognise(logs, size)
        self._logs: Floats | None = logs
        if logs.nbytes > _ONE_FORM_BYTES and self.mild:
            # Mild weights lose nothing but rounding, so a large model need not hold both forms.
            self._logs = None
        else:
            self._logs = _with_slack(len(logs))
            self._logs[:] = logs

    def __reduce__(self) -> tuple[type["Tables"], tuple[Ints, Floats, int]]:
        """A copy has to be built afresh, or its arrays would have no slack."""
        return Tables, (self.start, self.logs, self._size)

    @property
    def logs(self) -> Floats:
        """Every entry as a logarithm."""
        if self._logs is None:
            with np.errstate(divide="ignore"):
                logs = np.log(self.weights, out=_with_slack(len(self.weights)))
            self._shift(logs, self.peaks)
            self._logs = logs
        return self._logs

    @property
    def weights(self) -> Floats:
        """Every entry as a share of its table's largest."""
        return self._weights.values

    @property
    def mild(self) -> bool:
        """Whether the non-zero entries of every table lie within `MILD_RANGE`."""
        return self._weights.mild

    @property
    def has_zeros(self) -> bool:
        """Whether some table rules a pair of states out."""
        return self._weights.has_zeros

    @cached_property
    def _weights(self) -> _Weights:
        values = _with_slack(len(self.logs))
        values[:] = self.logs
        self._shift(values, -self.peaks)
        lowest = values.min(initial=0.0)
        if has_zeros := bool(lowest == -np.inf):
            lowest = values.min(initial=0.0, where=values > -np.inf)
        with np.errstate(under="ignore"):
            return _Weights(np.exp(values, out=values), bool(lowest >= -MILD_RANGE), has_zeros)

    def _shift(self, logs: Floats, amounts: Floats) -> None:
        """Add an amount to each table, in place, with no large temporary if all are one size."""
        lengths = np.diff(self.start)
        if len(lengths) and (lengths == lengths[0]).all():
            logs.reshape(len(lengths), -1)[:] += amounts[:, None]
        else:
            logs += np.repeat(amounts, lengths)


def _with_slack(length: int) -> Floats:
    """An array after whose end a vector instruction may read, and finds zeros."""
    whole = np.empty(length + _SLACK)
    whole[length:] = 0.0
    return whole[:length]


def _peaks(start: Ints, logs: Floats) -> Floats:
    """The largest log of each table, or 0 for a table of zeros."""
    if len(start) == 1:
        return np.empty(0)
    peaks = np.maximum.reduceat(logs, start[:-1])
    peaks[peaks == -np.inf] = 0.0
    return peaks
