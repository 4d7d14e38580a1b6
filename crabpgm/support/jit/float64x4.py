"""SIMD operations on vectors of four float64 lanes, called quads, for use inside kernels.

A variable has a handful of states, too few for LLVM's auto-vectoriser to pay off. LLVM maps these
operations onto whatever vector unit the machine has. Arrays are one-dimensional and contiguous,
and no bounds are checked. Kernels call each function without its first argument, `builder`.
"""

import functools
import operator
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types

from crabpgm.support.jit.intrinsics import (
    INT32,
    Emitter,
    arithmetic,
    as_vector,
    call_llvm,
    define_operator,
    llvm_intrinsic,
    maximum,
    shuffle,
    simd_type,
)

WIDTH = 4

Quad: TypeAlias = Any
"""A vector of four float64. It supports + − × ÷, with a quad or a scalar."""

_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_quad = simd_type("crabpgm.float64x4", _VECTOR)

# Unrolling loops of a few iterations costs time, both to compile and to run.
_intrinsic = functools.partial(llvm_intrinsic, optimise_for_size=True)

for _name, _opcode in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    define_operator(getattr(operator, _name), _quad, _quad, arithmetic(_opcode))


def _first_lanes_mask(builder: Any, count: Any) -> Any:
    """Emit a mask that is true in the first `count` lanes."""
    lanes = ir.VectorType(count.type, WIDTH)(list(range(WIDTH)))
    return builder.icmp_signed("<", lanes, as_vector(builder, count, lanes.type))


def _clamped_lane(builder: Any, lane: int, count: Any) -> Any:
    """Emit `min(lane, count - 1)`, for a constant `lane`."""
    inside = builder.icmp_signed("<", count.type(lane), count)
    return builder.select(inside, count.type(lane), builder.sub(count, count.type(1)))


def _vector_pointer(builder: Any, array: Any, index: Any) -> Any:
    """Emit the address of `array[index]`, as a pointer to a quad."""
    return builder.bitcast(builder.gep(array.data, [index], inbounds=True), _VECTOR.as_pointer())


def _reduce_each(builder: Any, combine: Emitter, *quads: Any) -> Any:
    """Emit the reductions of four quads by `combine`. Lane i of the result reduces quad i."""

    def halve(first: Any, second: Any, left: list[int], right: list[int]) -> Any:
        return combine(
            builder, *(shuffle(builder, first, second, lanes) for lanes in (left, right))
        )

    low, high = (halve(quads[at], quads[at + 1], [0, 4, 2, 6], [1, 5, 3, 7]) for at in (0, 2))
    return halve(low, high, [0, 1, 4, 5], [2, 3, 6, 7])


@_intrinsic(_quad)
def splat(builder: Any, value: float) -> Any:
    """Return a quad with the scalar `value` in every lane."""
    return as_vector(builder, value, _VECTOR)


@_intrinsic(types.float64)
def first_lane(builder: Any, quad: Quad) -> Any:
    """Return the number in lane 0 of a quad."""
    return builder.extract_element(quad, INT32(0))


@_intrinsic(_quad)
def splat_at(builder: Any, array: Any, index: int) -> Any:
    """Return a quad with `array[index]` in every lane."""
    return as_vector(
        builder, builder.load(builder.gep(array.data, [index], inbounds=True)), _VECTOR
    )


@_intrinsic(_quad)
def load(builder: Any, array: Any, index: int) -> Any:
    """Return `array[index : index + 4]` as a quad."""
    return builder.load(_vector_pointer(builder, array, index), align=8)


@_intrinsic(_quad)
def load_some(builder: Any, array: Any, index: int, count: int, filler: float) -> Any:
    """Load the `count` numbers from `array[index]` on, and put `filler` in the other lanes."""
    pointer, mask = _vector_pointer(builder, array, index), _first_lanes_mask(builder, count)
    operands = [pointer, INT32(8), mask, as_vector(builder, filler, _VECTOR)]
    return call_llvm(builder, "llvm.masked.load.v4f64.p0", _VECTOR, operands)


@_intrinsic(_quad)
def load_spaced(builder: Any, array: Any, index: int, count: int, step: int) -> Any:
    """Load `count` numbers of `array[index::step]`. Further lanes repeat the last of them."""
    quad = _VECTOR(None)
    for lane in range(WIDTH):
        offset = builder.mul(_clamped_lane(builder, lane, count), step)
        value = builder.load(builder.gep(array.data, [builder.add(index, offset)]))
        quad = builder.insert_element(quad, value, INT32(lane))
    return quad


@_intrinsic(_quad)
def load_pairs(builder: Any, array: Any, first: int, second: int) -> Any:
    """Return a quad of `array[first : first + 2]` followed by `array[second : second + 2]`."""
    pair = ir.VectorType(ir.DoubleType(), 2).as_pointer()
    places = [builder.bitcast(builder.gep(array.data, [index]), pair) for index in (first, second)]
    low, high = (builder.load(place, align=8) for place in places)
    return shuffle(builder, low, high, [0, 1, 2, 3])


@_intrinsic(_quad)
def pick(builder: Any, quad: Quad, lanes: tuple[int, int, int, int]) -> Any:
    """Return the permutation `quad[lanes]`. With constant lanes it is a single instruction."""
    picked = _VECTOR(None)
    for lane in range(WIDTH):
        value = builder.extract_element(quad, builder.extract_value(lanes, lane))
        picked = builder.insert_element(picked, value, INT32(lane))
    return picked


@_intrinsic(types.none)
def prefetch(builder: Any, array: Any, index: int) -> None:
    """Hint to the CPU that `array[index]` will soon be read. It may lie outside the array."""
    operands = [builder.gep(array.data, [index]), INT32(0), INT32(3), INT32(1)]
    call_llvm(builder, "llvm.prefetch.p0", ir.VoidType(), operands)


@_intrinsic(types.none)
def store(builder: Any, array: Any, index: int, quad: Quad) -> None:
    """Write a quad to `array[index : index + 4]`."""
    builder.store(quad, _vector_pointer(builder, array, index), align=8)


@_intrinsic(types.none)
def store_some(builder: Any, array: Any, index: int, count: Any, quad: Quad) -> None:
    """Write the first `count` lanes of a quad to `array`, from `index` on."""
    pointer = _vector_pointer(builder, array, index)
    with builder.if_else(builder.icmp_signed(">=", count, count.type(WIDTH))) as (whole, part):
        with whole:
            builder.store(quad, pointer, align=8)
        with part:
            # A masked store would stall the load of whatever lies next. Lanes past the end go to
            # the last place instead, and are then overwritten.
            for lane in reversed(range(WIDTH - 1)):
                place = builder.gep(
                    array.data, [builder.add(index, _clamped_lane(builder, lane, count))]
                )
                builder.store(builder.extract_element(quad, INT32(lane)), place)


@_intrinsic(_quad)
def larger(builder: Any, first: Quad, second: Quad) -> Any:
    """Return the lane-wise maximum of two quads. Where `first` is NaN, that is `second`."""
    return maximum(builder, first, second)


@_intrinsic(_quad)
def where_above(builder: Any, quad: Quad, limit: Quad, yes: Quad, no: Quad) -> Any:
    """Return `numpy.where(quad > limit, yes, no)`, lane by lane."""
    return builder.select(builder.fcmp_ordered(">", quad, limit), yes, no)


@_intrinsic(_quad)
def sums(builder: Any, first: Quad, second: Quad, third: Quad, fourth: Quad) -> Any:
    """Return a quad that holds the sum of the lanes of each of four quads."""
    return _reduce_each(
        builder, lambda _, *sides: builder.fadd(*sides), first, second, third, fourth
    )


@_intrinsic(_quad)
def maxima(builder: Any, first: Quad, second: Quad, third: Quad, fourth: Quad) -> Any:
    """Return a quad that holds the largest lane of each of four quads."""
    return _reduce_each(builder, maximum, first, second, third, fourth)
