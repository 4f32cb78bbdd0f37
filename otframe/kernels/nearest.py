"""Each row's k smallest values of ‖x_i − y_j‖^p − g_j, for p ≥ 1, by a search through the cells of a k-d tree.

A cell is bounded by two planes: the cost's tangent at its centre, and a plane fitted over its values of g.
Near an optimum their slopes cancel, so the bound stays tight however far the mass travels.

Cell c is halved into 2c and 2c + 1. The search descends five halvings at once, to the 32 cells from 32c on.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros
from numpy.typing import NDArray

from otframe.kernels.best import offer, tightened
from otframe.kernels.jit import inner_kernel, kernel, lean_kernel
from otframe.kernels.kdtree import halves
from otframe.kernels.lanes import WIDTH, Lanes, greater, least, load, spread, square_root, store

Array = NDArray[Any]

_HALVINGS = WIDTH.bit_length() - 1
_DEEPEST = 8
_ROUNDING = 2.0**-48
_TINY = float(np.finfo(np.float64).tiny)
_CENTRE, _RADIUS, _SLOPE = range(3)


class Index(NamedTuple):
    """The columns' points and their g, laid out in lanes."""

    outlines: Array  # (cells / 32, axes, 3, 32): the centre, radius and slope along each axis
    heights: Array  # of each cell's plane, at its centre
    floors: Array  # under each cell's bound even if that overflows: −inf, and +inf where there is no cell
    points: Array  # (leaves, axes, 32)
    g: Array  # (leaves, 32), and −inf where a leaf is not full
    columns: Array  # (leaves, 32)
    top: int  # the cell that the search starts from


def build_index(y: Array, g: Array, columns: Array, power: float) -> Index:
    """For `(axes, m)` points. `columns` lists those whose g is finite, best in the order of a k-d tree."""
    span, axes = halves(len(columns), WIDTH), len(y)
    leaves, groups = len(span) // 2, max(1, len(span) // WIDTH)
    depth = leaves.bit_length() - 1
    index = Index(
        np.zeros((groups, axes, 3, WIDTH)),
        np.zeros(groups * WIDTH),
        np.empty(groups * WIDTH),
        np.zeros((leaves, axes, WIDTH)),
        np.empty((leaves, WIDTH)),
        np.empty((leaves, WIDTH), np.int64),
        int(depth > 0 and depth % _HALVINGS == 0),
    )
    _describe(index, span, y, g, columns, power, np.empty((axes + 1, len(columns))))
    return index


@lean_kernel
def _describe(
    index: Index, span: Array, y: Array, g: Array, columns: Array, power: float, work: Array
) -> None:
    level, axes = len(index.g), len(y)
    for leaf in range(level):
        start, stop = span[level + leaf, 0], span[level + leaf, 1]
        for lane in range(WIDTH):
            column = index.columns[leaf, lane] = columns[min(start + lane, stop - 1)]
            index.g[leaf, lane] = g[column] if start + lane < stop else -np.inf
            for axis in range(axes):
                index.points[leaf, axis, lane] = y[axis, column]
    for cell in range(len(index.floors)):
        index.floors[cell] = np.inf
    while level:
        for cell in range(level, 2 * level):
            outline, index.floors[cell] = index.outlines[cell // WIDTH, :, :, cell % WIDTH], -np.inf
            index.heights[cell] = _fit(y, g, columns[span[cell, 0] : span[cell, 1]], power, outline, work)
        level = level // WIDTH if level > WIDTH else 0


@inner_kernel
def _fit(y: Array, g: Array, columns: Array, power: float, outline: Array, work: Array) -> float:
    """Outline the box of these columns, and a plane under −g in it. Returns the plane's height.

    The squared distance exceeds its tangent by ‖y − centre‖² whatever x is, so that is counted here too.
    """
    axes, count, rest = len(y), np.uint64(len(columns)), work[len(y)]
    for point in range(count):
        rest[point] = -g[columns[point]]
    for axis in range(axes):
        offsets, low, high = work[axis], np.inf, -np.inf
        for point in range(count):
            offsets[point] = y[axis, columns[point]]
            low, high = min(low, offsets[point]), max(high, offsets[point])
        centre = outline[axis, _CENTRE] = low / 2 + high / 2
        outline[axis, _RADIUS] = max(high - centre, centre - low)
        for point in range(count):
            offsets[point] -= centre
            rest[point] += offsets[point] ** 2 if power == 1.0 else 0.0
    for sweep in range(2 * axes):  # least squares, an axis at a time
        offsets, total, moment, squares, products = work[sweep % axes], 0.0, 0.0, 0.0, 0.0
        for point in range(count):
            offset, height = offsets[point], rest[point] - rest[0]
            total, moment = total + height, moment + offset
            squares, products = squares + offset * offset, products + offset * height
        scatter = squares - moment * moment / count
        if scatter > 1e-9 * squares:
            slope = (products - moment * total / count) / scatter
            outline[sweep % axes, _SLOPE] += slope
            for point in range(count):
                rest[point] -= slope * offsets[point]
    lowest = np.inf
    for point in range(count):
        lowest = min(lowest, rest[point])
    return lowest


@inner_kernel
def _raised(squares: Lanes, power: float) -> Lanes:
    if power == 1.0:
        return squares
    if power == 0.5 or power == 1.5:
        return square_root(squares) if power == 0.5 else squares * square_root(squares)
    return squares * squares if power == 2.0 else squares**power


@kernel
def search_rows(
    start: int, stop: int, x: Array, power: float, index: Index, values: Array, indices: Array
) -> None:
    """The cost is the squared distance raised to `power`."""
    outlines, heights, floors, points, g, columns, top = index
    axes, k = x.shape[1], values.shape[1]
    bounds, path = np.empty((_DEEPEST, WIDTH)), np.empty(_DEEPEST, np.int64)
    for row in range(start, stop):
        depth, cell, limit = -1, top, values[row, k - 1]
        while True:
            squares = spread(0.0)
            if depth >= 0 and cell >= len(g):
                leaf = cell - len(g)
                for axis in range(axes):
                    gap = load(points, (leaf * axes + axis) * WIDTH) - x[row, axis]
                    squares = squares + gap * gap
                reduced = _raised(squares, power) - load(g, leaf * WIDTH)
                limit = tightened(limit, reduced, k)
                hits = reduced <= limit
                while hits:
                    lane, hits = trailing_zeros(hits), hits & (hits - 1)
                    offer(values, indices, row, reduced[lane], columns[leaf, lane])
                limit = min(limit, values[row, k - 1])
            else:
                for axis in range(axes):
                    gap = load(outlines, ((cell * axes + axis) * 3 + _CENTRE) * WIDTH) - x[row, axis]
                    squares = squares + gap * gap
                cost = _raised(squares, power)
                steepness = spread(2.0) if power == 1.0 else 2 * power * cost / (squares + _TINY)
                bound = cost + load(heights, cell * WIDTH)
                for axis in range(axes):
                    at = (cell * axes + axis) * 3 * WIDTH
                    tangent = steepness * (load(outlines, at + _CENTRE * WIDTH) - x[row, axis])
                    slope, radius = load(outlines, at + _SLOPE * WIDTH), load(outlines, at + _RADIUS * WIDTH)
                    bound = bound - (abs(tangent + slope) + _ROUNDING * abs(slope)) * radius
                depth += 1
                path[depth] = cell
                store(bounds, depth * WIDTH, greater(bound, load(floors, cell * WIDTH)))
            while depth >= 0 and not load(bounds, depth * WIDTH) <= limit:
                depth -= 1
            if depth < 0:
                break
            waiting = load(bounds, depth * WIDTH)
            lane = trailing_zeros(waiting <= least(waiting))
            cell, bounds[depth, lane] = path[depth] * WIDTH + lane, np.inf
