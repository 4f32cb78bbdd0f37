"""Sums of 2^(gⱼ − ‖xᵢ − yⱼ‖²) in 3-D that skip the blocks of columns which provably cannot matter.

About a block's centre c, with t = y − c, the exponent is −‖x − c‖² + 2⟨x − c, t⟩ + (g − ‖t‖²). The last term
is written as a plane in t plus a remainder ≤ 0, which bounds the whole block by one linear function. Near an
optimum the two slopes cancel, so the bound stays tight, and the terms small, however far the mass travels.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from otframe.kernels.exponential import exp2, greater
from otframe.kernels.jit import inner_vector_kernel, kernel, vector_kernel
from otframe.kernels.tiles import Floats

WIDTH = 128  # points in a block
_TOGETHER = 16  # rows that use a block while it is in the cache
_CENTRE, _RADIUS, _SLOPE, _HEIGHT = 0, 3, 6, 9


class Blocks(NamedTuple):
    outline: (
        Floats  # (10, blocks): each block's centre, radius and slope along the three axes, and its height
    )
    points: Floats  # (blocks, 4, WIDTH): the three axes of t, and the remainder


class Lumps(NamedTuple):
    """out[p, q, s, k] takes Σ left[i, s] 2^(fᵢ + gⱼ − ‖xᵢ − yⱼ‖²) vectors[j, k], over row group p and block group q."""

    f: Floats
    left: Floats
    height: int  # rows in a group
    width: int  # blocks in a group
    out: Floats


@vector_kernel
def describe(y: Floats, g: Floats, steepest: float, blocks: Blocks) -> float:
    """Fill `blocks` from `(blocks, 3, WIDTH)` points and their g. Returns the mean size of the remainders."""
    outline, points = blocks
    size, count = 0.0, 0
    for block in range(len(y)):
        rest, live = points[block, 3], np.empty(WIDTH)
        alive = 0.0
        for j in range(WIDTH):
            live[j] = g[block, j] > -np.inf
            alive += live[j]
            rest[j] = g[block, j] if live[j] else 0.0
        for axis in range(3):
            low = high = y[block, axis, 0]
            for j in range(WIDTH):
                low, high = -greater(-low, -y[block, axis, j]), greater(high, y[block, axis, j])
            outline[_CENTRE + axis, block], outline[_RADIUS + axis, block] = (
                (low + high) / 2,
                (high - low) / 2,
            )
            outline[_SLOPE + axis, block] = 0.0
            for j in range(WIDTH):
                points[block, axis, j] = step = y[block, axis, j] - (low + high) / 2
                rest[j] -= step * step
        for sweep in range(6):  # least squares, an axis at a time
            t, middle, spread, product = points[block, sweep % 3], 0.0, 0.0, 0.0
            for j in range(WIDTH):
                middle += live[j] * t[j] / max(alive, 1.0)
            for j in range(WIDTH):
                spread += live[j] * (t[j] - middle) ** 2
                product += live[j] * (t[j] - middle) * rest[j]
            slope = product / spread if abs(product) < steepest * spread else 0.0
            outline[_SLOPE + sweep % 3, block] += slope
            for j in range(WIDTH):
                rest[j] -= slope * t[j]
        height = -np.inf
        for j in range(WIDTH):
            height = max(height, rest[j]) if live[j] else height
        for j in range(WIDTH):
            size, count = size + (height - rest[j] if live[j] else 0.0), count + (live[j] > 0)
            rest[j] = rest[j] - height if live[j] else -np.inf
        outline[_HEIGHT, block] = height
    return size / max(count, 1)


@inner_vector_kernel
def _bound_blocks(x: Floats, outline: Floats, out: Floats) -> None:
    x0, x1, x2 = x[0], x[1], x[2]
    for k in range(len(out)):
        d0, d1, d2 = x0 - outline[_CENTRE, k], x1 - outline[_CENTRE + 1, k], x2 - outline[_CENTRE + 2, k]
        out[k] = (
            outline[_HEIGHT, k]
            - (d0 * d0 + d1 * d1 + d2 * d2)
            + abs(2 * d0 + outline[_SLOPE, k]) * outline[_RADIUS, k]
            + abs(2 * d1 + outline[_SLOPE + 1, k]) * outline[_RADIUS + 1, k]
            + abs(2 * d2 + outline[_SLOPE + 2, k]) * outline[_RADIUS + 2, k]
        )


@inner_vector_kernel
def _plane(x: Floats, i: int, outline: Floats, k: int) -> tuple[float, float, float, float]:
    """The exponents of row i in block k are level + ⟨slopes, t⟩ + remainder."""
    d0, d1 = x[i, 0] - outline[_CENTRE, k], x[i, 1] - outline[_CENTRE + 1, k]
    d2 = x[i, 2] - outline[_CENTRE + 2, k]
    level = outline[_HEIGHT, k] - (d0 * d0 + d1 * d1 + d2 * d2)
    return (
        level,
        2 * d0 + outline[_SLOPE, k],
        2 * d1 + outline[_SLOPE + 1, k],
        2 * d2 + outline[_SLOPE + 2, k],
    )


@inner_vector_kernel
def _peak(points: Floats, k: int, plane: tuple[float, float, float, float]) -> float:
    real = points.dtype.type
    s0, s1, s2, peak = real(plane[1]), real(plane[2]), real(plane[3]), real(-np.inf)
    for j in range(WIDTH):
        peak = greater(
            peak, points[k, 3, j] + s0 * points[k, 0, j] + s1 * points[k, 1, j] + s2 * points[k, 2, j]
        )
    return plane[0] + peak


@inner_vector_kernel
def _powers(
    points: Floats, k: int, plane: tuple[float, float, float, float], peak: float, out: Floats
) -> float:
    """The block's terms over 2^peak go to `out`; returns their sum."""
    real = points.dtype.type
    level, s0, s1, s2, total = real(plane[0] - peak), real(plane[1]), real(plane[2]), real(plane[3]), real(0)
    for j in range(WIDTH):
        out[j] = term = exp2(
            level + points[k, 3, j] + s0 * points[k, 0, j] + s1 * points[k, 1, j] + s2 * points[k, 2, j]
        )
        total += term
    return total


@inner_vector_kernel
def _dot(terms: Floats, vectors: Floats, k: int, column: int) -> float:
    total = terms.dtype.type(0)
    for j in range(WIDTH):
        total += terms[j] * vectors[k, column, j]
    return total


@inner_vector_kernel
def _cost(terms: Floats, x: Floats, i: int, blocks: Blocks, k: int) -> float:
    (outline, points), real = blocks, terms.dtype.type
    d0, d1 = real(x[i, 0] - outline[_CENTRE, k]), real(x[i, 1] - outline[_CENTRE + 1, k])
    d2, total = real(x[i, 2] - outline[_CENTRE + 2, k]), real(0)
    for j in range(WIDTH):
        e0, e1, e2 = d0 - points[k, 0, j], d1 - points[k, 1, j], d2 - points[k, 2, j]
        total += terms[j] * (e0 * e0 + e1 * e1 + e2 * e2)
    return total


@inner_vector_kernel
def _summit(x: Floats, i: int, blocks: Blocks, bounds: Floats, likely: int) -> tuple[float, int]:
    """A row's largest exponent and the block that has it, which is quickest if that is the `likely` one."""
    outline, points = blocks
    peak, best = _peak(points, likely, _plane(x, i, outline, likely)), likely
    for k in range(len(bounds)):
        if bounds[k] > peak and k != likely:
            found = _peak(points, k, _plane(x, i, outline, k))
            if found > peak:
                peak, best = found, k
    return peak, best


@kernel
def sum_rows(
    start: int,
    stop: int,
    x: Floats,
    blocks: Blocks,
    accuracy: float,
    vectors: Floats,
    peaks: Floats,
    sums: Floats,
    lumps: Lumps,
) -> None:
    """For groups of `lumps.height` rows: their largest exponents, and sums over 2^peak, to a relative `accuracy`.

    `sums` takes the plain sum, those against `(blocks, k, WIDTH)` vectors, and in a further column that against
    the costs.
    """
    (outline, points), count, columns = blocks, len(blocks.points), vectors.shape[1]
    bounds, terms, wanted = (
        np.empty((_TOGETHER, count)),
        np.empty(WIDTH, points.dtype),
        np.empty(count, np.bool_),
    )
    limits, factors = np.empty(_TOGETHER), np.empty(_TOGETHER)
    # All the skipped terms together are below the accuracy, even if every one is as large as its bound.
    margin, best = np.log2(accuracy / (count * WIDTH)), int(np.int64(0))
    for top in range(start * lumps.height, min(stop * lumps.height, len(x)), _TOGETHER):
        rows = min(_TOGETHER, len(x) - top)
        for k in range(count):
            wanted[k] = False
        for r in range(rows):
            _bound_blocks(x[top + r], outline, bounds[r])
            peak, best = _summit(x, top + r, blocks, bounds[r], best)
            part = _powers(points, best, _plane(x, top + r, outline, best), peak, terms)
            limit = peak + np.log2(np.float64(part)) + margin if peak > -np.inf else np.inf
            peaks[top + r], limits[r] = peak, limit
            factors[r] = exp2(peaks[top + r] + lumps.f[top + r]) if len(lumps.f) else 0.0
            for k in range(count):
                wanted[k] |= bounds[r, k] >= limit
        for k in range(count):
            for r in range(rows if wanted[k] else 0):
                if bounds[r, k] < limits[r]:
                    continue
                i = top + r
                sums[i, 0] += _powers(points, k, _plane(x, i, outline, k), peaks[i], terms)
                for column in range(columns):
                    part = _dot(terms, vectors, k, column)
                    sums[i, 1 + column] += part
                    for side in range(lumps.left.shape[1]):
                        share = factors[r] * lumps.left[i, side] * part
                        lumps.out[top // lumps.height, k // lumps.width, side, column] += share
                if sums.shape[1] > 1 + columns:
                    sums[i, 1 + columns] += _cost(terms, x, i, blocks, k)
