"""A branch-free 2ˣ and a maximum that LLVM can vectorise; numba's own `exp` and `max` stay scalar."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba.extending import intrinsic
from numpy.polynomial import Chebyshev, Polynomial

# For each width in bits: the mantissa's bits, the exponent's bias, and the degree that reaches rounding error.
_FORMATS = {32: (23, 127, 6), 64: (52, 1023, 11)}


def _coefficients(degree: int) -> list[float]:
    """Of a polynomial close to 2ˣ on [−½, ½], highest first, and exactly 1 at 0."""
    slope = Chebyshev.interpolate(
        np.vectorize(lambda x: math.expm1(x * math.log(2)) / x if x else math.log(2)),
        degree - 1,
        [-0.5, 0.5],
    )
    return [*map(float, slope.convert(kind=Polynomial).coef[::-1]), 1.0]


def _call(builder: Any, name: str, *operands: Any, **options: Any) -> Any:
    kind = operands[0].type
    function = builder.module.declare_intrinsic(name, [kind], ir.FunctionType(kind, [kind] * len(operands)))
    return builder.call(function, operands, **options)


@intrinsic
def exp2(typing: Any, x: Any) -> Any:
    """2ˣ, flushed to 0 below the normal numbers (and for NaN), and inf above them."""
    mantissa, bias, degree = _FORMATS[x.bitwidth]

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        real, integer = arguments[0].type, ir.IntType(x.bitwidth)
        low, high = real(float(-bias)), real(float(bias + 1))
        value = builder.select(builder.fcmp_ordered(">", arguments[0], low), arguments[0], low)
        value = builder.select(builder.fcmp_ordered("<", value, high), value, high)
        whole = _call(builder, "llvm.rint", value)
        fraction = builder.fsub(value, whole)
        first, *rest = _coefficients(degree)
        polynomial = real(first)
        for coefficient in rest:
            polynomial = _call(builder, "llvm.fmuladd", polynomial, fraction, real(coefficient))
        exponent = builder.fptosi(whole, ir.IntType(32))
        if x.bitwidth == 64:
            exponent = builder.sext(exponent, integer)
        bits = builder.shl(builder.add(exponent, integer(bias)), integer(mantissa))
        return builder.fmul(polynomial, builder.bitcast(bits, real))

    return x(x), generate


@intrinsic
def greater(typing: Any, x: Any, y: Any) -> Any:
    """max(x, y), for numbers that may be infinite but are not NaN."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _call(builder, "llvm.maxnum", *arguments, fastmath=("nnan", "nsz"))

    return x(x, x), generate
