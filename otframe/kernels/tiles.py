"""Write a cache-sized tile of costs, from points or from a matrix. Every pass over all pairs starts here."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from otframe.kernels.jit import inner_vector_kernel, kernel

Floats = NDArray[Any]

MATRIX, TRANSPOSED_MATRIX, SQUARES, ABSOLUTES, PRODUCTS = range(5)
_FORMS = {"squares": SQUARES, "absolutes": ABSOLUTES, "products": PRODUCTS}


class Costs(NamedTuple):
    """All n×m costs, in the one shape that the kernels are compiled for.

    For points, `left` is (n, d), `right` is (d, m), and a cost is a sum over the axes raised to `power`.
    For a matrix, `left` holds it.
    """

    left: Floats
    right: Floats
    form: int
    power: float
    rows: int
    columns: int


def frozen(array: Floats, dtype: Any = None) -> Floats:
    """A contiguous read-only view: numba would compile again for each mix of layouts and write flags."""
    view = np.ascontiguousarray(array, dtype=dtype).view()
    view.flags.writeable = False
    return view


def point_costs(x: Floats, y: Floats, form: str, power: float) -> Costs:
    return Costs(frozen(x), frozen(y.T), _FORMS[form], float(power), len(x), len(y))


def matrix_costs(matrix: Floats) -> Costs:
    unused = frozen(np.empty((0, 0), matrix.dtype))
    if matrix.flags.f_contiguous and not matrix.flags.c_contiguous:
        return Costs(frozen(matrix.T), unused, TRANSPOSED_MATRIX, 1.0, *matrix.shape)
    return Costs(frozen(matrix), unused, MATRIX, 1.0, *matrix.shape)


def work_of(costs: Costs) -> float:
    """The size of one pass, for `over_rows`."""
    return costs.rows * costs.columns * (1 + costs.right.shape[0] / 8)


@kernel
def new_tile(costs: Costs) -> Floats:
    """Tall where rows share what they read, else one long row."""
    tall = costs.form == TRANSPOSED_MATRIX or costs.right.shape[0] > 4
    height, width = (16, 256) if tall else (1, 2048)
    return np.empty((height, min(width, costs.columns)), costs.left.dtype)


@inner_vector_kernel
def fill(costs: Costs, top: int, height: int, first: int, width: int, tile: Floats) -> None:
    """tile[r, c] = cost[top + r, first + c]."""
    left, right, last = costs.left, costs.right, first + width
    if costs.form == TRANSPOSED_MATRIX:
        for c in range(width):
            line = left[first + c, top : top + height]
            for r in range(height):
                tile[r, c] = line[r]
        return
    axes = right.shape[0]
    for r in range(height):
        out, x = tile[r], left[top + r]
        if costs.form == MATRIX:
            line = x[first:last]
            for c in range(width):
                out[c] = line[c]
            continue
        for c in range(width):
            out[c] = 0
        axis = 0
        # Several axes a sweep: the loop is bound by its loads and stores of `out`.
        while costs.form == SQUARES and axis + 1 < axes:
            x0, y0 = x[axis], right[axis, first:last]
            x1, y1 = x[axis + 1], right[axis + 1, first:last]
            if axis + 2 < axes:
                x2, y2 = x[axis + 2], right[axis + 2, first:last]
                for c in range(width):
                    d0, d1, d2 = x0 - y0[c], x1 - y1[c], x2 - y2[c]
                    out[c] += d0 * d0 + d1 * d1 + d2 * d2
                axis += 3
            else:
                for c in range(width):
                    d0, d1 = x0 - y0[c], x1 - y1[c]
                    out[c] += d0 * d0 + d1 * d1
                axis += 2
        for rest in range(axis, axes):
            x0, y0 = x[rest], right[rest, first:last]
            if costs.form == SQUARES:
                for c in range(width):
                    d0 = x0 - y0[c]
                    out[c] += d0 * d0
            elif costs.form == ABSOLUTES:
                for c in range(width):
                    out[c] += abs(x0 - y0[c])
            else:
                for c in range(width):
                    out[c] += x0 * y0[c]
        if costs.power == 0.5:
            for c in range(width):
                out[c] = np.sqrt(out[c])
        elif costs.power != 1.0:
            for c in range(width):
                out[c] = out[c] ** costs.power


@kernel
def write_rows(start: int, stop: int, costs: Costs, out: Floats) -> None:
    tile = new_tile(costs)
    for top in range(start, stop, tile.shape[0]):
        height = min(tile.shape[0], stop - top)
        for first in range(0, costs.columns, tile.shape[1]):
            width = min(tile.shape[1], costs.columns - first)
            fill(costs, top, height, first, width, tile)
            for r in range(height):
                line, row = tile[r], out[top + r, first : first + width]
                for c in range(width):
                    row[c] = line[c]
