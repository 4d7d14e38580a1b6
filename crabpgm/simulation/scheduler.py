"""Shares each beam's time among its vehicles by proportional-fair scheduling, with full buffers.

Reference: A. Jalali, R. Padovani and R. Pankaj, "Data throughput of CDMA-HDR a high efficiency-high
data rate personal communication wireless system", IEEE VTC Spring, 2000.

A beam gives each slot to the vehicle with the highest r / R, where r is its instantaneous rate and
R its exponentially weighted average rate. A step holds many slots (80 in 10 ms at 120 kHz), so it
is scheduled at once by the limit of that rule: the shares x ≥ 0, Σx = 1, that maximise
Σ ln((1 − a) R + a r x), where a is the step's weight in the average. The solution is water-filling,
x = max(0, level − (1 − a) R / (a r)). On a static channel the shares are equal.
"""

import math

import numpy as np

from crabpgm.simulation.accumulators import grow_rows
from crabpgm.support.arrays import Floats, Ints


class ProportionalFairScheduler:
    """This scheduler divides every beam's time, and tracks each vehicle's average rate.

    With CoMP, each of a vehicle's beams grants it time against a separate average. The vehicle
    needs all of them at once, so it gets the smallest grant.
    """

    def __init__(self, memory_s: float, comp_gnbs: int) -> None:
        self._memory_s = memory_s
        self._average: Floats = np.zeros((0, comp_gnbs))

    def shares(self, vehicle: Ints, serving: Ints, rate: Floats, step_s: float) -> Floats:
        """Return each vehicle's share of one step, and update the average rates.

        `vehicle` holds the vehicles' numbers, `serving` the beam positions that serve each, and
        `rate` the rate that each would get with the whole step.
        """
        self._average = grow_rows(self._average, vehicle)
        weight = -math.expm1(-step_s / self._memory_s)
        remembered = (1 - weight) * self._average[vehicle]
        used = (serving >= 0) & (rate > 0)[:, None]
        rates = np.broadcast_to(rate[:, None], serving.shape)
        grants = np.ones(serving.shape)
        grants[used] = water_fill(serving[used], remembered[used] / (weight * rates[used]))
        shares = np.where(rate > 0, grants.min(axis=1), 0.0)
        counted = np.where(used, grants, shares[:, None])
        self._average[vehicle] = remembered + weight * rates * counted
        return shares


def water_fill(beam: Ints, floor: Floats) -> Floats:
    """Return max(0, level − floor) for each entry, with each beam's level set so its sum is one."""
    lowest = np.full(beam.max(initial=0) + 1, np.inf)
    np.minimum.at(lowest, beam, floor)
    depth = floor - lowest[beam]
    active = depth < 1
    # The level only falls as entries drop out, so an entry that is dropped never returns.
    while True:
        counts = np.bincount(beam, active)
        level = ((1 + np.bincount(beam, depth * active)) / np.maximum(counts, 1))[beam]
        still_active = active & (depth < level)
        if np.array_equal(still_active, active):
            return np.where(active, level - depth, 0.0)
        active = still_active
