"""Computes a message through a Potts or truncated-linear table, in time linear in the states.

For max-product this is a distance transform. For sum-product the same two scans are recursive
filters. No sum cancels, so small values keep all their digits.

References:
    Felzenszwalb and Huttenlocher, "Efficient belief propagation for early vision", IJCV 2006.
"""

import numpy as np
from numpy import uint64

from crabpgm.mrf.model.tables import TruncatedLinear
from crabpgm.support.arrays import Floats
from crabpgm.support.jit.decorators import lean_inline
from crabpgm.support.jit.float64x4 import WIDTH, larger, load, maxima, splat, store, sums


@lean_inline
def pass_truncated(
    form: TruncatedLinear, table: int, cavity: Floats, fresh: Floats, size: int, maximise: bool
) -> None:
    """Write to `fresh` the message from `cavity` through a Potts or truncated-linear table.

    `cavity` is the sender's belief without the receiver's message: `size` states, padded to whole
    SIMD vectors. With `maximise`, all values are logs.
    """
    same, far, reach = form.same[table], form.far[table], form.reach[table]
    if reach == 1 and same >= far:
        _potts(same, far, cavity, fresh, size, maximise)
    elif maximise:
        _scan_maxima(same, form.step[table], far, cavity, fresh, size)
    else:
        _scan_sums(form, table, cavity, fresh, size)


@lean_inline
def _potts(
    same: float, far: float, cavity: Floats, fresh: Floats, size: int, maximise: bool
) -> None:
    """Write to `fresh` the message through a Potts table: `same` on its diagonal, else `far`.

    `cavity` is the sender's belief without the receiver's message, and has `size` states. With
    `maximise`, all values are logs and the update is max-product.
    """
    whole = load(cavity, 0)
    if maximise:
        for own in range(WIDTH, size, WIDTH):
            whole = larger(load(cavity, own), whole)
        floor = maxima(whole, whole, whole, whole) + splat(far)
        for own in range(0, size, WIDTH):
            store(fresh, own, larger(load(cavity, own) + splat(same), floor))
    else:
        for own in range(WIDTH, size, WIDTH):
            whole = whole + load(cavity, own)
        floor = sums(whole, whole, whole, whole) * splat(far)
        for own in range(0, size, WIDTH):
            store(fresh, own, load(cavity, own) * splat(same - far) + floor)


@lean_inline
def _scan_maxima(
    same: float, step: float, far: float, cavity: Floats, fresh: Floats, size: int
) -> None:
    """Write to `fresh` the max-product message through a truncated-linear table.

    One scan up the states and one down each carry the best value passed, with and without the
    slope.

    The table's log at distance d is `max(same + step * d, far)`, and `cavity` has `size` states.
    """
    for own in range(0, size, WIDTH):
        store(fresh, own, load(cavity, own) + splat(same))
    below = above = best_below = best_above = -np.inf
    for passed in range(size - 1):
        low, high = cavity[uint64(passed)], cavity[uint64(size - 1 - passed)]
        below, best_below = max(below, low) + step, max(best_below, low)
        above, best_above = max(above, high) + step, max(best_above, high)
        up, down = uint64(passed + 1), uint64(size - 2 - passed)
        fresh[up] = max(fresh[up], max(below + same, best_below + far))
        fresh[down] = max(fresh[down], max(above + same, best_above + far))


@lean_inline
def _scan_sums(form: TruncatedLinear, table: int, cavity: Floats, fresh: Floats, size: int) -> None:
    """Write to `fresh` the sum-product message through a truncated-linear table.

    One scan up the states and one down each carry the sum of the values passed, with and without
    the slope. The slope is applied as if it never ended, and the state at distance `reach` gets the
    correction that lifts the rest of it to `far`. `cavity` is the sender's belief over its `size`
    states, without the receiver's message.
    """
    same, step, far = form.same[table], form.step[table], form.far[table]
    overshoot, reach, near = form.overshoot[table], form.reach[table], same * step
    for own in range(0, size, WIDTH):
        store(fresh, own, load(cavity, own) * splat(same))
    below = above = all_below = all_above = 0.0
    for passed in range(size - 1):
        low, high = cavity[uint64(passed)], cavity[uint64(size - 1 - passed)]
        below, all_below = below * step + low, all_below + low
        above, all_above = above * step + high, all_above + high
        fresh[uint64(passed + 1)] += near * below
        fresh[uint64(size - 2 - passed)] += near * above
        if passed + reach < size:
            fresh[uint64(passed + reach)] += far * all_below - overshoot * below
            fresh[uint64(size - 1 - passed - reach)] += far * all_above - overshoot * above
