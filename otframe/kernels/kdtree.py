"""A k-d tree that finds each row's k smallest values of ‖x_i − y_j‖^p − g_j, for p ≥ 1.

A cell is bounded by two planes: the cost's tangent at its centre, and a plane fitted over its values of g.
Near an optimum their slopes cancel, so the bound stays tight however far the mass travels.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from otframe.kernels.best import offer
from otframe.kernels.jit import inner_kernel, kernel, lean_kernel

Array = NDArray[Any]

_LEAF = 32
_ROUNDING = 2.0**-48


class Cells(NamedTuple):
    """A complete binary tree: cell c has the children 2c and 2c + 1, and cell 1 holds every point."""

    points: Array  # reordered, so that a cell is a stretch
    order: Array  # where each came from
    span: Array  # each cell's start and stop
    centre: Array
    radius: Array  # along each axis


def split_into_cells(points: Array, leaf: int = _LEAF) -> Cells:
    """Halve the points along their widest axis until at most `leaf` are left together."""
    count, axes = points.shape
    cells = 2 << ((count - 1) // leaf).bit_length()
    tree = Cells(
        np.array(points, np.float64, order="C"),
        np.arange(count),
        np.zeros((cells, 2), np.int64),
        np.zeros((cells, axes)),
        np.zeros((cells, axes)),
    )
    _split(tree)
    return tree


@lean_kernel
def _split(tree: Cells) -> None:
    points, order, span, centre, radius = tree
    span[1, 1] = len(points)
    for cell in range(1, len(span)):
        start, stop, widest = span[cell, 0], span[cell, 1], np.int64(0)
        for axis in range(points.shape[1] if stop > start else 0):
            low = high = points[start, axis]
            for point in range(start + 1, stop):
                low, high = min(low, points[point, axis]), max(high, points[point, axis])
            centre[cell, axis] = low / 2 + high / 2
            radius[cell, axis] = max(high - centre[cell, axis], centre[cell, axis] - low)
            if radius[cell, axis] > radius[cell, widest]:
                widest = np.int64(axis)
        if 2 * cell < len(span):
            middle = (start + stop) // 2
            _partition(points, order, widest, start, middle, stop - 1)
            span[2 * cell, 0], span[2 * cell, 1] = start, middle
            span[2 * cell + 1, 0], span[2 * cell + 1, 1] = middle, stop


@inner_kernel
def _partition(points: Array, order: Array, axis: int, low: int, middle: int, high: int) -> None:
    """Quickselect: leave nothing larger before `middle`, and nothing smaller after it."""
    while low < high:
        pivot = points[low + (low + high + 1) * 40503 % 65521 * (high - low) // 65521, axis]
        left, right = low, high
        while left <= right:
            while points[left, axis] < pivot:
                left += 1
            while points[right, axis] > pivot:
                right -= 1
            if left <= right:
                order[left], order[right] = order[right], order[left]
                for each in range(points.shape[1]):
                    points[left, each], points[right, each] = points[right, each], points[left, each]
                left, right = left + 1, right - 1
        if right < middle:
            low = left
        if middle < left:
            high = right


def fit_planes(tree: Cells, g: Array, power: float) -> Array:
    """For each cell, the slopes and then the height of a plane under −g. `g` is finite, in tree order.

    The squared distance exceeds its tangent by ‖y − centre‖² whatever x is, so that is counted here too.
    """
    planes = np.zeros((len(tree.span), tree.points.shape[1] + 1))
    _fit(tree, g, power, planes, np.empty(len(g)))
    return planes


@lean_kernel
def _fit(tree: Cells, g: Array, power: float, planes: Array, rest: Array) -> None:
    points, _, span, centre, _ = tree
    axes = points.shape[1]
    for cell in range(1, len(span)):
        start, stop = span[cell, 0], span[cell, 1]
        for point in range(start, stop):
            rest[point] = -g[point]
            for axis in range(axes if power == 1.0 else 0):
                offset = points[point, axis] - centre[cell, axis]
                rest[point] += offset * offset
        for sweep in range(2 * axes):  # least squares, an axis at a time
            axis = sweep % axes
            total = moment = squares = products = 0.0
            for point in range(start, stop):
                offset, height = points[point, axis] - centre[cell, axis], rest[point] - rest[start]
                total, moment = total + height, moment + offset
                squares, products = squares + offset * offset, products + offset * height
            spread = squares - moment * moment / (stop - start)
            if spread > 1e-9 * squares:
                slope = (products - moment * total / (stop - start)) / spread
                planes[cell, axis] += slope
                for point in range(start, stop):
                    rest[point] -= slope * (points[point, axis] - centre[cell, axis])
        planes[cell, axes] = np.inf
        for point in range(start, stop):
            planes[cell, axes] = min(planes[cell, axes], rest[point])


@inner_kernel
def _raised(square: float, power: float) -> float:
    if power == 1.0:
        return square
    return np.sqrt(square) if power == 0.5 else square**power


@kernel
def search_rows(
    start: int,
    stop: int,
    x: Array,
    dimension: tuple[int, ...],
    power: float,
    tree: Cells,
    g: Array,
    planes: Array,
    values: Array,
    indices: Array,
) -> None:
    """The cost is the squared distance raised to `power`.

    Only the length of `dimension` counts: numba knows it when compiling, and unrolls the loops over axes.
    """
    points, order, span, centre, radius = tree
    axes, last = len(dimension), values.shape[1] - 1
    waiting, bounds = np.empty(64, np.int64), np.empty(64)
    for row in range(start, stop):
        waiting[0], bounds[0], count = 1, -np.inf, 1
        while count:
            count -= 1
            cell = waiting[count]
            if bounds[count] > values[row, last]:
                continue
            if 2 * cell >= len(span):
                for point in range(span[cell, 0], span[cell, 1]):
                    square = 0.0
                    for axis in range(axes):
                        gap = x[row, axis] - points[point, axis]
                        square += gap * gap
                    value = _raised(square, power) - g[point]
                    if value <= values[row, last]:
                        offer(values, indices, row, value, order[point])
                continue
            for child in range(2 * cell, 2 * cell + 2):
                square = 0.0
                for axis in range(axes):
                    gap = x[row, axis] - centre[child, axis]
                    square += gap * gap
                cost = _raised(square, power)
                steepness = 2.0 if power == 1.0 else 2 * power * cost / square if square > 0 else 0.0
                bound = cost + planes[child, axes]
                for axis in range(axes):
                    tangent, slope = steepness * (centre[child, axis] - x[row, axis]), planes[child, axis]
                    bound -= (abs(tangent + slope) + _ROUNDING * abs(slope)) * radius[child, axis]
                waiting[count], bounds[count] = child, bound
                count += 1
            if bounds[count - 2] < bounds[count - 1]:  # the more promising child goes first
                waiting[count - 2], waiting[count - 1] = waiting[count - 1], waiting[count - 2]
                bounds[count - 2], bounds[count - 1] = bounds[count - 1], bounds[count - 2]
