"""Costs between points on many axes, by matrix products, which are faster than differences."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from otframe.kernels.jit import vector_kernel
from otframe.kernels.threads import over_rows
from otframe.kernels.tiles import PRODUCTS, SQUARES, Costs, frozen

Array = NDArray[Any]

_LEAST_AXES, _LEAST_SIDE = 100, 32
_CANCELLED = 1 / 8  # of the squared norms, below which a squared distance has lost digits


def suits_products(costs: Costs) -> bool:
    many = len(costs.right) >= _LEAST_AXES and min(costs.rows, costs.columns) >= _LEAST_SIDE
    return many and costs.form in (SQUARES, PRODUCTS)


class Expansion:
    """‖x‖² + ‖y‖² − 2⟨x, y⟩ about the middle of y, in float64. Where that cancels, differences are summed."""

    def __init__(self, costs: Costs) -> None:
        self._costs, self._y = costs, frozen(costs.right.T, np.float64)
        # Few points and a median, so that it is quick and outliers do not count.
        self._centre = np.median(self._y[:: 1 + costs.columns // 15], axis=0) * (costs.form == SQUARES)
        self._centred = self._y - self._centre
        self._norms = np.einsum("ij,ij->i", self._centred, self._centred)

    def rows(self, rows: slice) -> Array:
        x, power = frozen(self._costs.left[rows], np.float64), self._costs.power
        centred = x - self._centre
        block: Array = centred @ self._centred.T
        if self._costs.form == SQUARES:
            norms = np.einsum("ij,ij->i", centred, centred), self._norms
            over_rows(_finish_squares, len(x), block.size, x, self._y, *norms, block)
        if power != 1:
            block **= power
        return block


@vector_kernel
def _finish_squares(
    start: int, stop: int, x: Array, y: Array, x_norms: Array, y_norms: Array, block: Array
) -> None:
    for row in range(start, stop):
        line, norm, doubts = block[row], x_norms[row], 0
        for column in range(len(line)):
            line[column] = norm + y_norms[column] - 2 * line[column]
            doubts += not line[column] > _CANCELLED * (norm + y_norms[column])
        for column in range(len(line) if doubts else 0):
            if not line[column] > _CANCELLED * (norm + y_norms[column]):
                square = 0.0
                for axis in range(x.shape[1]):
                    square += (x[row, axis] - y[column, axis]) ** 2
                line[column] = square
