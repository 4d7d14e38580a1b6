"""SIMD operations on vectors of sixteen float32 lanes, for use inside kernels.

LLVM's auto-vectoriser does poorly on loops of a few dozen elements, and cannot turn a comparison
into a bit mask. LLVM maps these operations onto whatever vector unit the machine has.
`load` and `store` check no bounds: rows must be padded to a multiple of `LANES`.
Kernels call each function without its first argument, `builder`.
"""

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

LANES = 16

Lanes: TypeAlias = Any
"""A vector of sixteen float32. It supports + − × ÷ and comparisons, with a vector or a scalar."""
Mask: TypeAlias = Any
"""A vector of sixteen booleans, which a comparison gives. It supports & and |."""

_VECTOR = ir.VectorType(ir.FloatType(), LANES)
_MATRIX = (types.float32, 2)
_lanes = simd_type("crabpgm.float32x16", _VECTOR)
_mask = simd_type("crabpgm.boolx16", ir.VectorType(ir.IntType(1), LANES))


def _comparison(symbol: str) -> Emitter:
    """Return the emitter of a lane-wise comparison, which is false where either side is NaN."""
    return lambda builder, left, right: builder.fcmp_ordered(symbol, left, right)


for _name, _opcode in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    define_operator(getattr(operator, _name), _lanes, _lanes, arithmetic(_opcode))
for _name, _symbol in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "ne": "!="}.items():
    define_operator(getattr(operator, _name), _lanes, _mask, _comparison(_symbol))
define_operator(operator.and_, _mask, _mask, lambda builder, *masks: builder.and_(*masks))
define_operator(operator.or_, _mask, _mask, lambda builder, *masks: builder.or_(*masks))


def _vector_pointer(builder: Any, table: Any, row: Any, column: Any) -> Any:
    """Emit the address of `table[row, column]`, as a pointer to a vector."""
    index = builder.add(builder.mul(row, builder.extract_value(table.shape, 1)), column)
    return builder.bitcast(builder.gep(table.data, [index]), _VECTOR.as_pointer())


def _reduce(builder: Any, combine: Emitter, vector: Any) -> Any:
    """Emit a reduction that combines the vector's two halves until one lane is left."""
    while (half := vector.type.count // 2) > 0:
        low = shuffle(builder, vector, vector, list(range(half)))
        high = shuffle(builder, vector, vector, list(range(half, 2 * half)))
        vector = combine(builder, low, high)
    return builder.extract_element(vector, INT32(0))


@llvm_intrinsic(_lanes, array=_MATRIX)
def load(builder: Any, table: Any, row: int, column: int) -> Any:
    """Return `table[row, column : column + LANES]` as a vector."""
    return builder.load(_vector_pointer(builder, table, row, column), align=4)


@llvm_intrinsic(types.none, array=_MATRIX)
def store(builder: Any, table: Any, row: int, column: int, value: Lanes) -> None:
    """Write a vector, or a scalar sixteen times, to `table[row, column : column + LANES]`."""
    pointer = _vector_pointer(builder, table, row, column)
    builder.store(as_vector(builder, value, _VECTOR), pointer, align=4)


@llvm_intrinsic(_lanes)
def splat(builder: Any, value: float) -> Any:
    """Return a vector with the scalar `value` in every lane."""
    return as_vector(builder, value, _VECTOR)


@llvm_intrinsic(_lanes)
def where(builder: Any, mask: Mask, yes: Lanes, no: Lanes) -> Any:
    """Return `yes` in the lanes where `mask` is true, and `no` elsewhere, as `numpy.where` does."""
    return builder.select(mask, as_vector(builder, yes, _VECTOR), as_vector(builder, no, _VECTOR))


@llvm_intrinsic(_lanes)
def magnitude(builder: Any, value: Lanes) -> Any:
    """Return the absolute value of each lane."""
    return call_llvm(builder, "llvm.fabs.v16f32", _VECTOR, [as_vector(builder, value, _VECTOR)])


@llvm_intrinsic(_lanes)
def square_root(builder: Any, value: Lanes) -> Any:
    """Return the square root of each lane."""
    return call_llvm(builder, "llvm.sqrt.v16f32", _VECTOR, [as_vector(builder, value, _VECTOR)])


@llvm_intrinsic(_lanes)
def nearest(builder: Any, value: Lanes) -> Any:
    """Return each lane rounded to the nearest whole number, with ties going to the even one."""
    return call_llvm(builder, "llvm.rint.v16f32", _VECTOR, [as_vector(builder, value, _VECTOR)])


@llvm_intrinsic(_lanes)
def lane_numbers(builder: Any) -> Any:
    """Return the vector 0, 1, 2, ..., 15."""
    return _VECTOR([float(lane) for lane in range(LANES)])


@llvm_intrinsic(types.float32)
def lane_sum(builder: Any, value: Lanes) -> Any:
    """Return the sum of a vector's lanes."""
    return _reduce(builder, arithmetic("fadd"), as_vector(builder, value, _VECTOR))


@llvm_intrinsic(types.float32)
def lane_max(builder: Any, value: Lanes) -> Any:
    """Return the largest of a vector's lanes."""
    return _reduce(builder, maximum, as_vector(builder, value, _VECTOR))


@llvm_intrinsic(types.int64)
def bits(builder: Any, mask: Mask) -> Any:
    """Return a mask as the bits of an integer, with lane 0 in the lowest bit."""
    return builder.zext(builder.bitcast(mask, ir.IntType(LANES)), ir.IntType(64))


@llvm_intrinsic(None)
def count_bits(builder: Any, word: int) -> Any:
    """Return the number of set bits in a 64-bit integer."""
    return builder.ctpop(word)


@llvm_intrinsic(None)
def lowest_bit(builder: Any, word: int) -> Any:
    """Return the position of the lowest set bit in a 64-bit integer, which must not be zero."""
    return builder.cttz(word, ir.IntType(1)(True))
