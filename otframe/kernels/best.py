"""Each row's k smallest values of C_ij − g_j, by scanning every pair.

The scans fill `values` and `indices`, which start at each row's limit and at −1.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros
from numpy.typing import NDArray

from otframe.kernels.jit import inner_kernel, kernel
from otframe.kernels.tiles import Costs, fill, new_tile

Array = NDArray[Any]

#: The limit where there is none. It is finite, so that forbidden pairs never meet it.
NO_LIMIT = float(np.finfo(np.float64).max)
_CHUNK = 64  # entries compared with the limit at once, a bit for each
_LANES = 32


@inner_kernel
def _lot(row: int, column: int) -> int:
    """Breaks ties differently in each row. If all rows chose the same columns, few could be served."""
    if column < 0:  # an empty slot always loses
        return 1 << 31
    mixed = (row * 0x3C6EF372 + column * 0x61C88647) & 0x7FFFFFFF
    return ((mixed ^ (mixed >> 15)) * 0x2C1B3C6D) & 0x7FFFFFFF


@inner_kernel
def offer(values: Array, indices: Array, row: int, value: float, column: int) -> None:
    """Put a value that is no worse than the row's last among its ascending best."""
    slot = values.shape[1] - 1
    lot = _lot(row, column)
    if value < values[row, slot] or lot < _lot(row, indices[row, slot]):
        while slot > 0 and value <= values[row, slot - 1]:
            if value == values[row, slot - 1] and lot >= _lot(row, indices[row, slot - 1]):
                break
            values[row, slot], indices[row, slot] = values[row, slot - 1], indices[row, slot - 1]
            slot -= 1
        values[row, slot], indices[row, slot] = value, column


@inner_kernel
def _first_limit(line: Array, g: Array, width: int, k: int, lanes: Array) -> float:
    """A value that k entries are sure to meet: the k-th smallest minimum of several interleaved lanes."""
    count = np.uint64(len(lanes))
    for lane in range(count):
        lanes[lane] = NO_LIMIT
    for chunk in range(width // len(lanes)):
        first = np.uint64(chunk) * count
        for lane in range(count):
            value = line[first + lane] - g[first + lane]
            lanes[lane] = value if value < lanes[lane] else lanes[lane]
    limit = NO_LIMIT
    for lane in range(count):
        rank, value = 0, lanes[lane]
        for other in range(count):
            rank += lanes[other] <= value
        limit = min(limit, value if rank >= k else NO_LIMIT)
    return limit


@kernel
def scan_rows(start: int, stop: int, costs: Costs, g: Array, values: Array, indices: Array) -> None:
    tile, lanes, k = new_tile(costs), np.empty(_LANES), values.shape[1]
    for top in range(start, stop, tile.shape[0]):
        height = min(tile.shape[0], stop - top)
        for first in range(0, costs.columns, tile.shape[1]):
            width = min(tile.shape[1], costs.columns - first)
            fill(costs, top, height, first, width, tile)
            prices = g[first : first + width]
            for row in range(top, top + height):
                line, limit = tile[row - top], values[row, k - 1]
                if limit == NO_LIMIT:  # most early entries would be taken in only to be pushed out
                    limit = _first_limit(line, prices, width, k, lanes)
                for chunk in range(0, width, _CHUNK):
                    hits, at = np.int64(0), np.uint64(chunk)
                    for bit in range(np.uint64(min(_CHUNK, width - chunk))):
                        hits |= np.int64(line[at + bit] - prices[at + bit] <= limit) << np.int64(bit)
                    while hits:
                        column, hits = chunk + trailing_zeros(hits), hits & (hits - 1)
                        if line[column] - prices[column] <= limit:
                            offer(values, indices, row, line[column] - prices[column], first + column)
                            limit = min(limit, values[row, k - 1])


@kernel
def scan_transposed(
    start: int, stop: int, transposed: Array, g: Array, values: Array, indices: Array
) -> None:
    """For a matrix that is stored column by column, and so is read that way."""
    limits = np.empty(stop - start)
    for row in range(start, stop):
        limits[row - start] = values[row, -1]
    for column in range(len(transposed)):
        line, price = transposed[column, start:stop], g[column]
        for chunk in range(0, len(line), _CHUNK):
            hits, at = np.int64(0), np.uint64(chunk)
            for bit in range(np.uint64(min(_CHUNK, len(line) - chunk))):
                hits |= np.int64(line[at + bit] - price <= limits[at + bit]) << np.int64(bit)
            while hits:
                row, hits = chunk + trailing_zeros(hits), hits & (hits - 1)
                offer(values, indices, start + row, line[row] - price, column)
                limits[row] = values[start + row, -1]
