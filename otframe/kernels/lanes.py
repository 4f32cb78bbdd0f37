"""32 float64 numbers as one value, so that short loops are sure to run as vector instructions.

Inside a kernel, lanes take + − * / and ** with lanes or a number, `abs`, and `lanes[i]`. Their < and <= give an
integer with a bit for each lane.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

WIDTH = 32
Lanes = Any

_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__("Lanes")


_LANES = _LanesType()
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


@intrinsic
def load(typing_context: Any, array: Any, start: Any) -> Any:
    """The numbers of a contiguous array from its flat position `start` on. Nothing checks that they exist."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        numbers = builder.load(_address(context, builder, signature, arguments), align=4)
        return numbers if numbers.type == _VECTOR else builder.fpext(numbers, _VECTOR)

    return _LANES(array, types.int64), generate


@intrinsic
def store(typing_context: Any, array: Any, start: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=8)
        return context.get_dummy_value()

    return types.void(array, types.int64, _LANES), generate


@intrinsic
def spread(typing_context: Any, number: Any) -> Any:
    return _LANES(types.float64), lambda context, builder, _, arguments: _spread(builder, arguments[0])


@intrinsic
def lesser(typing_context: Any, first: Any, second: Any) -> Any:
    """The smaller in each lane; `second` where either is NaN."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", *arguments), *arguments)

    return _LANES(_LANES, _LANES), generate


@intrinsic
def greater(typing_context: Any, first: Any, second: Any) -> Any:
    """The larger in each lane; `second` where either is NaN."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", *arguments), *arguments)

    return _LANES(_LANES, _LANES), generate


@intrinsic
def square_root(typing_context: Any, lanes: Any) -> Any:
    return _LANES(_LANES), lambda context, builder, _, arguments: _call(builder, "sqrt", *arguments)


@intrinsic
def least(typing_context: Any, lanes: Any) -> Any:
    """The smallest lane. None may be NaN."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _call(
            builder, "vector.reduce.fmin", *arguments, gives=ir.DoubleType(), fastmath=("nnan", "nsz")
        )

    return types.float64(_LANES), generate


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array = signature.args[0]
    first = builder.gep(context.make_array(array)(context, builder, arguments[0]).data, [arguments[1]])
    return builder.bitcast(first, ir.VectorType(context.get_value_type(array.dtype), WIDTH).as_pointer())


def _spread(builder: Any, value: Any) -> Any:
    if value.type == _VECTOR:
        return value
    word = ir.IntType(32)
    first = builder.insert_element(_VECTOR(ir.Undefined), value, word(0))
    return builder.shuffle_vector(first, first, ir.VectorType(word, WIDTH)(None))


def _call(builder: Any, name: str, *arguments: Any, gives: Any = _VECTOR, **options: Any) -> Any:
    kind = ir.FunctionType(gives, [_VECTOR] * len(arguments))
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{WIDTH}f64")
    return builder.call(function, arguments, **options)


def _bits(builder: Any, relation: str, *sides: Any) -> Any:
    truths = builder.fcmp_ordered(relation, *sides)
    return builder.zext(builder.bitcast(truths, ir.IntType(WIDTH)), ir.IntType(64))


def _define(operation: Any, result: Any, emit: Callable[..., Any]) -> None:
    """Give lanes a binary operator."""
    sides = [(_LANES, _LANES), (_LANES, types.float64), (types.float64, _LANES)]
    type_callable(operation)(lambda _: lambda left, right: result if (left, right) in sides else None)
    for side in sides:
        lower_builtin(operation, *side)(
            lambda context, builder, _, pair: emit(builder, *(_spread(builder, part) for part in pair))
        )


_define(operator.add, _LANES, ir.IRBuilder.fadd)
_define(operator.sub, _LANES, ir.IRBuilder.fsub)
_define(operator.mul, _LANES, ir.IRBuilder.fmul)
_define(operator.truediv, _LANES, ir.IRBuilder.fdiv)
_define(operator.pow, _LANES, lambda builder, *sides: _call(builder, "pow", *sides))
_define(operator.lt, types.int64, lambda builder, *sides: _bits(builder, "<", *sides))
_define(operator.le, types.int64, lambda builder, *sides: _bits(builder, "<=", *sides))

type_callable(abs)(lambda _: lambda lanes: _LANES if lanes == _LANES else None)
lower_builtin(abs, _LANES)(lambda context, builder, _, arguments: _call(builder, "fabs", *arguments))
type_callable(operator.getitem)(lambda _: lambda lanes, lane: types.float64 if lanes == _LANES else None)
lower_builtin(operator.getitem, _LANES, types.Integer)(
    lambda context, builder, _, arguments: builder.extract_element(*arguments)
)


@intrinsic
def count_bits(typing_context: Any, bits: Any) -> Any:
    return types.int64(types.int64), lambda context, builder, _, arguments: builder.ctpop(arguments[0])
