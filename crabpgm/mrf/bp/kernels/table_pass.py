"""Computes both messages of an edge in one SIMD pass over its table, in blocks of four by four.

The first four rows of `scratch` are the cavities of the table's rows and of its columns, then the
messages to each. A cavity is padded to whole vectors of four with impossible states, which cancel
whatever is read past the end of a row. `Tables` leaves slack after the last one.
"""

import numpy as np
from numpy import uint64

from crabpgm.mrf.bp.kernels.truncated_pass import pass_truncated
from crabpgm.mrf.bp.kernels.wiring import Wiring, locate
from crabpgm.mrf.model.tables import TruncatedLinear
from crabpgm.support.arrays import Floats
from crabpgm.support.jit.decorators import lean_inline
from crabpgm.support.jit.float64x4 import (
    WIDTH,
    Quad,
    larger,
    load,
    maxima,
    prefetch,
    splat,
    splat_at,
    store,
    sums,
)
from crabpgm.support.jit.hints import optimise_for_size

# Four rows at once hide from the processor that tables are read from end to end. It is told so
# this many entries in advance.
_AHEAD = 1536


@lean_inline
def pass_edge(
    wiring: Wiring,
    tables: Floats,
    truncated: TruncatedLinear | None,
    messages: tuple[int, int],
    scratch: Floats,
    maximise: bool,
) -> None:
    """Compute one or both `messages` of an edge, unnormalised, from the cavities in `scratch`.

    `messages` is the first and the last message number, which may be the same. Where `truncated` is
    None, the compiler drops the code for it unseen. With `maximise`, the values are logs and the
    update is max-product. The results are left in `scratch[2]` and `scratch[3]`.
    """
    optimise_for_size()
    first, last = messages
    table = wiring.table_of[uint64(first >> 1)]
    rows, columns = locate(wiring, first & ~1)[2], locate(wiring, first | 1)[2]
    if truncated is None:
        pass_table(tables, wiring.table_start[uint64(table)], rows, columns, scratch, maximise)
    else:
        for side in range(first & 1, (last & 1) + 1):
            pass_truncated(truncated, table, scratch[1 - side], scratch[2 + side], rows, maximise)


@lean_inline
def pass_table(
    table: Floats, first: int, rows: int, columns: int, scratch: Floats, maximise: bool
) -> None:
    """Multiply the table at `table[first:]` by the cavity on each side, giving both messages.

    With `maximise`, the values are logs, and max-sum takes the place of sum-product. The cavities
    are read from rows 0 and 1 of `scratch`, and the messages written to rows 2 and 3.
    """
    row_cavity, column_cavity, to_rows, to_columns = scratch[0], scratch[1], scratch[2], scratch[3]
    nothing = splat(-np.inf if maximise else 0.0)
    for column in range(0, columns, WIDTH):
        store(to_columns, column, nothing)
    last = first + (rows - 1) * columns
    for row in range(0, rows, WIDTH):
        # Past the last row, that row is read again, for states that are impossible.
        at0 = first + row * columns
        at1, at2 = min(at0 + columns, last), min(at0 + 2 * columns, last)
        at3 = min(at0 + 3 * columns, last)
        own0, own1 = splat_at(row_cavity, row), splat_at(row_cavity, row + 1)
        own2, own3 = splat_at(row_cavity, row + 2), splat_at(row_cavity, row + 3)
        to0 = to1 = to2 = to3 = nothing
        for column in range(0, columns, WIDTH):
            row0 = load(table, at0 + column)
            row1 = load(table, at1 + column)
            row2 = load(table, at2 + column)
            row3 = load(table, at3 + column)
            ahead = at0 + WIDTH * column + _AHEAD
            prefetch(table, ahead)
            prefetch(table, ahead + 2 * WIDTH)
            other = load(column_cavity, column)
            # Each block adds to the messages of its four rows, and to those of its four columns.
            to0, to1 = (
                _accumulate(to0, row0, other, maximise),
                _accumulate(to1, row1, other, maximise),
            )
            to2, to3 = (
                _accumulate(to2, row2, other, maximise),
                _accumulate(to3, row3, other, maximise),
            )
            down = _accumulate(
                _accumulate(load(to_columns, column), row0, own0, maximise), row1, own1, maximise
            )
            store(
                to_columns,
                column,
                _accumulate(_accumulate(down, row2, own2, maximise), row3, own3, maximise),
            )
        store(to_rows, row, maxima(to0, to1, to2, to3) if maximise else sums(to0, to1, to2, to3))


@lean_inline
def _accumulate(so_far: Quad, entries: Quad, cavity: Quad, maximise: bool) -> Quad:
    """Return `so_far + entries * cavity`, or with `maximise` `max(so_far, entries + cavity)`."""
    return larger(entries + cavity, so_far) if maximise else entries * cavity + so_far
