"""Four float64 values as one value, for use inside kernels.

A variable has a handful of states, too few for the compiler's own vectoriser to pay off. LLVM maps
these operations onto whatever vector unit the machine has. Arrays are one-dimensional and
contiguous, and no bounds are checked.
"""

import functools
import inspect
import operator
from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

WIDTH = 4

Quad: TypeAlias = Any
"""Supports + − × ÷ with another quad."""

_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_INDEX = ir.IntType(32)


class _QuadType(types.Type):  # type: ignore[misc]
    pass


_quad = _QuadType("crabpgm.Quad")
register_model(_QuadType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _emitted(result: Any) -> Callable[[Callable[..., Any]], Any]:
    """Make a function that kernels can call out of one that emits its instructions.

    Callers leave out `builder`. The emitter gets each array as a pointer to its first element.
    """

    def decorate(emit: Callable[..., Any]) -> Any:
        def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            # Unrolling loops of a few turns costs time, both to compile and to run.
            builder.function.attributes.add("optsize")
            operands = [
                context.make_array(kind)(context, builder, value).data
                if isinstance(kind, types.Array)
                else value
                for kind, value in zip(signature.args, values, strict=True)
            ]
            return emit(builder, *operands) or context.get_dummy_value()

        def typer(_context: Any, *kinds: Any) -> Any:
            return result(*map(types.unliteral, kinds)), lower

        typer.__signature__ = inspect.signature(emit)  # type: ignore[attr-defined]
        return intrinsic(functools.wraps(emit)(typer))

    return decorate


def _arithmetic(function: Any, instruction: str) -> None:
    def typer(left: Any, right: Any) -> Any:
        return _quad if left == right == _quad else None

    def lower(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        return getattr(builder, instruction)(*values, flags=("contract",))

    type_callable(function)(lambda _context: typer)
    lower_builtin(function, _quad, _quad)(lower)


_arithmetic(operator.add, "fadd")
_arithmetic(operator.sub, "fsub")
_arithmetic(operator.mul, "fmul")
_arithmetic(operator.truediv, "fdiv")


def _shuffle(builder: Any, first: Any, second: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.VectorType(_INDEX, WIDTH)(lanes))


def _broadcast(builder: Any, value: Any) -> Any:
    vector = builder.insert_element(ir.VectorType(value.type, WIDTH)(None), value, _INDEX(0))
    return _shuffle(builder, vector, vector, [0] * WIDTH)


def _first_lanes(builder: Any, count: Any) -> Any:
    lanes = ir.VectorType(count.type, WIDTH)(list(range(WIDTH)))
    return builder.icmp_signed("<", lanes, _broadcast(builder, count))


def _clamped(builder: Any, lane: int, count: Any) -> Any:
    """`min(lane, count - 1)`."""
    inside = builder.icmp_signed("<", count.type(lane), count)
    return builder.select(inside, count.type(lane), builder.sub(count, count.type(1)))


def _pointer(builder: Any, data: Any, index: Any) -> Any:
    return builder.bitcast(builder.gep(data, [index], inbounds=True), _VECTOR.as_pointer())


def _call(builder: Any, name: str, result: Any, operands: list[Any]) -> Any:
    kind = ir.FunctionType(result, [operand.type for operand in operands])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), operands)


def _larger(builder: Any, first: Any, second: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", first, second), first, second)


def _fold(builder: Any, combine: Callable[..., Any], *quads: Any) -> Any:
    """Combine the lanes of each of four quads, giving one lane each."""

    def halve(first: Any, second: Any, left: list[int], right: list[int]) -> Any:
        return combine(*(_shuffle(builder, first, second, lanes) for lanes in (left, right)))

    low, high = (halve(quads[at], quads[at + 1], [0, 4, 2, 6], [1, 5, 3, 7]) for at in (0, 2))
    return halve(low, high, [0, 1, 4, 5], [2, 3, 6, 7])


@_emitted(_quad)
def splat(builder: Any, value: float) -> Any:
    """A number in every lane."""
    return _broadcast(builder, value)


@_emitted(types.float64)
def first_lane(builder: Any, quad: Quad) -> Any:
    """The number in lane 0."""
    return builder.extract_element(quad, _INDEX(0))


@_emitted(_quad)
def splat_at(builder: Any, array: Any, index: int) -> Any:
    """`array[index]` in every lane."""
    return _broadcast(builder, builder.load(builder.gep(array, [index], inbounds=True)))


@_emitted(_quad)
def load(builder: Any, array: Any, index: int) -> Any:
    """`array[index : index + 4]`."""
    return builder.load(_pointer(builder, array, index), align=8)


@_emitted(_quad)
def load_some(builder: Any, array: Any, index: int, count: int, filler: float) -> Any:
    """Like `load`, but lanes from `count` on are not read, and hold `filler`."""
    pointer, mask = _pointer(builder, array, index), _first_lanes(builder, count)
    operands = [pointer, _INDEX(8), mask, _broadcast(builder, filler)]
    return _call(builder, "llvm.masked.load.v4f64.p0", _VECTOR, operands)


@_emitted(_quad)
def load_spaced(builder: Any, array: Any, index: int, count: int, step: int) -> Any:
    """`array[index::step]`. Lanes from `count` on repeat the one before."""
    quad = _VECTOR(None)
    for lane in range(WIDTH):
        offset = builder.mul(_clamped(builder, lane, count), step)
        value = builder.load(builder.gep(array, [builder.add(index, offset)]))
        quad = builder.insert_element(quad, value, _INDEX(lane))
    return quad


@_emitted(_quad)
def load_pairs(builder: Any, array: Any, first: int, second: int) -> Any:
    """`array[first : first + 2]`, then `array[second : second + 2]`."""
    pair = ir.VectorType(ir.DoubleType(), 2).as_pointer()
    places = [builder.bitcast(builder.gep(array, [index]), pair) for index in (first, second)]
    low, high = (builder.load(place, align=8) for place in places)
    return _shuffle(builder, low, high, [0, 1, 2, 3])


@_emitted(_quad)
def pick(builder: Any, quad: Quad, lanes: tuple[int, int, int, int]) -> Any:
    """`quad[lanes]`. With constant lanes this becomes a single instruction."""
    picked = _VECTOR(None)
    for lane in range(WIDTH):
        value = builder.extract_element(quad, builder.extract_value(lanes, lane))
        picked = builder.insert_element(picked, value, _INDEX(lane))
    return picked


@_emitted(types.none)
def prefetch(builder: Any, array: Any, index: int) -> None:
    """Hint that `array[index]` will soon be read. It may lie outside the array."""
    operands = [builder.gep(array, [index]), _INDEX(0), _INDEX(3), _INDEX(1)]
    _call(builder, "llvm.prefetch.p0", ir.VoidType(), operands)


@_emitted(types.none)
def store(builder: Any, array: Any, index: int, quad: Quad) -> None:
    """`array[index : index + 4] = quad`."""
    builder.store(quad, _pointer(builder, array, index), align=8)


@_emitted(types.none)
def store_some(builder: Any, array: Any, index: int, count: Any, quad: Quad) -> None:
    """Like `store`, but lanes from `count` on are not written."""
    pointer = _pointer(builder, array, index)
    with builder.if_else(builder.icmp_signed(">=", count, count.type(WIDTH))) as (whole, part):
        with whole:
            builder.store(quad, pointer, align=8)
        with part:
            # A masked store would stall the load of whatever lies next. Lanes past the end go to
            # the last place instead, and are then overwritten.
            for lane in reversed(range(WIDTH - 1)):
                place = builder.gep(array, [builder.add(index, _clamped(builder, lane, count))])
                builder.store(builder.extract_element(quad, _INDEX(lane)), place)


@_emitted(_quad)
def larger(builder: Any, first: Quad, second: Quad) -> Any:
    """Each lane's maximum. Where `first` is NaN, that is `second`."""
    return _larger(builder, first, second)


@_emitted(_quad)
def where_above(builder: Any, quad: Quad, limit: Quad, yes: Quad, no: Quad) -> Any:
    """`numpy.where(quad > limit, yes, no)`."""
    return builder.select(builder.fcmp_ordered(">", quad, limit), yes, no)


@_emitted(_quad)
def sums(builder: Any, first: Quad, second: Quad, third: Quad, fourth: Quad) -> Any:
    """The sum of each quad's lanes."""
    return _fold(builder, builder.fadd, first, second, third, fourth)


@_emitted(_quad)
def maxima(builder: Any, first: Quad, second: Quad, third: Quad, fourth: Quad) -> Any:
    """The largest of each quad's lanes."""
    return _fold(builder, functools.partial(_larger, builder), first, second, third, fourth)
