"""How the kernel of elimination finds a tile's entries in each input of a bucket."""

from typing import Any

from crabpgm.mrf.exact.rows import at
from crabpgm.support.arrays import Ints
from crabpgm.support.compiled import lean_helper

CONSTANT, INNER, MIXED = range(3)
# An input's record holds these, then its stride along each variable of the message. Its index
# ends where its order begins, which is at 0 if it needs neither.
KIND, OFFSET, STEP, ORDER_AT, MARGINAL, VALUE, ENTRIES = range(7)
RECORD = 7
_LAST = 2**60


@lean_helper
def describe(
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
    """From an input's strides, work out its kind, offset and index. Gives where indices end.

    If it `is_summed` onto, the index is followed by the order in which to do that: as the input
    lies in memory, with repeats far apart, since a sum that follows one like it has to wait.
    """
    strides, has_outer, has_inner, in_step, tile = record + RECORD, False, False, True, 1
    for axis in range(axes - 1, -1, -1):
        stride = records[strides + axis]
        if axis < outer:
            has_outer |= stride != 0
            records[record + OFFSET] += stride * records[axis]
        else:
            has_inner |= stride != 0
            in_step &= stride == tile
            tile *= sizes[scopes[first_axis + axis]]
    records[record + KIND] = (MIXED if has_outer else INNER) if has_inner else CONSTANT
    if in_step or not has_inner:
        return indexed
    indices[indexed], length = 0, 1
    for axis in range(axes - 1, outer - 1, -1):
        size, stride = sizes[scopes[first_axis + axis]], records[strides + axis]
        for place in range(at(indexed), at(indexed + length * (size - 1))):
            indices[place + at(length)] = indices[place] + stride
        length *= size
    indexed = records[record + ORDER_AT] = indexed + tile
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
