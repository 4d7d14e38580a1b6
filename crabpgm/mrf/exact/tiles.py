"""The kernel of elimination: it multiplies a bucket's tables, and sums the product either way.

Forwards, it sums the bucket's variable out, to make the message. Backwards, it weights the product
by the message's marginal, and sums that onto each input, to make the input's marginal.

The product is never held whole. The message's last variables form a tile that fits the cache, and
the product is made one row at a time: one tile, at one state of the bucket's variable. An input is

- *constant* if it has no variable of the tile: it is one number per row;
- *inner* if it has no others: all those are multiplied together once, for all tiles;
- *mixed* otherwise: it is read for each row, through an index that serves all tiles.

The largest mixed input that ends as the message does needs no index. It *leads*: it is read, and
its marginal written, in the same loop that makes the row. Planning sees to it that most have one.
"""

from typing import Any, NamedTuple

import numpy as np

from crabpgm.mrf.exact import vector_ops
from crabpgm.mrf.exact.buckets import TILE, Buckets
from crabpgm.mrf.exact.vector_ops import at, fill, multiply, scatter
from crabpgm.support.arrays import Floats, Ints
from crabpgm.support.jit.decorators import lean_helper, lean_kernel

FORWARD, BACKWARD, BACKWARD_TO_REPARAMETERISATION = range(3)

SHORTEST_TILE = 16
SCRATCH_ROWS = 5
"""A thread needs this many rows, and two for each state of the bucket's variable."""

_SAFE_RANGE = 1e-290

CONSTANT, INNER, MIXED = range(3)
# An input's record holds these, then its stride along each variable of the message. Its index
# ends where its order begins, which is at 0 if it needs neither.
KIND, OFFSET, STEP, ORDER_AT, MARGINAL, VALUE, ENTRIES = range(7)
RECORD_HEADER = 7
_LAST = 2**60


class TableStore(NamedTuple):
    """The memory that holds the tables of some `Buckets`, and what is known of their values."""

    arena: Floats
    value_at: Ints
    marginal_at: Ints
    """The offset of each table's marginal in the arena, or -1 if it is not wanted."""
    peak: Floats
    """Each message's largest entry, by which its reader divides it."""
    least: Floats
    """In the linear domain, each table's least entry that is not zero."""
    weight: Floats
    """In the log domain each bucket sends `weight × log Σ exp(product / weight)`; at 0, the max."""
    linear: bool
    """Whether the tables are in the linear domain rather than logs. Marginals always are linear."""


class TileScratch(NamedTuple):
    """One thread's working memory for the elimination kernel."""

    rows_at: int
    records: Ints
    indices: Any
    axis_of: Ints
    extremes: Floats
    """The peak and the least entry of the last message, or part of one."""


@lean_kernel
def run(
    buckets: Buckets,
    store: TableStore,
    scratch: TileScratch,
    sequence: Ints,
    mode: int,
    piece: int,
    pieces: int,
    part: int,
    parts: int,
) -> bool:
    """Process the buckets of `sequence` forwards (messages) or backwards (marginals), by `mode`.

    Threads split a large bucket: a call does share `piece` of `pieces` of its tiles, at share
    `part` of `parts` of its variable's states.

    Returns:
        False if the linear domain might have underflowed, which leaves the work undone.
    """
    arena, value_at, marginal_at, peak, least, weights, linear = store
    rows_at, records, indices, axis_of, extremes = scratch
    (
        variables,
        input_start,
        inputs,
        messages,
        reparameterisations,
        scope_start,
        scopes,
        entries,
        sizes,
    ) = buckets
    unit = 1.0 if linear else 0.0
    for bucket in sequence:
        message, states, weight = messages[bucket], sizes[variables[bucket]], weights[bucket]
        first_axis, axes = scope_start[message], scope_start[message + 1] - scope_start[message]
        first_state, last_state = states * part // parts, states * (part + 1) // parts
        # The message's last axes form the tile, and the first `outer` axes number the tiles.
        tile, outer = 1, axes
        while outer and (
            tile < SHORTEST_TILE or tile * sizes[scopes[first_axis + outer - 1]] <= TILE
        ):
            outer -= 1
            tile *= sizes[scopes[first_axis + outer]]
        tiles = int(entries[message]) // tile
        first_tile, last_tile = tiles * piece // pieces, tiles * (piece + 1) // pieces
        spare, belief, ratio = rows_at, rows_at + tile, rows_at + 2 * tile
        zeros, ones, inner = rows_at + 3 * tile, rows_at + 4 * tile, rows_at + SCRATCH_ROWS * tile
        per_state = inner + states * tile

        # The first record is an odometer over the outer variables, and the inputs' follow.
        width, rest = RECORD_HEADER + axes, first_tile
        end = width * (1 + input_start[bucket + 1] - input_start[bucket])
        for place in range(end):
            records[place] = 0
        axis_of[variables[bucket]] = STEP
        for axis in range(axes - 1, -1, -1):
            axis_of[scopes[first_axis + axis]] = RECORD_HEADER + axis
            if axis < outer:
                size = sizes[scopes[first_axis + axis]]
                records[axis], rest = rest % size, rest // size
        # Fill in each input's record, choose the lead, and bound the smallest possible product.
        scale, smallest_product, indexed, wants_inner = unit, 1.0, 0, False
        lead, lead_entries, high, low = 0, 0, -np.inf, np.inf
        for record in range(width, end, width):
            table = inputs[input_start[bucket] + record // width - 1]
            stride = 1
            for position in range(scope_start[table + 1] - 1, scope_start[table] - 1, -1):
                records[record + axis_of[scopes[position]]] = stride
                stride *= sizes[scopes[position]]
            wanted = mode == BACKWARD or (
                mode == BACKWARD_TO_REPARAMETERISATION and table == reparameterisations[bucket]
            )
            marginal = records[record + MARGINAL] = marginal_at[table] if wanted else -1
            indexed = _index_input(
                records,
                record,
                indices,
                indexed,
                scopes,
                first_axis,
                sizes,
                outer,
                axes,
                marginal >= 0,
            )
            records[record + VALUE], records[record + ENTRIES] = value_at[table], stride
            is_aligned = records[record + KIND] == MIXED and not records[record + ORDER_AT]
            if is_aligned and stride > lead_entries:
                lead, lead_entries = record, stride
            if marginal >= 0:
                wants_inner |= records[record + KIND] == INNER
            if linear:
                smallest_product *= min(least[table], 1.0) / max(peak[table], 1.0)
                scale /= peak[table] if peak[table] > 0.0 else 1.0
            elif peak[table] > -np.inf:
                scale -= peak[table]
        if smallest_product < _SAFE_RANGE:
            return False

        # Clear the marginals that will be summed onto. The lead's is overwritten instead.
        for record in range(width, width if piece else end, width):
            marginal, step = records[record + MARGINAL], records[record + STEP]
            if marginal >= 0 and record != lead:
                for block in range(marginal, marginal + records[record + ENTRIES], step * states):
                    fill(arena, block + first_state * step, (last_state - first_state) * step, 0.0)
        for state in range(first_state, last_state):
            # Multiply the inner inputs together, once for all tiles.
            fill(arena, inner + state * tile, tile, scale)
            for record in range(width, end, width):
                if records[record + KIND] == INNER:
                    row, table = inner + state * tile, records[record + VALUE]
                    table += state * records[record + STEP]
                    multiply(
                        arena, row, row, table, tile, indices, records[record + ORDER_AT], linear
                    )
        fill(arena, zeros, tile, 0.0)
        fill(arena, ones, tile, 1.0)
        if mode != FORWARD:
            fill(arena, per_state, states * tile, 0.0)

        for number in range(first_tile, last_tile):
            # Start a tile. Backwards, `ratio` is the message's marginal over the message.
            out, message_marginal = (
                value_at[message] + number * tile,
                marginal_at[message] + number * tile,
            )
            is_first_visit = True
            if mode != FORWARD:
                for axis in range(outer if lead else 0):
                    is_first_visit &= (
                        records[axis] == 0 or records[lead + RECORD_HEADER + axis] != 0
                    )
                if linear:
                    vector_ops.divide(arena, ratio, message_marginal, out, tile)
            elif not linear:
                fill(arena, out, tile, -np.inf)
            for state in range(first_state, last_state):
                # Multiply in the other inputs, to make this state's row of the product.
                row, constant, other, last = inner + state * tile, unit, spare, ones
                summed = base = per_state + state * tile
                for record in range(width, end, width):
                    if records[record + KIND] == INNER:
                        continue
                    place = records[record + OFFSET] + state * records[record + STEP]
                    if record == lead and records[record + MARGINAL] >= 0:
                        summed = records[record + MARGINAL] + place
                        base = zeros if is_first_visit else summed
                    place += records[record + VALUE]
                    if records[record + KIND] == CONSTANT:
                        value = arena[at(place)]
                        constant = constant * value if linear else constant + value
                    elif record == lead and linear:
                        last = place
                    elif constant != 0.0 or not linear:
                        order = records[record + ORDER_AT]
                        multiply(arena, other, row, place, tile, indices, order, linear)
                        row, other = other, spare + belief - other
                # Forwards, sum or maximise the row into the message.
                if mode == FORWARD:
                    if not linear:
                        vector_ops.keep_and_maximise(arena, out, summed, row, tile, constant)
                    elif constant != 0.0 or not state:
                        base = out if state else zeros
                        vector_ops.add_product(arena, out, base, row, last, tile, constant)
                    continue

                # Backwards, turn the row into the clique's marginal, and sum that onto each input.
                if linear and constant == 0.0:
                    fill(arena, summed, tile if base == zeros else 0, 0.0)
                    continue
                if not linear:
                    fill(arena, ratio, tile, 0.0)
                    vector_ops.add_exp(arena, ratio, row, out, tile, constant, 1.0 / weight)
                    row, last, constant = ones, message_marginal, 1.0
                # With no lead's marginal to add to, the row goes to that of the inner inputs.
                total = vector_ops.weighted_product(
                    arena, other, summed, base, row, last, ratio, tile, constant
                )
                if wants_inner and summed != per_state + state * tile:
                    scatter(arena, per_state + state * tile, other, tile, indices, 0)
                for record in range(width, end, width):
                    if records[record + MARGINAL] >= 0 and records[record + KIND] != INNER:
                        place = records[record + OFFSET] + state * records[record + STEP]
                        place += records[record + MARGINAL]
                        if records[record + KIND] == CONSTANT:
                            arena[at(place)] += total
                        elif record != lead:
                            scatter(arena, place, other, tile, indices, records[record + ORDER_AT])
            if mode == FORWARD:
                # In the log domain, finish the log-sum-exp around the maxima in `out`.
                if not linear and weight > 0.0:
                    fill(arena, ratio, tile, 0.0)
                    for row in range(per_state, per_state + states * tile, tile):
                        vector_ops.add_exp(arena, ratio, row, out, tile, 0.0, 1.0 / weight)
                    vector_ops.add_log(arena, out, ratio, tile, weight)
                high, low = vector_ops.extremes(arena, out, tile, high, low)
            # Advance the odometer to the next tile, and move each input's offset with it.
            for axis in range(outer - 1, -1, -1):
                size = sizes[scopes[first_axis + axis]]
                move = 1 if records[axis] + 1 < size else 1 - size
                records[axis] += move
                for record in range(width, end, width):
                    records[record + OFFSET] += move * records[record + RECORD_HEADER + axis]
                if move > 0:
                    break

        if mode == FORWARD:
            peak[message], least[message] = extremes[0], extremes[1] = high, low
        # The marginals of the inner inputs were gathered over all tiles, and are written now.
        for record in range(width, end if wants_inner else 0, width):
            if records[record + MARGINAL] >= 0 and records[record + KIND] == INNER:
                order = records[record + ORDER_AT]
                for state in range(first_state, last_state):
                    place = records[record + MARGINAL] + state * records[record + STEP]
                    scatter(arena, place, per_state + state * tile, tile, indices, order)
    return True


@lean_helper
def _index_input(
    records: Ints,
    record: int,
    indices: Any,
    indexed: int,
    scopes: Ints,
    first_axis: int,
    sizes: Ints,
    outer: int,
    axes: int,
    is_summed: bool,
) -> int:
    """Classify a bucket's input, and build the index by which a tile reads it, from its strides.

    It fills in the input's record, and returns the new length of `indices`. If a marginal
    `is_summed` onto the input, the index is followed by the order in which to do that: as the input
    lies in memory, with repeats far apart, since a sum onto the entry just written has to wait. The
    record begins at `records[record]`, and `indexed` entries of `indices` are in use. The message
    has `axes` variables, from `scopes[first_axis]` on; all but the first `outer` form the tile.
    """
    # Find which kinds of axis the input has, and whether it lies in memory as the tile does.
    strides, has_outer, has_inner, is_aligned, tile = record + RECORD_HEADER, False, False, True, 1
    for axis in range(axes - 1, -1, -1):
        stride = records[strides + axis]
        if axis < outer:
            has_outer |= stride != 0
            records[record + OFFSET] += stride * records[axis]
        else:
            has_inner |= stride != 0
            is_aligned &= stride == tile
            tile *= sizes[scopes[first_axis + axis]]
    records[record + KIND] = (MIXED if has_outer else INNER) if has_inner else CONSTANT
    if is_aligned or not has_inner:
        return indexed
    # The index gives the input's offset for each entry of the tile.
    indices[indexed], length = 0, 1
    for axis in range(axes - 1, outer - 1, -1):
        size, stride = sizes[scopes[first_axis + axis]], records[strides + axis]
        for place in range(at(indexed), at(indexed + length * (size - 1))):
            indices[place + at(length)] = indices[place] + stride
        length *= size
    indexed = records[record + ORDER_AT] = indexed + tile
    # The summing order takes the tile's axes by rising stride, and the absent ones last.
    indices[indexed], length, done = 0, 1, 0
    while is_summed and length < tile:
        least, step, size, own_step = _LAST + tile, 0, 1, 1
        for axis in range(axes - 1, outer - 1, -1):
            stride = records[strides + axis] or _LAST + own_step
            if done < stride < least:
                least, step, size = stride, own_step, sizes[scopes[first_axis + axis]]
            own_step *= sizes[scopes[first_axis + axis]]
        for place in range(at(indexed), at(indexed + length * (size - 1))):
            indices[place + at(length)] = indices[place] + step
        length, done = length * size, least
    return indexed + tile
