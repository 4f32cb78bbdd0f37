"""Halve a cloud again and again, so that neighbours end up together."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from otframe.kernels.jit import inner_kernel, lean_kernel

Array = NDArray[Any]


class Cells(NamedTuple):
    """A complete binary tree: cell c has the children 2c and 2c + 1, and cell 1 holds every point."""

    points: Array  # reordered, so that a cell is a stretch
    order: Array  # where each came from
    span: Array  # each cell's start and stop


def split_into_cells(points: Array, leaf: int) -> Cells:
    """Halve the points along their widest axis until at most `leaf` are left together."""
    tree = Cells(np.array(points, np.float64, order="C"), np.arange(len(points)), halves(len(points), leaf))
    _split(tree)
    return tree


def halves(count: int, leaf: int) -> Array:
    """The spans of the cells, which do not depend on where the points are."""
    span = np.zeros((2 << ((count - 1) // leaf).bit_length(), 2), np.int64)
    _halve(span, count)
    return span


@lean_kernel
def _halve(span: Array, count: int) -> None:
    span[1, 1] = count
    for cell in range(1, len(span) // 2):
        span[2 * cell, 0], span[2 * cell + 1, 1] = span[cell, 0], span[cell, 1]
        span[2 * cell, 1] = span[2 * cell + 1, 0] = (span[cell, 0] + span[cell, 1]) // 2


@lean_kernel
def _split(tree: Cells) -> None:
    points, order, span = tree
    for cell in range(1, len(span) // 2):
        start, stop, widest, extent = span[cell, 0], span[cell, 1], np.int64(0), 0.0
        for axis in range(points.shape[1]):
            low, high = np.inf, -np.inf
            for point in range(np.uint64(start), np.uint64(stop)):
                low, high = min(low, points[point, axis]), max(high, points[point, axis])
            if high - low > extent:
                widest, extent = np.int64(axis), high - low
        _partition(points, order, widest, start, span[2 * cell, 1], stop - 1)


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
