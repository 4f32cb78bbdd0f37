"""Costs between points at a list of index pairs."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from otframe.kernels.jit import lean_kernel
from otframe.kernels.tiles import ABSOLUTES, SQUARES, Costs

Array = NDArray[Any]


def costs_of_pairs(costs: Costs, rows: Array, columns: Array) -> Array:
    sums = np.empty(len(rows))
    _sum_axes(costs.left, costs.right, costs.form, rows, columns, sums)
    return sums if costs.power == 1 else sums**costs.power


@lean_kernel
def _sum_axes(left: Array, right: Array, form: int, rows: Array, columns: Array, sums: Array) -> None:
    for pair in range(len(rows)):
        total = 0.0
        for axis in range(len(right)):
            x, y = left[rows[pair], axis], right[axis, columns[pair]]
            total += (x - y) * (x - y) if form == SQUARES else abs(x - y) if form == ABSOLUTES else x * y
        sums[pair] = total
