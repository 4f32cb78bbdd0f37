"""Passes over the plan of a regulariser other than KL, whose ratios to a⊗b are a function of the slacks."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from otframe.kernels.exponential import exp2, greater
from otframe.kernels.jit import inner_kernel, inner_vector_kernel, kernel
from otframe.kernels.logarithm import log1p
from otframe.kernels.tiles import Costs, Floats, fill, new_tile

POWER, JENSEN_SHANNON, TABLE = range(3)
_MOST_SLACK = 1e150  # stands for a forbidden pair, so that no loop meets an infinity
Sums = tuple[float, float, float]


class Curve(NamedTuple):
    """The ratio as a function of the slack s, for a divergence of weight 1.

    A `POWER` is (1 − (gamma − 1) s) ^ (1 / (gamma − 1)). A `TABLE` has three rows: ascending values of −s, and
    the log-ratios and the gains there. No slack counts as lower than `least`.
    """

    form: int
    least: float
    gamma: float = 0.0
    table: Floats = np.empty((3, 0))


@kernel
def sum_rows(
    start: int,
    stop: int,
    costs: Costs,
    g: Floats,
    b: Floats,
    nearest: Floats,
    rises: Floats,
    epsilon: float,
    curve: Curve,
    with_gains: bool,
    out: Floats,
) -> None:
    """out[:, i] += Σⱼ b[j] · (ratio, curvature, gain) at (C[i, j] − g[j] − nearest[i]) / ε − rises[i].

    The gains may be left out unless `with_gains`.
    """
    tile, scale = new_tile(costs), 1 / epsilon
    slacks = np.empty(tile.shape[1])
    for top in range(start, stop, len(tile)):
        height = min(len(tile), stop - top)
        for first in range(0, costs.columns, tile.shape[1]):
            width = min(tile.shape[1], costs.columns - first)
            fill(costs, top, height, first, width, tile)
            weights, potentials = b[first : first + width], g[first : first + width]
            for r in range(height):
                line, least, rise = tile[r], nearest[top + r], rises[top + r]
                for c in range(width):
                    slack = greater((line[c] - potentials[c] - least) * scale - rise, curve.least)
                    slacks[c] = -greater(-slack, -_MOST_SLACK)
                if curve.form == TABLE:
                    sums = _tabulated(slacks, weights, curve.table)
                elif curve.form == JENSEN_SHANNON:
                    sums = _jensen_shannon(slacks, weights, with_gains)
                elif curve.gamma == 2:
                    sums = _chi_square(slacks, weights)
                elif curve.gamma == 0.5:
                    sums = _hellinger(slacks, weights)
                elif curve.gamma == 0:
                    sums = _burg(slacks, weights, with_gains)
                else:
                    sums = _power(slacks, weights, curve.gamma)
                for k in range(3):
                    out[k, top + r] += sums[k]


@inner_vector_kernel
def _chi_square(slacks: Floats, b: Floats) -> Sums:
    mass = curvature = gain = 0.0
    for c in range(len(b)):
        slack = -greater(-slacks[c], -1.0)
        mass += b[c] * (1 - slack)
        curvature += b[c] * (slack < 1)
        gain += b[c] * slack * (1 - slack / 2)
    return mass, curvature, gain


@inner_vector_kernel
def _hellinger(slacks: Floats, b: Floats) -> Sums:
    mass = curvature = gain = 0.0
    for c in range(len(b)):
        root = 2 / (2 + slacks[c])
        mass += b[c] * root * root
        curvature += b[c] * root * root * root
        gain += b[c] * slacks[c] * root
    return mass, curvature, gain


@inner_vector_kernel
def _burg(slacks: Floats, b: Floats, with_gains: bool) -> Sums:
    mass = curvature = gain = 0.0
    for c in range(len(b)):
        ratio = 1 / (1 + slacks[c])
        mass += b[c] * ratio
        curvature += b[c] * ratio * ratio
    for c in range(len(b) if with_gains else 0):
        gain += b[c] * log1p(slacks[c])
    return mass, curvature, gain


@inner_vector_kernel
def _jensen_shannon(slacks: Floats, b: Floats, with_gains: bool) -> Sums:
    mass = curvature = gain = 0.0
    for c in range(len(b)):
        ratio = 1 / greater(2 * exp2(slacks[c] / math.log(2)) - 1, 2.0**-52)
        mass += b[c] * ratio
        curvature += b[c] * ratio * (1 + ratio)
    for c in range(len(b) if with_gains else 0):
        gain += b[c] * log1p(greater(1 - exp2(-slacks[c] / math.log(2)), 2.0**-52 - 1))
    return mass, curvature, gain


@inner_vector_kernel
def _power(slacks: Floats, b: Floats, gamma: float) -> Sums:
    mass = curvature = gain = 0.0
    exponent = 1 / ((gamma - 1) * math.log(2))
    for c in range(len(b)):
        change = (1 - gamma) * slacks[c]
        is_used, change = change > -1, greater(change, 2.0**-52 - 1)
        share = b[c] * is_used * exp2(exponent * log1p(change))
        mass += share
        curvature += share / (1 + change)
        gain += b[c] - share * (1 + change)
    return mass, curvature, gain / gamma


@inner_kernel
def _tabulated(slacks: Floats, b: Floats, table: Floats) -> Sums:
    mass = curvature = gain = 0.0
    knots, logs, gains = table[0], table[1], table[2]
    for c in range(len(b)):
        point = -slacks[c]
        if point <= knots[0]:
            gain += b[c] * gains[0]
            continue
        low, count = 0, len(knots) - 1
        while count > 1:
            half = count // 2
            low, count = low + half * (knots[low + half] < point), count - half
        rate, distance = (logs[low + 1] - logs[low]) / (knots[low + 1] - knots[low]), point - knots[low]
        rise = rate * distance
        share = b[c] * math.exp(logs[low] + rise)
        mass, curvature = mass + share, curvature + share * rate
        # The gain falls by the integral of the ratio; the series is that of (1 − exp(−rise)) / rise.
        mean = 1 - rise / 2 * (1 - rise / 3 * (1 - rise / 4)) if rise < 1e-3 else -math.expm1(-rise) / rise
        gain += b[c] * gains[low] - share * distance * mean
    return mass, curvature, gain
