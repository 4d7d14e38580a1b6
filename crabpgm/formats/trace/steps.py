"""How the vehicles of a table move, which shows the units that its headers leave out."""

from typing import NamedTuple

import numpy as np

from crabpgm.support.arrays import Bools, Floats, Ints

_LEAST_MOVE_M = 0.2


class Steps(NamedTuple):
    """From each row to the next of the same vehicle."""

    start: Ints
    end: Ints
    interval: Floats
    shift_m: Floats

    @classmethod
    def of(cls, time: Floats, vehicle: Ints, xy: Floats) -> "Steps":
        order = np.lexsort((time, vehicle))
        start, end = order[:-1], order[1:]
        kept = (vehicle[start] == vehicle[end]) & (vehicle[start] >= 0)
        kept &= time[end] - time[start] > 1e-12
        start, end = start[kept], end[kept]
        return cls(start, end, time[end] - time[start], xy[end] - xy[start])

    @property
    def moved(self) -> Bools:
        return np.asarray(np.hypot(*self.shift_m.T) >= _LEAST_MOVE_M)

    @property
    def speed(self) -> Floats:
        """Metres in a unit of time."""
        return np.asarray(np.hypot(*self.shift_m.T) / self.interval)

    def mean_of(self, values: Floats) -> Floats:
        """Over the two ends of each step on which a vehicle moved."""
        return np.asarray((values[self.start] + values[self.end])[self.moved] / 2)

    def ratio_of(self, speed: Floats) -> float:
        """The usual ratio of a column of speeds to those that the positions show, or NaN."""
        ratios = self.mean_of(speed) / self.speed[self.moved]
        ratios = ratios[ratios > 0]
        return float(np.median(ratios)) if len(ratios) else np.nan
