"""The innermost loops of table arithmetic, each over one row of a tile.

All rows lie in one array, the arena, and are named by where they begin. Unsigned positions spare
the test for a negative index, which would keep the loops from being vectorised.
"""

import math
import sys
from typing import Any

import numpy as np

from crabpgm.support.arrays import Floats
from crabpgm.support.compiled import inline, lean_helper

at: Any = np.uint64

_LOWEST = -sys.float_info.max
_LEAST_POWER, _GREATEST_POWER = -700.0, 300.0
_ROUNDER = 1.5 * 2.0**52
_LN2_HIGH, _LN2_LOW = 0.6931471803691238, 1.9082149292705877e-10
_EXP_SERIES = tuple(1 / math.factorial(power) for power in range(12, -1, -1))
_ATANH_SERIES = tuple(2 / power for power in range(19, 0, -2))
_ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
_ROUNDER_BITS = int(np.float64(_ROUNDER).view(np.int64))


@inline
def _exp(power: float) -> float:
    """Good to rounding, and unlike the library's it vectorises. It is 0 under e⁻⁷⁰⁰."""
    clamped = power if power < _GREATEST_POWER else _GREATEST_POWER
    rounded = clamped * (1 / math.log(2)) + _ROUNDER
    whole = rounded - _ROUNDER
    rest, series = clamped - whole * _LN2_HIGH - whole * _LN2_LOW, 0.0
    for term in _EXP_SERIES:
        series = series * rest + term
    scale = np.int64((np.float64(rounded).view(np.int64) + 1023) << 52).view(np.float64)
    return float(series * scale) if power > _LEAST_POWER else 0.0


@inline
def _log(value: float) -> float:
    """Likewise, for a value of 1 or more."""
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
    for j in range(at(length)):
        arena[at(out) + j] = value


@lean_helper
def multiply(
    arena: Floats, out: int, row: int, table: int, length: int, index: Any, plain: bool
) -> None:
    """`out = row × table[index]`, or + for logs. An empty index stands for 0, 1, 2, ..."""
    if len(index) and plain:
        for j in range(at(length)):
            arena[at(out) + j] = arena[at(row) + j] * arena[at(table) + index[j]]
    elif len(index):
        for j in range(at(length)):
            arena[at(out) + j] = arena[at(row) + j] + arena[at(table) + index[j]]
    elif plain:
        for j in range(at(length)):
            arena[at(out) + j] = arena[at(row) + j] * arena[at(table) + j]
    else:
        for j in range(at(length)):
            arena[at(out) + j] = arena[at(row) + j] + arena[at(table) + j]


@lean_helper
def add_scaled(arena: Floats, out: int, row: int, length: int, scale: float) -> None:
    """`out += scale × row`."""
    for j in range(at(length)):
        arena[at(out) + j] += scale * arena[at(row) + j]


@lean_helper
def scatter(arena: Floats, table: int, row: int, length: int, index: Any) -> None:
    """`table[index] += row`, with repeats."""
    if len(index):
        for j in range(at(length)):
            arena[at(table) + index[j]] += arena[at(row) + j]
    else:
        add_scaled(arena, table, row, length, 1.0)


@lean_helper
def total(arena: Floats, row: int, length: int) -> float:
    """The sum of a row."""
    first = second = third = fourth = 0.0
    place, end = at(row), at(row + length)
    while place + at(4) <= end:
        first, second = first + arena[place], second + arena[place + at(1)]
        third, fourth = third + arena[place + at(2)], fourth + arena[place + at(3)]
        place += at(4)
    while place < end:
        first, place = first + arena[place], place + at(1)
    return (first + second) + (third + fourth)


@lean_helper
def track_extremes(arena: Floats, highs: int, lows: int, row: int, length: int) -> None:
    """Keep each column's greatest value, and its least that is above zero."""
    for j in range(at(length)):
        value, high, low = arena[at(row) + j], arena[at(highs) + j], arena[at(lows) + j]
        arena[at(highs) + j] = value if value > high else high
        value = value if value > 0.0 else low
        arena[at(lows) + j] = value if value < low else low


@lean_helper
def keep_and_maximise(
    arena: Floats, out: int, kept: int, row: int, length: int, offset: float
) -> None:
    """`kept = row + offset`, and `out = max(out, kept)`."""
    for j in range(at(length)):
        value, high = arena[at(row) + j] + offset, arena[at(out) + j]
        arena[at(kept) + j], arena[at(out) + j] = value, value if value > high else high


@lean_helper
def add_exp(
    arena: Floats, out: int, row: int, base: int, length: int, offset: float, power: float
) -> None:
    """`out += exp(power × (row + offset − base))`."""
    for j in range(at(length)):
        below = arena[at(base) + j]
        below = below if below > _LOWEST else _LOWEST
        arena[at(out) + j] += _exp(power * (arena[at(row) + j] + offset - below))


@lean_helper
def add_log(arena: Floats, out: int, row: int, length: int, weight: float) -> None:
    """`out += weight × log(row)`. Where `row` is under 1, `out` must be -inf."""
    for j in range(at(length)):
        value = arena[at(row) + j]
        arena[at(out) + j] += weight * _log(value if value > 1.0 else 1.0)


@lean_helper
def divide(arena: Floats, out: int, row: int, by: int, length: int) -> None:
    """`out = row / by`, with 0 / 0 = 0."""
    for j in range(at(length)):
        below = arena[at(by) + j]
        arena[at(out) + j] = arena[at(row) + j] / (below if below > 0.0 else 1.0)


@lean_helper
def multiply_scaled(
    arena: Floats, out: int, row: int, other: int, length: int, scale: float
) -> None:
    """`out = scale × row × other`."""
    for j in range(at(length)):
        arena[at(out) + j] = scale * arena[at(row) + j] * arena[at(other) + j]
