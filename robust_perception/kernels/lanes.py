"""Eight float32 numbers as one value inside a kernel, for loops too short for LLVM to vectorise well.

They add, subtract and multiply with each other and with numbers. A comparison gives 1 or 0 in each lane.
LLVM splits them for processors with narrower registers. Nothing checks an index.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

_intrinsic: Callable[[Callable[..., Any]], Any] = intrinsic  # Callers pass no typing context.

WIDTH = 8
_VECTOR, _PLACES = ir.VectorType(ir.FloatType(), WIDTH), ir.VectorType(ir.IntType(32), WIDTH)
_ZEROS, _ONES = _VECTOR([0.0] * WIDTH), _VECTOR([1.0] * WIDTH)


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__('lanes')


_LANES = _Lanes()
register_model(_Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _vector(context: Any, builder: ir.IRBuilder, kind: Any, value: ir.Value) -> ir.Value:
    if kind == _LANES:
        return value
    number = context.cast(builder, value, kind, types.float32)
    one = builder.insert_element(_ZEROS, number, ir.IntType(32)(0))
    return builder.shuffle_vector(one, one, _PLACES([0] * WIDTH))


def _lowering(emit: Callable[..., ir.Value]) -> Callable[..., ir.Value]:
    def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        pairs = zip(signature.args, values, strict=True)
        return emit(builder, *(_vector(context, builder, *each) for each in pairs))

    return lower


def _define(emit: Callable[..., ir.Value], *operations: Any) -> None:
    for operation in operations:
        type_callable(operation)(lambda _: lambda left, right: _LANES if _LANES in (left, right) else None)
        for kinds in (_Lanes, _Lanes), (_Lanes, types.Number), (types.Number, _Lanes):
            lower_builtin(operation, *kinds)(_lowering(emit))


def _is_set(builder: ir.IRBuilder, mask: ir.Value) -> ir.Value:
    return builder.fcmp_ordered('>', mask, _ZEROS)


def _lesser(builder: ir.IRBuilder, left: ir.Value, right: ir.Value) -> ir.Value:
    return builder.select(builder.fcmp_ordered('<', left, right), left, right)


def _folded(builder: ir.IRBuilder, values: ir.Value, combine: Callable[..., ir.Value]) -> ir.Value:
    for half in (4, 2, 1):
        swapped = builder.shuffle_vector(values, values, _PLACES([lane ^ half for lane in range(WIDTH)]))
        values = combine(values, swapped)
    return builder.extract_element(values, ir.IntType(32)(0))


_define(lambda b, x, y: b.fadd(x, y, flags=('contract',)), operator.add, operator.iadd)
_define(lambda b, x, y: b.fsub(x, y, flags=('contract',)), operator.sub)
_define(lambda b, x, y: b.fmul(x, y, flags=('contract',)), operator.mul)
_define(lambda b, x, y: b.select(b.fcmp_ordered('<', x, y), _ONES, _ZEROS), operator.lt)
_define(lambda b, x, y: b.select(b.fcmp_ordered('>', x, y), _ONES, _ZEROS), operator.gt)


def _address(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
    kind, array = signature.args[0], context.make_array(signature.args[0])(context, builder, values[0])
    pairs = zip(cgutils.unpack_tuple(builder, values[1]), signature.args[1], strict=True)
    index = [context.cast(builder, each, of_each, types.intp) for each, of_each in pairs]
    return builder.bitcast(
        cgutils.get_item_pointer(context, builder, kind, array, index), _VECTOR.as_pointer()
    )


def _fits(array: Any, index: Any) -> bool:
    return array.layout == 'C' and array.dtype == types.float32 and array.ndim == len(index)


@_intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """From a tuple of indices on, along the last axis."""

    def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        return builder.load(_address(context, builder, signature, values), align=4)

    return (_LANES(array, index), lower) if _fits(array, index) else None


@_intrinsic
def store(_: Any, array: Any, index: Any, lanes: Any) -> Any:
    def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        builder.store(values[2], _address(context, builder, signature, values), align=4)
        return context.get_dummy_value()

    return (types.void(array, index, _LANES), lower) if _fits(array, index) else None


@_intrinsic
def filled(_: Any, number: Any) -> Any:
    return _LANES(number), _lowering(lambda builder, lanes: lanes)


@_intrinsic
def counting(_: Any) -> Any:
    """From 0 to 7."""
    return _LANES(), _lowering(lambda builder: _VECTOR([float(lane) for lane in range(WIDTH)]))


@_intrinsic
def where(_: Any, mask: Any, chosen: Any, other: Any) -> Any:
    return _LANES(mask, chosen, other), _lowering(lambda b, m, x, y: b.select(_is_set(b, m), x, y))


@_intrinsic
def total(_: Any, lanes: Any) -> Any:
    return types.float32(lanes), _lowering(lambda b, values: _folded(b, values, b.fadd))


@_intrinsic
def least(_: Any, lanes: Any) -> Any:
    return types.float32(lanes), _lowering(
        lambda b, values: _folded(b, values, lambda *two: _lesser(b, *two))
    )


@_intrinsic
def root(_: Any, lanes: Any) -> Any:
    def emit(builder: ir.IRBuilder, values: ir.Value) -> ir.Value:
        kind = ir.FunctionType(_VECTOR, [_VECTOR])
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, 'llvm.sqrt.v8f32'), [values])

    return _LANES(lanes), _lowering(emit)


@_intrinsic
def bits(_: Any, mask: Any) -> Any:
    """The first lane is the lowest bit."""

    def emit(builder: ir.IRBuilder, values: ir.Value) -> ir.Value:
        return builder.zext(builder.bitcast(_is_set(builder, values), ir.IntType(WIDTH)), ir.IntType(64))

    return types.int64(mask), _lowering(emit)


@_intrinsic
def first_bit(_: Any, word: Any) -> Any:
    return types.int64(types.int64), lambda _, builder, __, values: builder.cttz(values[0], cgutils.false_bit)


@_intrinsic
def count_bits(_: Any, word: Any) -> Any:
    return types.int64(types.int64), lambda _, builder, __, values: builder.ctpop(values[0])
