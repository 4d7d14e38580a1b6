"""The SIMD loops of table arithmetic, each over one row of a tile.

All rows lie in one array, the arena, and arguments such as `out` and `row` are offsets into it.
Loops go four entries at a time and then one by one, which is quicker to compile and to run than
what the compiler makes of a plain loop.
"""

import math
import sys
from typing import Any

import numpy as np

from crabpgm.support.arrays import Floats
from crabpgm.support.jit.decorators import inline, lean_helper
from crabpgm.support.jit.float64x4 import (
    first_lane,
    larger,
    load,
    maxima,
    splat,
    store,
    sums,
    where_above,
)

at: Any = np.uint64
"""Casts an index to unsigned, which spares numba's test for a negative one."""

_LOWEST, _TINY = -sys.float_info.max, sys.float_info.min
_LEAST_POWER, _GREATEST_POWER = -700.0, 300.0
_ROUNDER = 1.5 * 2.0**52
_LN2_HIGH, _LN2_LOW = 0.6931471803691238, 1.9082149292705877e-10
_EXP_SERIES = tuple(1 / math.factorial(power) for power in range(12, -1, -1))
_ATANH_SERIES = tuple(2 / power for power in range(19, 0, -2))
_ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
_ROUNDER_BITS = int(np.float64(_ROUNDER).view(np.int64))


@inline
def _exp(power: float) -> float:
    """Compute exp(power) to rounding error in a form that vectorises. It is 0 below e⁻⁷⁰⁰."""
    clamped = power if power < _GREATEST_POWER else _GREATEST_POWER
    rounded = clamped * (1 / math.log(2)) + _ROUNDER
    whole = rounded - _ROUNDER
    rest, series = clamped - whole * _LN2_HIGH - whole * _LN2_LOW, 0.0
    for term in _EXP_SERIES:
        series = series * rest + term
    scale = np.int64((np.float64(rounded).view(np.int64) + 1023) << 52).view(np.float64)
    return float(series * scale) if power > _LEAST_POWER else 0.0


@inline
def log_from_one(value: float) -> float:
    """Compute the natural log of a value of at least 1, in a form that vectorises."""
    bits = np.float64(value).view(np.int64)
    exponent = np.int64(at(bits - _ROOT_HALF_BITS) >> at(52))
    mantissa = np.int64(bits - (exponent << 52)).view(np.float64)
    ratio, series = float((mantissa - 1.0) / (mantissa + 1.0)), 0.0
    for term in _ATANH_SERIES:
        series = series * (ratio * ratio) + term
    whole = np.int64(exponent + _ROUNDER_BITS).view(np.float64) - _ROUNDER
    return float(whole * math.log(2) + series * ratio)


@lean_helper
def fill(arena: Floats, out: int, length: int, value: float) -> None:
    """Set `length` entries of the arena, from offset `out`, to `value`."""
    for j in range(0, length & -4, 4):
        store(arena, out + j, splat(value))
    for j in range(length & -4, length):
        arena[at(out + j)] = value


@lean_helper
def multiply(
    arena: Floats,
    out: int,
    row: int,
    table: int,
    length: int,
    indices: Any,
    order: int,
    linear: bool,
) -> None:
    """Compute the elementwise product `out = row × table[index]`, or the sum in the log domain.

    The index is the `length` items of `indices` that end at `order`. If `order` is 0, the table is
    read in sequence. `out`, `row` and `table` are offsets into `arena`, which holds logs unless
    `linear` is set.
    """
    index = at(order - length)
    if order and linear:
        for j in range(at(length)):
            arena[at(out) + j] = arena[at(row) + j] * arena[at(table) + indices[index + j]]
    elif order:
        for j in range(at(length)):
            arena[at(out) + j] = arena[at(row) + j] + arena[at(table) + indices[index + j]]
    else:
        for k in range(0, length & -4, 4):
            left, right = load(arena, row + k), load(arena, table + k)
            store(arena, out + k, left * right if linear else left + right)
        for k in range(length & -4, length):
            one, other = arena[at(row + k)], arena[at(table + k)]
            arena[at(out + k)] = one * other if linear else one + other


@lean_helper
def add_product(
    arena: Floats, out: int, base: int, row: int, other: int, length: int, scale: float
) -> None:
    """Compute `out = base + scale × row × other` elementwise on rows of the arena."""
    for j in range(0, length & -4, 4):
        product = splat(scale) * load(arena, row + j) * load(arena, other + j)
        store(arena, out + j, load(arena, base + j) + product)
    for j in range(length & -4, length):
        product = scale * arena[at(row + j)] * arena[at(other + j)]
        arena[at(out + j)] = arena[at(base + j)] + product


@lean_helper
def weighted_product(
    arena: Floats,
    out: int,
    summed: int,
    base: int,
    row: int,
    other: int,
    ratio: int,
    length: int,
    scale: float,
) -> float:
    """Compute `out = scale × row × other × ratio` and `summed = base + out`; return Σ `out`.

    The rows have `length` entries, and are given as offsets into `arena`.
    """
    lanes = splat(0.0)
    for j in range(0, length & -4, 4):
        product = splat(scale) * load(arena, row + j) * load(arena, other + j)
        product = product * load(arena, ratio + j)
        store(arena, summed + j, load(arena, base + j) + product)
        store(arena, out + j, product)
        lanes = lanes + product
    total = first_lane(sums(lanes, lanes, lanes, lanes))
    for j in range(length & -4, length):
        product = scale * arena[at(row + j)] * arena[at(other + j)] * arena[at(ratio + j)]
        arena[at(summed + j)], arena[at(out + j)] = arena[at(base + j)] + product, product
        total += product
    return float(total)


@lean_helper
def scatter(arena: Floats, table: int, row: int, length: int, indices: Any, order: int) -> None:
    """Add a row onto a table, as `table[index] += row`, where the index may repeat.

    The entries are visited in the order that begins at `indices[order]`. If `order` is 0, there is
    no index. `table` and `row` are offsets into `arena`, and the row has `length` entries.
    """
    if order:
        for turn in range(at(order), at(order + length)):
            j = indices[turn]
            arena[at(table) + indices[at(order - length) + j]] += arena[at(row) + j]
    else:
        for k in range(0, length & -4, 4):
            store(arena, table + k, load(arena, table + k) + load(arena, row + k))
        for k in range(length & -4, length):
            arena[at(table + k)] += arena[at(row + k)]


@lean_helper
def extremes(arena: Floats, row: int, length: int, high: float, low: float) -> tuple[float, float]:
    """Return the maximum `high` and the least positive value `low`, updated with one more row.

    The row is `arena[row : row + length]`.
    """
    zero, none = splat(0.0), splat(-np.inf)
    highs, lows = splat(high), splat(-low)
    for j in range(0, length & -4, 4):
        values = load(arena, row + j)
        highs = larger(values, highs)
        lows = larger(where_above(values, zero, zero - values, none), lows)
    high = first_lane(maxima(highs, highs, highs, highs))
    low = -first_lane(maxima(lows, lows, lows, lows))
    for j in range(length & -4, length):
        value = arena[at(row + j)]
        high, low = value if value > high else high, value if 0.0 < value < low else low
    return high, low


@lean_helper
def keep_and_maximise(
    arena: Floats, out: int, kept: int, row: int, length: int, offset: float
) -> None:
    """Store `kept = row + offset`, and update the elementwise maximum `out = max(out, kept)`.

    `out`, `kept` and `row` are offsets into `arena` of rows with `length` entries.
    """
    for j in range(0, length & -4, 4):
        values = load(arena, row + j) + splat(offset)
        store(arena, kept + j, values)
        store(arena, out + j, larger(values, load(arena, out + j)))
    for j in range(length & -4, length):
        value, high = arena[at(row + j)] + offset, arena[at(out + j)]
        arena[at(kept + j)], arena[at(out + j)] = value, value if value > high else high


@lean_helper
def divide(arena: Floats, out: int, row: int, by: int, length: int) -> None:
    """Compute `out = row / by` elementwise on rows of the arena, with 0 / 0 = 0."""
    for j in range(0, length & -4, 4):
        store(arena, out + j, load(arena, row + j) / larger(load(arena, by + j), splat(_TINY)))
    for j in range(length & -4, length):
        arena[at(out + j)] = arena[at(row + j)] / (arena[at(by + j)] or 1.0)


@lean_helper
def add_exp(
    arena: Floats, out: int, row: int, base: int, length: int, offset: float, power: float
) -> None:
    """Compute `out += exp(power × (row + offset − base))` elementwise on rows of the arena."""
    for j in range(at(length)):
        below = arena[at(base) + j]
        below = below if below > _LOWEST else _LOWEST
        arena[at(out) + j] += _exp(power * (arena[at(row) + j] + offset - below))


@lean_helper
def add_log(arena: Floats, out: int, row: int, length: int, weight: float) -> None:
    """Compute `out += weight × log(row)` elementwise. Where `row` < 1, `out` must be -inf.

    `out` and `row` are offsets into `arena` of rows with `length` entries.
    """
    for j in range(at(length)):
        value = arena[at(row) + j]
        arena[at(out) + j] += weight * log_from_one(value if value > 1.0 else 1.0)
