"""Costs between points at a list of index pairs."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from otframe.kernels.jit import kernel
from otframe.kernels.tiles import ABSOLUTES, SQUARES, Costs


@kernel
def costs_of_pairs(costs: Costs, rows: NDArray[Any], columns: NDArray[Any]) -> NDArray[Any]:
    out = np.empty(len(rows))
    for pair in range(len(rows)):
        total = 0.0
        for axis in range(costs.right.shape[0]):
            x, y = costs.left[rows[pair], axis], costs.right[axis, columns[pair]]
            total += (
                (x - y) ** 2 if costs.form == SQUARES else abs(x - y) if costs.form == ABSOLUTES else x * y
            )
        out[pair] = (
            total if costs.power == 1.0 else np.sqrt(total) if costs.power == 0.5 else total**costs.power
        )
    return out
