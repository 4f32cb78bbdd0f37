"""Each row's k smallest values of C_ij − g_j, by scanning every pair."""

from __future__ import annotations

from typing import Any

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros
from numpy.typing import NDArray

from otframe.kernels.jit import kernel
from otframe.kernels.tiles import Costs, fill, new_tile

Array = NDArray[Any]

#: Slots start here, not at infinity, so that forbidden pairs never tie with an empty slot.
EMPTY = float(np.finfo(np.float64).max)
_CHUNK = 32


@kernel
def _lot(row: int, column: int) -> int:
    """Breaks ties differently in each row. If all rows chose the same columns, few could be served."""
    if column < 0:  # an empty slot always loses
        return 1 << 31
    mixed = (row * 0x3C6EF372 + column * 0x61C88647) & 0x7FFFFFFF
    return ((mixed ^ (mixed >> 15)) * 0x2C1B3C6D) & 0x7FFFFFFF


@kernel
def offer(values: Array, indices: Array, row: int, value: float, column: int) -> None:
    """Put a value among the row's ascending best, if it belongs there."""
    slot = last = values.shape[1] - 1
    if value == values[row, last]:
        lot = _lot(row, column)
        if lot >= _lot(row, indices[row, last]):
            return
        while slot > 0 and value == values[row, slot - 1] and lot < _lot(row, indices[row, slot - 1]):
            values[row, slot], indices[row, slot] = value, indices[row, slot - 1]
            slot -= 1
    while slot > 0 and value < values[row, slot - 1]:
        values[row, slot], indices[row, slot] = values[row, slot - 1], indices[row, slot - 1]
        slot -= 1
    values[row, slot], indices[row, slot] = value, column


@kernel
def scan_rows(start: int, stop: int, costs: Costs, g: Array, values: Array, indices: Array) -> None:
    tile = new_tile(costs)
    last = values.shape[1] - 1
    for top in range(start, stop, tile.shape[0]):
        height = min(tile.shape[0], stop - top)
        for first in range(0, costs.columns, tile.shape[1]):
            width = min(tile.shape[1], costs.columns - first)
            fill(costs, top, height, first, width, tile)
            prices = g[first : first + width]
            for r in range(height):
                line, row = tile[r], top + r
                bar = values[row, last]
                for chunk in range(0, width, _CHUNK):
                    if chunk + _CHUNK <= width:
                        hits = 0  # this loop vectorises, and lets most chunks be skipped
                        for c in range(_CHUNK):
                            hits |= np.int64(line[np.uint64(chunk + c)] - prices[np.uint64(chunk + c)] <= bar) << c
                    else:
                        hits = (1 << (width - chunk)) - 1
                    while hits:
                        c = chunk + trailing_zeros(hits)
                        hits &= hits - 1
                        if line[c] - prices[c] <= bar:
                            offer(values, indices, row, line[c] - prices[c], first + c)
                            bar = values[row, last]
