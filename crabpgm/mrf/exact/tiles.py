"""The kernel of elimination: it multiplies a bucket's tables, and sums the product either way.

Forwards, it sums the bucket's variable out, to make the message. Backwards, it weighs the product
by the message's marginal, and sums that onto each input, to make the input's marginal.

The product is never held whole. The message's last variables form a tile that fits the cache, and
the product is made one row at a time: one tile, at one state of the bucket's variable. An input is

- *constant* if it has no variable of the tile: it is one number per row;
- *inner* if it has no others: all those are multiplied together once, for all tiles;
- *mixed* otherwise: it is read for each row, through an index that serves all tiles.
"""

from typing import Any, NamedTuple

import numpy as np

from crabpgm.mrf.exact import rows
from crabpgm.mrf.exact.buckets import Buckets
from crabpgm.mrf.exact.rows import at, fill, multiply, scatter
from crabpgm.support.arrays import Floats, Ints
from crabpgm.support.compiled import lean_helper, lean_kernel

FORWARD, BACKWARD, BACKWARD_TO_SHIFT = range(3)

TILE, SHORTEST_TILE = 512, 16
SCRATCH_ROWS = 5
"""A thread needs this many rows, and two for each state of the bucket's variable."""

_CONSTANT, _INNER, _MIXED = range(3)
# An input's record holds these, then its stride along each variable of the message.
_KIND, _OFFSET, _STEP, _INDEX_AT, _INDEX_END, _MARGINAL, _VALUE = range(7)
RECORD = 7
_SAFE_RANGE = 1e-290


class Store(NamedTuple):
    """Where the tables of some `Buckets` lie, and what is known of their values."""

    arena: Floats
    value_at: Ints
    marginal_at: Ints
    """-1 for a table whose marginal is not wanted."""
    peak: Floats
    """Each message's largest entry, by which its reader divides it."""
    least: Floats
    """With plain numbers, each table's least entry that is not zero."""
    weight: Floats
    """With logs, each bucket sends `weight × log Σ exp(product / weight)`; at 0, the maximum."""
    plain: bool
    """Whether tables hold plain numbers. If not, they hold logs. Marginals are always plain."""


class Scratch(NamedTuple):
    """One thread's working memory."""

    rows_at: int
    records: Ints
    indices: Any
    axis_of: Ints
    extremes: Floats
    """The peak and the least entry of the last message, or part of one."""


@lean_kernel
def run(
    buckets: Buckets,
    store: Store,
    scratch: Scratch,
    sequence: Ints,
    mode: int,
    piece: int,
    pieces: int,
    part: int,
    parts: int,
) -> bool:
    """Do one of `pieces` of the tiles of each bucket, at one of `parts` of its variable's states.

    Returns:
        False if plain numbers might have underflowed, which leaves the work undone.
    """
    arena, value_at, marginal_at, peak, least, weights, plain = store
    rows_at, records, indices, axis_of, extremes = scratch
    variables, input_start, inputs, messages, shifts, scope_start, scopes, entries, sizes = buckets
    unit = 1.0 if plain else 0.0
    for bucket in sequence:
        message, states, weight = messages[bucket], sizes[variables[bucket]], weights[bucket]
        first_axis, axes = scope_start[message], scope_start[message + 1] - scope_start[message]
        first_state, last_state = states * part // parts, states * (part + 1) // parts
        tile, outer = 1, axes
        while outer and (
            tile < SHORTEST_TILE or tile * sizes[scopes[first_axis + outer - 1]] <= TILE
        ):
            outer -= 1
            tile *= sizes[scopes[first_axis + outer]]
        tiles = int(entries[message]) // tile
        first_tile, last_tile = tiles * piece // pieces, tiles * (piece + 1) // pieces
        spare, belief, ratio, highs = (
            rows_at,
            rows_at + tile,
            rows_at + 2 * tile,
            rows_at + 3 * tile,
        )
        lows, inner = rows_at + 4 * tile, rows_at + SCRATCH_ROWS * tile
        held = inner + states * tile

        # The first record is an odometer over the outer variables, and the inputs' follow.
        width, rest = RECORD + axes, first_tile
        end = width * (1 + input_start[bucket + 1] - input_start[bucket])
        for place in range(end):
            records[place] = 0
        axis_of[variables[bucket]] = _STEP
        for axis in range(axes - 1, -1, -1):
            axis_of[scopes[first_axis + axis]] = RECORD + axis
            if axis < outer:
                size = sizes[scopes[first_axis + axis]]
                records[axis], rest = rest % size, rest // size
        scale, span, indexed, wants_inner, wants_total = unit, 1.0, 0, False, False
        for record in range(width, end, width):
            table = inputs[input_start[bucket] + record // width - 1]
            stride = 1
            for slot in range(scope_start[table + 1] - 1, scope_start[table] - 1, -1):
                records[record + axis_of[scopes[slot]]] = stride
                stride *= sizes[scopes[slot]]
            indexed = _describe(records, record, indices, indexed, scopes, first_axis, sizes,
                                outer, axes)  # fmt: skip
            wanted = mode == BACKWARD or (mode == BACKWARD_TO_SHIFT and table == shifts[bucket])
            marginal = records[record + _MARGINAL] = marginal_at[table] if wanted else -1
            records[record + _VALUE], step = value_at[table], records[record + _STEP]
            if marginal >= 0:
                wants_inner |= records[record + _KIND] == _INNER
                wants_total |= records[record + _KIND] == _CONSTANT
                for block in range(0, 0 if piece else stride, step * states):
                    begin = marginal + block + first_state * step
                    fill(arena, begin, (last_state - first_state) * step, 0.0)
            if plain:
                span *= min(least[table], 1.0) / max(peak[table], 1.0)
                scale /= peak[table] if peak[table] > 0.0 else 1.0
            elif peak[table] > -np.inf:
                scale -= peak[table]
        if span < _SAFE_RANGE:
            return False

        for state in range(first_state, last_state):
            fill(arena, inner + state * tile, tile, scale)
            for record in range(width, end, width):
                if records[record + _KIND] == _INNER:
                    row, table = inner + state * tile, records[record + _VALUE]
                    index = indices[records[record + _INDEX_AT] : records[record + _INDEX_END]]
                    table += state * records[record + _STEP]
                    multiply(arena, row, row, table, tile, index, plain)
        if mode == FORWARD:
            fill(arena, highs, tile, -np.inf)
            fill(arena, lows, tile, np.inf)
        elif wants_inner:
            fill(arena, held, states * tile, 0.0)

        for number in range(first_tile, last_tile):
            out, given = value_at[message] + number * tile, marginal_at[message] + number * tile
            if mode == FORWARD:
                fill(arena, out, tile, 0.0 if plain else -np.inf)
            elif plain:
                rows.divide(arena, ratio, given, out, tile)
            for state in range(first_state, last_state):
                row, constant, other = inner + state * tile, unit, spare
                for record in range(width, end, width):
                    if records[record + _KIND] == _CONSTANT:
                        place = records[record + _OFFSET] + state * records[record + _STEP]
                        value = arena[at(records[record + _VALUE] + place)]
                        constant = constant * value if plain else constant + value
                if plain and constant == 0.0:
                    continue
                for record in range(width, end, width):
                    if records[record + _KIND] == _MIXED:
                        place = records[record + _OFFSET] + state * records[record + _STEP]
                        index = indices[records[record + _INDEX_AT] : records[record + _INDEX_END]]
                        multiply(arena, other, row, records[record + _VALUE] + place, tile, index,
                                 plain)  # fmt: skip
                        row, other = other, spare + belief - other
                if mode == FORWARD:
                    if plain:
                        rows.add_scaled(arena, out, row, tile, constant)
                    else:
                        rows.keep_and_maximise(arena, out, held + state * tile, row, tile, constant)
                    continue

                if plain:
                    rows.multiply_scaled(arena, other, row, ratio, tile, constant)
                else:
                    fill(arena, ratio, tile, 0.0)
                    rows.add_exp(arena, ratio, row, out, tile, constant, 1.0 / weight)
                    rows.multiply_scaled(arena, other, ratio, given, tile, 1.0)
                if wants_inner:
                    rows.add_scaled(arena, held + state * tile, other, tile, 1.0)
                total = rows.total(arena, other, tile) if wants_total else 0.0
                for record in range(width, end, width):
                    if records[record + _MARGINAL] >= 0 and records[record + _KIND] != _INNER:
                        place = records[record + _OFFSET] + state * records[record + _STEP]
                        place += records[record + _MARGINAL]
                        index = indices[records[record + _INDEX_AT] : records[record + _INDEX_END]]
                        if records[record + _KIND] == _CONSTANT:
                            arena[at(place)] += total
                        else:
                            scatter(arena, place, other, tile, index)
            if mode == FORWARD:
                if not plain and weight > 0.0:
                    fill(arena, ratio, tile, 0.0)
                    for row in range(held, held + states * tile, tile):
                        rows.add_exp(arena, ratio, row, out, tile, 0.0, 1.0 / weight)
                    rows.add_log(arena, out, ratio, tile, weight)
                rows.track_extremes(arena, highs, lows, out, tile)
            for axis in range(outer - 1, -1, -1):
                size = sizes[scopes[first_axis + axis]]
                move = 1 if records[axis] + 1 < size else 1 - size
                records[axis] += move
                for record in range(width, end, width):
                    records[record + _OFFSET] += move * records[record + RECORD + axis]
                if move > 0:
                    break

        if mode == FORWARD:
            high, low = -np.inf, np.inf
            for place in range(tile):
                high, low = max(high, arena[at(highs + place)]), min(low, arena[at(lows + place)])
            peak[message], least[message] = extremes[0], extremes[1] = high, low
        for record in range(width, end if wants_inner else 0, width):
            if records[record + _MARGINAL] >= 0 and records[record + _KIND] == _INNER:
                index = indices[records[record + _INDEX_AT] : records[record + _INDEX_END]]
                for state in range(first_state, last_state):
                    place = records[record + _MARGINAL] + state * records[record + _STEP]
                    scatter(arena, place, held + state * tile, tile, index)
    return True


@lean_helper
def _describe(
    records: Ints,
    record: int,
    indices: Any,
    indexed: int,
    scopes: Ints,
    first_axis: int,
    sizes: Ints,
    outer: int,
    axes: int,
) -> int:
    """From an input's strides, work out its kind, offset and index. Gives where indices end."""
    strides, has_outer, has_inner, in_step, tile = record + RECORD, False, False, True, 1
    for axis in range(axes - 1, -1, -1):
        stride = records[strides + axis]
        if axis < outer:
            has_outer |= stride != 0
            records[record + _OFFSET] += stride * records[axis]
        else:
            has_inner |= stride != 0
            in_step &= stride == tile
            tile *= sizes[scopes[first_axis + axis]]
    records[record + _KIND] = (_MIXED if has_outer else _INNER) if has_inner else _CONSTANT
    if in_step or not has_inner:
        return indexed
    indices[indexed], length = 0, 1
    for axis in range(axes - 1, outer - 1, -1):
        size, stride = sizes[scopes[first_axis + axis]], records[strides + axis]
        for place in range(at(indexed), at(indexed + length * (size - 1))):
            indices[place + at(length)] = indices[place] + stride
        length *= size
    records[record + _INDEX_AT], records[record + _INDEX_END] = indexed, indexed + tile
    return indexed + tile
