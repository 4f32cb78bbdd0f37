"""Sums of a radial kernel over all pairs, and their gradients in the rows' points."""

from __future__ import annotations

import math

import numpy as np

from otframe.kernels.exponential import exp2
from otframe.kernels.jit import kernel, vector_kernel
from otframe.kernels.tiles import Costs, Floats, fill, new_tile

_LOG2_E = 1 / math.log(2)


@kernel
def _profile(line: Floats, shape: Floats) -> None:
    """Turn costs c into (1 + c₁s + c₂s²) exp(−s), s = rate · c, for shape = (rate, c₁, c₂). Rate 0 gives −c."""
    rate, c1, c2 = shape[0], shape[1], shape[2]
    base = line.dtype.type(-_LOG2_E)
    if rate == 0:
        for c in range(len(line)):
            line[c] = -line[c]
        return
    for c in range(len(line)):
        s = rate * line[c]
        decay = exp2(base * s)
        line[c] = decay + decay * s * (c1 + c2 * s)


@kernel
def _profile_slope(line: Floats, shape: Floats, squared: bool) -> None:
    """Turn costs into the factor of x − y in the profile's gradient; 0 at a cusp."""
    rate, c1, c2 = shape[0], shape[1], shape[2]
    zero, one, base = line.dtype.type(0), line.dtype.type(1), line.dtype.type(-_LOG2_E)
    lead = -one if rate == 0 else rate * (c1 - one)
    for c in range(len(line)):
        s = rate * line[c]
        slope = exp2(base * s) * (lead + rate * s * (c2 + c2 - c1 - c2 * s))
        line[c] = slope + slope if squared else slope / line[c] if line[c] > 0 else zero


@vector_kernel
def _weighted_sum(line: Floats, weights: Floats) -> float:
    total = 0.0  # in float64, since the discrepancy is a small difference of these sums
    for c in range(len(weights)):
        total += np.float64(line[c]) * np.float64(weights[c])
    return total


@vector_kernel
def _moment(line: Floats, weights: Floats, own: float, others: Floats) -> float:
    total = line.dtype.type(0)
    for c in range(len(weights)):
        total += line[c] * weights[c] * (own - others[c])
    return total


@kernel
def radial_rows(
    start: int, stop: int, costs: Costs, weights: Floats, shape: Floats, slopes: bool, out: Floats
) -> None:
    """out[i, 0] += Σⱼ weights[j] k(xᵢ, yⱼ); with `slopes`, out[i] += its gradient in xᵢ."""
    tile = new_tile(costs)
    for top in range(start, stop, len(tile)):
        height = min(len(tile), stop - top)
        for first in range(0, costs.columns, tile.shape[1]):
            last = min(first + tile.shape[1], costs.columns)
            fill(costs, top, height, first, last - first, tile)
            for r in range(height):
                i, line, own = top + r, tile[r, : last - first], weights[first:last]
                if not slopes:
                    _profile(line, shape)
                    out[i, 0] += _weighted_sum(line, own)
                    continue
                _profile_slope(line, shape, costs.power == 1)
                for axis in range(out.shape[1]):
                    out[i, axis] += _moment(line, own, costs.left[i, axis], costs.right[axis, first:last])
