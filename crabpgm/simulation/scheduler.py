"""Proportional-fair scheduling, with full buffers.

A beam gives each slot to the vehicle with the highest r / R: the rate r that it could have now,
over its average rate R, which forgets with a time constant. A step holds many slots (80 in 10 ms at
120 kHz), so it is scheduled in one go by the limit of that rule: the shares x ≥ 0, Σx = 1, that
maximise Σ ln((1 − a) R + a r x), where a is the step's weight in the average. They fill up like
water: x = max(0, level − (1 − a) R / (a r)). On a channel that stands still they are equal.
"""

import math

import numpy as np

from crabpgm.simulation.accumulators import with_rows
from crabpgm.support.arrays import Floats, Ints


class Scheduler:
    """Shares out every beam's time, and remembers each vehicle's average rate by its number.

    With CoMP each of a vehicle's beams grants it time, against an average of its own. The vehicle
    needs them all at once, so it gets the least of their grants.
    """

    def __init__(self, memory_s: float, comp_gnbs: int) -> None:
        self._memory_s = memory_s
        self._average: Floats = np.zeros((0, comp_gnbs))

    def shares(self, vehicle: Ints, serving: Ints, rate: Floats, step_s: float) -> Floats:
        """Each vehicle's share of the step. `rate` is what it would get with all of it."""
        self._average = with_rows(self._average, vehicle)
        weight = -math.expm1(-step_s / self._memory_s)
        remembered = (1 - weight) * self._average[vehicle]
        used = (serving >= 0) & (rate > 0)[:, None]
        rates = np.broadcast_to(rate[:, None], serving.shape)
        grants = np.ones(serving.shape)
        grants[used] = fill(serving[used], remembered[used] / (weight * rates[used]))
        shares = np.where(rate > 0, grants.min(axis=1), 0.0)
        counted = np.where(used, grants, shares[:, None])
        self._average[vehicle] = remembered + weight * rates * counted
        return shares


def fill(beam: Ints, floor: Floats) -> Floats:
    """max(0, level − floor) for each entry, at the level where each beam's entries sum to one."""
    lowest = np.full(beam.max(initial=0) + 1, np.inf)
    np.minimum.at(lowest, beam, floor)
    depth = floor - lowest[beam]
    wet = depth < 1
    # The level over the wet entries only falls as dry ones drop out, so they never come back.
    while True:
        counts = np.bincount(beam, wet)
        level = ((1 + np.bincount(beam, depth * wet)) / np.maximum(counts, 1))[beam]
        still_wet = wet & (depth < level)
        if np.array_equal(still_wet, wet):
            return np.where(wet, level - depth, 0.0)
        wet = still_wet
