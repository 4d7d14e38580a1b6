"""Shares each beam's time among its vehicles by weighted proportional-fair scheduling.

Reference: A. Jalali, R. Padovani and R. Pankaj, "Data throughput of CDMA-HDR a high efficiency-high
data rate personal communication wireless system", IEEE VTC Spring, 2000.

A beam gives each slot to the vehicle with the highest w r / R, where w is its weight, r its
instantaneous rate and R its exponentially weighted average rate. A step holds many slots (80 in
10 ms at 120 kHz), so it is scheduled at once by the limit of that rule: the shares x ≥ 0, Σx ≤ 1,
that maximise Σ w ln((1 − a) R + a r x), where a is the step's weight in the average. A vehicle with
a demand d takes no more than x = d / r, and the others have full buffers. The solution is
water-filling, x = clip(w × level − (1 − a) R / (a r), 0, d / r). On a static channel the shares are
in proportion to the weights, as `evaluate` has them.
"""

import math

import numpy as np

from crabpgm.simulation.accumulators import grow_rows
from crabpgm.support.arrays import Floats, Ints
from crabpgm.support.jit.decorators import lean_helper, lean_kernel

# The scratch array of `_water_fill` has a column for each vehicle of a beam, and these rows.
_FLOOR, _WEIGHT, _CAP, _GRANT, _FREE = range(5)


class ProportionalFairScheduler:
    """This scheduler divides every beam's time, and tracks each vehicle's average rate.

    With CoMP, each of a vehicle's beams grants it time against a separate average. The vehicle
    needs all of them at once, so it gets the smallest grant.
    """

    def __init__(self, memory_s: float, comp_gnbs: int) -> None:
        self._memory_s = memory_s
        self._average: Floats = np.zeros((0, comp_gnbs))

    def shares(
        self,
        vehicle: Ints,
        serving: Ints,
        rate: Floats,
        step_s: float,
        weight: Floats,
        demand: Floats,
    ) -> Floats:
        """Return each vehicle's share of each of a series of steps, and update the average rates.

        `vehicle` holds the vehicles' numbers. `serving`, of shape (steps, vehicles, comp_gnbs),
        numbers the beams that serve each, and is padded with -1. `rate`, of shape
        (steps, vehicles), is what each would get with the whole step, in the unit of `demand`.
        `weight` and `demand` hold each vehicle's utility weight and the most that it can use.
        """
        self._average = grow_rows(self._average, vehicle)
        average, shares = self._average[vehicle], np.zeros(rate.shape)
        smoothing = -math.expm1(-step_s / self._memory_s)
        last_member = np.full(serving.max(initial=0) + 1, -1)
        lists = last_member, np.empty(average.size, np.int64)
        scratch = np.empty(average.shape), np.empty((5, len(vehicle)))
        _schedule_steps(serving, rate, weight, demand, smoothing, *lists, *scratch, average, shares)
        self._average[vehicle] = average
        return shares


@lean_kernel
def _schedule_steps(
    serving: Ints,
    rate: Floats,
    weight: Floats,
    demand: Floats,
    smoothing: float,
    last_member: Ints,
    previous_member: Ints,
    grants: Floats,
    scratch: Floats,
    average: Floats,
    shares: Floats,
) -> None:
    """Fill in `shares` step by step, and update the vehicles' `average` rates after each step.

    A member is one of a vehicle's beams, numbered `vehicle × comp_gnbs + rank`. Each beam's members
    form a linked list, from `last_member` through `previous_member`, that ends in -1.
    `smoothing` is a step's weight in the average, and `grants` and `scratch` are work space. The
    other arguments are those of `ProportionalFairScheduler.shares`.
    """
    steps, vehicles, comp = serving.shape
    for step in range(steps):
        # Age the averages, and list the members of each beam that have a usable rate.
        for member in range(vehicles * comp):
            vehicle, rank = member // comp, member % comp
            average[vehicle, rank] *= 1 - smoothing
            beam = serving[step, vehicle, rank]
            grants[vehicle, rank] = math.inf
            if beam >= 0 and rate[step, vehicle] > 0:
                previous_member[member], last_member[beam] = last_member[beam], member
        # Water-fill each beam once, and empty its list.
        for first in range(vehicles * comp):
            beam = serving[step, first // comp, first % comp]
            if beam < 0 or last_member[beam] < 0:
                continue
            member, count = last_member[beam], 0
            while member >= 0:
                vehicle, rank = member // comp, member % comp
                scratch[_FLOOR, count] = average[vehicle, rank] / (smoothing * rate[step, vehicle])
                scratch[_WEIGHT, count] = weight[vehicle]
                scratch[_CAP, count] = demand[vehicle] / rate[step, vehicle]
                member, count = previous_member[member], count + 1
            _water_fill(scratch, count)
            member = last_member[beam]
            for column in range(count):
                grants[member // comp, member % comp] = scratch[_GRANT, column]
                member = previous_member[member]
            last_member[beam] = -1
        # A vehicle gets the smallest of its grants, and each average counts its own beam's grant.
        for vehicle in range(vehicles):
            share = math.inf
            for rank in range(comp):
                share = min(share, grants[vehicle, rank])
            if share < math.inf:
                shares[step, vehicle] = share
                for rank in range(comp):
                    counted = grants[vehicle, rank] if grants[vehicle, rank] < math.inf else share
                    average[vehicle, rank] += smoothing * rate[step, vehicle] * counted


@lean_helper
def _water_fill(scratch: Floats, count: int) -> None:
    """Set the first `count` grants to clip(weight × level − floor, 0, cap), so they sum to one.

    `scratch` has a column for each vehicle of one beam, with its floor, weight, cap and grant of
    time in the rows `_FLOOR` to `_GRANT`. The grants sum to less than one if the caps do.

    Each pass finds the level of the free grants without their bounds. If the clipped grants then
    exceed the time, the true level is lower and those at zero stay there. If they fall short, it is
    higher and those at their caps stay there.
    """
    for column in range(count):
        scratch[_FREE, column] = 1.0
    time_left, fixed_any = 1.0, True
    while fixed_any:
        # Measure from the lowest floor, since floors can be large enough to swallow a share.
        lowest, weights, volume, excess = math.inf, 0.0, time_left, 0.0
        for column in range(count):
            if scratch[_FREE, column]:
                lowest = min(lowest, scratch[_FLOOR, column] / scratch[_WEIGHT, column])
        for column in range(count):
            if scratch[_FREE, column]:
                weight = scratch[_WEIGHT, column]
                weights += weight
                volume += weight * (scratch[_FLOOR, column] / weight - lowest)
        for column in range(count):
            if scratch[_FREE, column]:
                weight = scratch[_WEIGHT, column]
                grant = weight * (volume / weights - (scratch[_FLOOR, column] / weight - lowest))
                scratch[_GRANT, column] = min(max(grant, 0.0), scratch[_CAP, column])
                excess += scratch[_GRANT, column] - grant
        fixed_any = False
        for column in range(count):
            bound = 0.0 if excess > 0 else scratch[_CAP, column]
            if excess != 0 and scratch[_FREE, column] and scratch[_GRANT, column] == bound:
                scratch[_FREE, column], fixed_any = 0.0, True
                time_left -= bound
