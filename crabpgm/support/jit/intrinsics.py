"""Builds numba intrinsics: functions and operators that emit LLVM instructions into a kernel.

An intrinsic is written as an *emitter*, a Python function that takes llvmlite's `IRBuilder` and
the LLVM values of its operands, and returns the LLVM value of its result. Integer operands arrive
as int64, and arrays as numba's array structure, with the fields `data` and `shape`.
"""

import functools
import inspect
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

Emitter = Callable[..., Any]

INT32 = ir.IntType(32)


class _SimdType(types.Type):  # type: ignore[misc]
    """The numba type of a value that is held in one LLVM vector."""


_LLVM_VECTORS: dict[str, Any] = {}
register_model(_SimdType)(
    lambda manager, simd: models.PrimitiveModel(manager, simd, _LLVM_VECTORS[simd.name])
)


def simd_type(name: str, llvm_vector: Any) -> Any:
    """Register and return a new numba type whose values are LLVM vectors of the given type."""
    _LLVM_VECTORS[name] = llvm_vector
    return _SimdType(name)


def llvm_intrinsic(
    result: Any, *, array: tuple[Any, int] | None = None, optimise_for_size: bool = False
) -> Callable[[Emitter], Any]:
    """Return a decorator that turns an emitter into a function that kernels can call.

    Callers leave out the emitter's first argument, `builder`.

    Args:
        result: The numba type of the result, or None for the type of the first operand.
        array: The element type and number of dimensions that array operands must have. They must
            then also be C-contiguous. None accepts any array.
        optimise_for_size: Whether to stop LLVM from unrolling loops in the calling kernel.
    """

    def decorate(emit: Emitter) -> Any:
        def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            if optimise_for_size:
                builder.function.attributes.add("optsize")
            operands = _operands(context, builder, signature, values)
            return emit(builder, *operands) or context.get_dummy_value()

        def infer_types(_context: Any, *operand_types: Any) -> Any:
            operand_types = tuple(map(types.unliteral, operand_types))
            arrays = [each for each in operand_types if isinstance(each, types.Array)]
            if array and any((a.dtype, a.ndim, a.layout) != (*array, "C") for a in arrays):
                return None
            return (operand_types[0] if result is None else result)(*operand_types), lower

        infer_types.__signature__ = inspect.signature(emit)  # type: ignore[attr-defined]
        return intrinsic(functools.wraps(emit)(infer_types))

    return decorate


def define_operator(function: Any, operand: Any, result: Any, emit: Emitter) -> None:
    """Give a binary operator, such as `operator.add`, a meaning on the SIMD type `operand`.

    Either side may be a scalar instead, which is broadcast to every lane.
    """

    def infer_type(left: Any, right: Any) -> Any:
        valid = all(side == operand or isinstance(side, types.Number) for side in (left, right))
        return result if valid and operand in (left, right) else None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector_type = context.get_value_type(operand)
        sides = _operands(context, builder, signature, values)
        return emit(builder, *(as_vector(builder, side, vector_type) for side in sides))

    type_callable(function)(lambda _context: infer_type)
    for pair in ((operand, operand), (operand, types.Number), (types.Number, operand)):
        lower_builtin(function, *pair)(lower)


def arithmetic(instruction: str) -> Emitter:
    """Return the emitter of a floating-point instruction, such as "fadd", that LLVM may fuse."""
    return lambda builder, *sides: getattr(builder, instruction)(*sides, flags=("contract",))


def _operands(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    """Convert the arguments of a call to the forms that emitters take."""
    operands = []
    for numba_type, value in zip(signature.args, values, strict=True):
        if isinstance(numba_type, types.Array):
            value = context.make_array(numba_type)(context, builder, value)
        elif isinstance(numba_type, types.Integer):
            value = context.cast(builder, value, numba_type, types.int64)
        operands.append(value)
    return operands


def as_vector(builder: Any, value: Any, vector_type: Any) -> Any:
    """Emit code that converts a scalar to the vector's element type, and copies it to every lane.

    A value that is already a vector is returned as it is.
    """
    if isinstance(value.type, ir.VectorType):
        return value
    element = vector_type.element
    if value.type != element:
        if isinstance(value.type, ir.IntType):
            value = builder.sitofp(value, element)
        elif isinstance(element, ir.FloatType):
            value = builder.fptrunc(value, element)
        else:
            value = builder.fpext(value, element)
    vector = builder.insert_element(vector_type(None), value, INT32(0))
    return shuffle(builder, vector, vector, [0] * vector_type.count)


def shuffle(builder: Any, first: Any, second: Any, lanes: list[int]) -> Any:
    """Emit a vector of the given lanes of two vectors, numbered through `first`, then `second`."""
    return builder.shuffle_vector(first, second, ir.VectorType(INT32, len(lanes))(lanes))


def maximum(builder: Any, first: Any, second: Any) -> Any:
    """Emit the lane-wise maximum of two vectors. Where either is NaN, the result is `second`."""
    return builder.select(builder.fcmp_ordered(">", first, second), first, second)


def call_llvm(builder: Any, name: str, result: Any, operands: list[Any]) -> Any:
    """Emit a call of one of LLVM's own intrinsic functions, such as "llvm.sqrt.v16f32"."""
    function_type = ir.FunctionType(result, [operand.type for operand in operands])
    function = cgutils.get_or_insert_function(builder.module, function_type, name)
    return builder.call(function, operands)
