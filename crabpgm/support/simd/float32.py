"""Sixteen float32 values as one value, for use inside kernels.

The compiler's own vectoriser does poorly on loops of a few dozen elements, and cannot turn a
comparison into a bit mask. LLVM maps these operations onto whatever vector unit the machine has.
`load` and `store` check no bounds: rows must be padded to a multiple of `LANES`.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 16

Lanes: TypeAlias = Any
"""Supports + − × ÷ and comparisons, with other lanes or with a scalar."""
Mask: TypeAlias = Any
"""The result of a comparison. Supports & and |."""

_FLOATS = ir.VectorType(ir.FloatType(), LANES)
_FLAGS = ir.VectorType(ir.IntType(1), LANES)
_FUSED = ("contract",)


class _LanesType(types.Type):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__("crabpgm.Lanes")


class _MaskType(types.Type):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__("crabpgm.Mask")


_lanes, _mask = _LanesType(), _MaskType()
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _FLOATS))
register_model(_MaskType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _FLAGS))


def _spread(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    """A scalar in every lane. Anything else is passed through."""
    if not isinstance(kind, types.Number):
        return value
    single = context.cast(builder, value, kind, types.float32)
    first = builder.insert_element(_FLOATS(None), single, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))


def _lowering(emit: Callable[..., Any]) -> Callable[..., Any]:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        operands = zip(values, signature.args, strict=True)
        return emit(builder, *(_spread(context, builder, *operand) for operand in operands))

    return lower


def _define(function: Any, operand: Any, result: Any, emit: Callable[..., Any]) -> None:
    """Give a binary Python operator a meaning on our types."""

    def typer(left: Any, right: Any) -> Any:
        fit = all(kind == operand or isinstance(kind, types.Number) for kind in (left, right))
        return result if fit and operand in (left, right) else None

    type_callable(function)(lambda context: typer)
    for pair in ((operand, operand), (operand, types.Number), (types.Number, operand)):
        lower_builtin(function, *pair)(_lowering(emit))


def _llvm(name: str) -> Callable[..., Any]:
    def emit(builder: Any, value: Any) -> Any:
        kind = ir.FunctionType(_FLOATS, [_FLOATS])
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f32")
        return builder.call(function, [value])

    return emit


def _arithmetic(name: str) -> Callable[..., Any]:
    return lambda builder, left, right: getattr(builder, name)(left, right, flags=_FUSED)


def _comparison(symbol: str) -> Callable[..., Any]:
    return lambda builder, left, right: builder.fcmp_ordered(symbol, left, right)


for _name, _opcode in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define(getattr(operator, _name), _lanes, _lanes, _arithmetic(_opcode))
for _name, _symbol in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "ne": "!="}.items():
    _define(getattr(operator, _name), _lanes, _mask, _comparison(_symbol))
_define(operator.and_, _mask, _mask, lambda builder, left, right: builder.and_(left, right))
_define(operator.or_, _mask, _mask, lambda builder, left, right: builder.or_(left, right))


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    kind = signature.args[0]
    table = context.make_array(kind)(context, builder, values[0])
    position = [context.cast(builder, values[i], signature.args[i], types.intp) for i in (1, 2)]
    pointer = cgutils.get_item_pointer(context, builder, kind, table, position)
    return builder.bitcast(pointer, _FLOATS.as_pointer())


def _is_table(kind: Any) -> bool:
    return bool((kind.dtype, kind.ndim, kind.layout) == (types.float32, 2, "C"))


def _load(_: Any, table: Any, row: Any, column: Any) -> Any:
    """`table[row, column : column + LANES]`."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values), align=4)

    return (_lanes(table, row, column), lower) if _is_table(table) else None


def _store(_: Any, table: Any, row: Any, column: Any, value: Any) -> Any:
    """`table[row, column : column + LANES] = value`."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        lanes = _spread(context, builder, values[3], signature.args[3])
        builder.store(lanes, _address(context, builder, signature, values), align=4)
        return context.get_dummy_value()

    return (types.none(table, row, column, value), lower) if _is_table(table) else None


def _splat(_: Any, value: Any) -> Any:
    """A scalar in every lane."""
    return _lanes(value), _lowering(lambda builder, lanes: lanes)


def _where(_: Any, mask: Any, yes: Any, no: Any) -> Any:
    """Like `numpy.where`."""
    return _lanes(mask, yes, no), _lowering(lambda builder, *operands: builder.select(*operands))


def _magnitude(_: Any, value: Any) -> Any:
    """The absolute values."""
    return _lanes(value), _lowering(_llvm("fabs"))


def _square_root(_: Any, value: Any) -> Any:
    return _lanes(value), _lowering(_llvm("sqrt"))


def _nearest(_: Any, value: Any) -> Any:
    """The nearest whole numbers."""
    return _lanes(value), _lowering(_llvm("rint"))


def _lane_numbers(_: Any) -> Any:
    """0, 1, 2 and so on."""
    return _lanes(), lambda *_: _FLOATS([float(lane) for lane in range(LANES)])


def _fold(merge: Callable[..., Any]) -> Callable[..., Any]:
    """Merge the upper half of the lanes into the lower, until one is left."""

    def emit(builder: Any, lanes: Any) -> Any:
        while (half := lanes.type.count // 2) > 0:
            picks = ir.VectorType(ir.IntType(32), half)
            halves = (picks(list(range(first, first + half))) for first in (0, half))
            lanes = merge(builder, *(builder.shuffle_vector(lanes, lanes, at) for at in halves))
        return builder.extract_element(lanes, ir.IntType(32)(0))

    return _lowering(emit)


def _total(_: Any, value: Any) -> Any:
    """The sum of the lanes."""
    return types.float32(value), _fold(_arithmetic("fadd"))


def _largest(_: Any, value: Any) -> Any:
    """The largest of the lanes."""

    def larger(builder: Any, left: Any, right: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", left, right), left, right)

    return types.float32(value), _fold(larger)


def _bits(_: Any, mask: Any) -> Any:
    """A mask as an integer, with lane 0 in the lowest bit."""

    def emit(builder: Any, flags: Any) -> Any:
        return builder.zext(builder.bitcast(flags, ir.IntType(LANES)), ir.IntType(64))

    return types.int64(mask), _lowering(emit)


def _count_bits(_: Any, word: Any) -> Any:
    """How many bits are set."""
    return word(word), lambda context, builder, signature, values: builder.ctpop(values[0])


def _lowest_bit(_: Any, word: Any) -> Any:
    """The position of the lowest bit that is set."""
    never_zero = cgutils.true_bit
    return word(word), lambda context, builder, _, values: builder.cttz(values[0], never_zero)


load, store, splat, where = map(intrinsic, (_load, _store, _splat, _where))
magnitude, nearest, square_root = map(intrinsic, (_magnitude, _nearest, _square_root))
lane_numbers, lane_sum, lane_max = map(intrinsic, (_lane_numbers, _total, _largest))
bits, count_bits, lowest_bit = map(intrinsic, (_bits, _count_bits, _lowest_bit))
