"""Each row's k smallest values of C_ij − g_j, by scanning every pair.

The scans fill `values` and `indices`, which start at each row's limit and at −1.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros
from numpy.typing import NDArray

from otframe.kernels.jit import inner_kernel, kernel
from otframe.kernels.lanes import WIDTH, Lanes, count_bits, least, lesser, load, spread
from otframe.kernels.tiles import Costs, fill

Array = NDArray[Any]

#: The limit where there is none. It is finite, so that forbidden pairs never meet it.
NO_LIMIT = float(np.finfo(np.float64).max)
_TILE = 4096  # entries
_CHUNK = 64  # entries compared with their limits at once, a bit for each


@inner_kernel
def _lot(row: int, column: int) -> int:
    """Breaks ties differently in each row. If all rows chose the same columns, few could be served."""
    if column < 0:  # an empty slot always loses
        return 1 << 31
    mixed = (row * 0x3C6EF372 + column * 0x61C88647) & 0x7FFFFFFF
    return ((mixed ^ (mixed >> 15)) * 0x2C1B3C6D) & 0x7FFFFFFF


@inner_kernel
def offer(values: Array, indices: Array, row: int, value: float, column: int) -> None:
    """Put a value among the row's ascending best, if it belongs there."""
    line, one = np.uint64(row), np.uint64(1)  # numba tests a signed index for a negative value
    slot = last = np.uint64(values.shape[1])
    while slot and value <= values[line, slot - one]:
        if value == values[line, slot - one] and _lot(row, column) >= _lot(row, indices[line, slot - one]):
            break
        if slot < last:
            values[line, slot], indices[line, slot] = values[line, slot - one], indices[line, slot - one]
        slot -= one
    if slot < last:
        values[line, slot], indices[line, slot] = value, column


@inner_kernel
def tightened(limit: float, lanes: Lanes, k: int) -> float:
    """The k-th smallest lane if that is below the limit, else the limit. No lane may be NaN."""
    if k == 1:
        return min(limit, least(lanes))
    undecided, turn = lanes < limit, 0
    if count_bits(undecided) < k:
        return limit
    while undecided:  # quickselect, whose pivots hop about because neighbours are alike
        turn = (turn + 13) % WIDTH
        pivot = lanes[(turn + trailing_zeros((undecided | undecided << WIDTH) >> turn)) % WIDTH]
        within = lanes <= pivot
        enough = count_bits(within) >= k
        limit = pivot if enough else limit
        undecided &= (lanes < pivot) if enough else ~within
    return limit


@kernel
def scan_rows(start: int, stop: int, costs: Costs, g: Array, values: Array, indices: Array) -> None:
    """`g` is padded with −inf to a whole number of lanes."""
    span = min(len(g), _TILE // 16 if len(costs.right) > 4 else _TILE // 2)  # rows share the points they read
    tile = np.zeros((_TILE // span, span), costs.left.dtype)
    for top in range(start, stop, len(tile)):
        height = min(len(tile), stop - top)
        for first in range(0, costs.columns, span):
            width = min(span, costs.columns - first)
            fill(costs, top, height, first, width, tile)
            _sift(tile, top, height, first, width, g, values, indices)


@inner_kernel
def _sift(
    tile: Array, top: int, height: int, first: int, width: int, g: Array, values: Array, indices: Array
) -> None:
    k = values.shape[1]
    for row in range(top, top + height):
        line, limit = (row - top) * tile.shape[1], values[row, k - 1]
        if indices[row, k - 1] < 0:  # most early entries would be taken in only to be pushed out
            minima = spread(np.inf)
            for at in range(0, width, WIDTH):
                minima = lesser(load(tile, line + at) - load(g, first + at), minima)
            if not minima <= limit:
                continue
            limit = tightened(limit, minima, k)
        for at in range(0, width, WIDTH):
            reduced = load(tile, line + at) - load(g, first + at)
            hits = reduced <= limit
            while hits:
                lane, hits = trailing_zeros(hits), hits & (hits - 1)
                offer(values, indices, row, reduced[lane], first + at + lane)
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
