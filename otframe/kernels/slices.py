"""Monotone transport between many pairs of weighted samples on the line."""

from __future__ import annotations

from typing import Any

import numpy as np

from otframe.kernels.jit import kernel
from otframe.kernels.sorting import Sorted, sorted_lines

Array = Any


def merged_lines(u: Array, v: Array, a: Array, b: Array, p: float) -> tuple[Array, Array, Array]:
    """W_p^p between each row of `u` and of `v`, and its slopes in both. In float64."""
    out = np.empty(len(u)), np.zeros(u.shape), np.zeros(v.shape)
    _merge(sorted_lines(u, a), sorted_lines(v, b), p, *out)
    return out


@kernel
def _merge(source: Sorted, target: Sorted, p: float, values: Array, du: Array, dv: Array) -> None:
    """An atom's end is a running sum, so equal weights end together exactly."""
    n, m = du.shape[1], dv.shape[1]
    for line in range(len(values)):
        u, rows, row_ends = source.points[line], source.order[line], source.weights[line]
        v, columns, column_ends = target.points[line], target.order[line], target.weights[line]
        _accumulate(row_ends)
        _accumulate(column_ends)
        ratio = row_ends[-1] / column_ends[-1]
        for k in range(m):
            column_ends[k] *= ratio
        i: Any = 0
        j: Any = 0
        level = total = row_pull = column_pull = 0.0
        while i < n and j < m:
            # Which side advances is unpredictable, so there is no branch on it.
            row_end, column_end = row_ends[i], column_ends[j]
            reached, descends = min(row_end, column_end), np.int64(row_end <= column_end)
            step = u[i] - v[j]
            slope = step if p == 2 else np.sign(step) if p == 1 else np.sign(step) * abs(step) ** (p - 1)
            pull, level = slope * (reached - level), reached
            total += pull * step
            du[line, rows[i]], dv[line, columns[j]] = p * (row_pull + pull), -p * (column_pull + pull)
            row_pull, column_pull = (row_pull + pull) * (1 - descends), (column_pull + pull) * descends
            i, j = i + descends, j + 1 - descends
        values[line] = total


@kernel
def _accumulate(weights: Array) -> None:
    total = 0.0
    for k in range(len(weights)):
        total += weights[k]
        weights[k] = total
