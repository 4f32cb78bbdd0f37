"""A branch-free logarithm in float64 that LLVM can vectorise."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

_ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
_TERMS = 10  # of the series of atanh, which reach rounding error for mantissas in [√½, √2]


@intrinsic
def log1p(typing: Any, x: Any) -> Any:
    """log(1 + x), for a finite x > −1."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        (value,), real, integer = arguments, ir.DoubleType(), ir.IntType(64)
        bits = builder.bitcast(builder.fadd(value, real(1.0)), integer)
        exponent = builder.ashr(builder.sub(bits, integer(_ROOT_HALF_BITS)), integer(52))
        mantissa = builder.bitcast(builder.sub(bits, builder.shl(exponent, integer(52))), real)
        # Near 0, x has digits that 1 + x has lost.
        excess = builder.select(
            builder.icmp_signed("==", exponent, integer(0)), value, builder.fsub(mantissa, real(1.0))
        )
        ratio = builder.fdiv(excess, builder.fadd(excess, real(2.0)))
        square, series = builder.fmul(ratio, ratio), real(0.0)
        for k in reversed(range(_TERMS)):
            series = builder.fadd(builder.fmul(series, square), real(2 / (2 * k + 1)))
        whole = builder.sitofp(builder.trunc(exponent, ir.IntType(32)), real)
        return builder.fadd(builder.fmul(ratio, series), builder.fmul(whole, real(math.log(2))))

    return types.float64(types.float64), generate
