"""Monotone transport between many pairs of weighted samples on the line."""

from __future__ import annotations

import numpy as np

from otframe.kernels.jit import kernel
from otframe.kernels.tiles import Floats


def merge_rows(
    start: int, stop: int, u: Floats, a: Floats, v: Floats, b: Floats, p: float, out: tuple[Floats, ...]
) -> None:
    """For each row, add W_p^p to `out[0]`, and its slopes in `u` and `v` to the other two. All in float64."""
    for row in range(start, stop):  # NumPy's vectorised sort is several times faster than numba's
        orders = np.argsort(u[row]), np.argsort(v[row])
        out[0][row] = _merge(u[row], a, v[row], b, *orders, p, out[1][row], out[2][row])


@kernel
def _merge(
    u: Floats,
    a: Floats,
    v: Floats,
    b: Floats,
    rows: Floats,
    columns: Floats,
    p: float,
    du: Floats,
    dv: Floats,
) -> float:
    """`a` and `b` each sum to 1. An atom's end is a running sum, so equal weights end together exactly."""
    i = j = 0
    level, row_end, column_end, total = 0.0, a[rows[0]], b[columns[0]], 0.0
    while True:
        reached = min(row_end, column_end)
        if reached > level:
            step = u[rows[i]] - v[columns[j]]
            slope = step if p == 2 else np.sign(step) if p == 1 else np.sign(step) * abs(step) ** (p - 1)
            slope *= reached - level
            total += slope * step
            du[rows[i]] += p * slope
            dv[columns[j]] -= p * slope
            level = reached
        if row_end <= column_end:
            i += 1
            if i == len(rows):
                return total
            row_end += a[rows[i]]
        else:
            j += 1
            if j == len(columns):
                return total
            column_end += b[columns[j]]
