"""Passes over the Gibbs kernel exp((f + g − C) / ε). `scale` is log₂(e) / ε, in the costs' precision."""

from __future__ import annotations

import numpy as np

from otframe.kernels.exponential import exp2, greater
from otframe.kernels.jit import inner_kernel, inner_vector_kernel, kernel, vector_kernel
from otframe.kernels.tiles import Costs, Floats, fill, new_tile

_NEGLIGIBLE_BITS = 64  # a stretch of a row this far below the row's peak is skipped


@inner_vector_kernel
def _gains(line: Floats, g: Floats) -> float:
    """Turn a line of costs into g − C, and return its peak."""
    peak = line.dtype.type(-np.inf)
    for c in range(len(g)):
        line[c] = g[c] - line[c]
        peak = greater(peak, line[c])
    return peak


@inner_vector_kernel
def _sum_powers(line: Floats, shift: float, scale: float) -> float:
    total = line.dtype.type(0)
    for c in range(len(line)):
        total += exp2((line[c] - shift) * scale)
    return total


@inner_kernel
def _kernel_entries(line: Floats, f: float, g: Floats, scale: float, out: Floats) -> None:
    """`out` must be a buffer of its own: a loop that may overwrite its input is not vectorised."""
    for c in range(len(out)):
        out[c] = exp2((g[c] - line[c] + f) * scale)


@inner_vector_kernel
def _dot(u: Floats, v: Floats) -> float:
    total = v.dtype.type(0)
    for c in range(len(v)):
        total += u[c] * v[c]
    return total


@kernel
def softmin_rows(start: int, stop: int, costs: Costs, g: Floats, scale: float, out: Floats) -> None:
    """out[i] = −ε log Σⱼ exp((g[j] − C[i, j]) / ε), in one sweep that keeps a running peak."""
    tile = new_tile(costs)
    peaks, sums = np.empty(len(tile), tile.dtype), np.empty(len(tile))
    for top in range(start, stop, len(tile)):
        height = min(len(tile), stop - top)
        for r in range(height):
            peaks[r], sums[r] = -np.inf, 0.0
        for first in range(0, costs.columns, tile.shape[1]):
            width = min(tile.shape[1], costs.columns - first)
            fill(costs, top, height, first, width, tile)
            for r in range(height):
                line = tile[r, :width]
                peak = _gains(line, g[first : first + width])
                if peak > peaks[r]:
                    sums[r] *= exp2((peaks[r] - peak) * scale)
                    peaks[r] = peak
                if (peak - peaks[r]) * scale > -_NEGLIGIBLE_BITS:
                    sums[r] += _sum_powers(line, peaks[r], scale)
        for r in range(height):
            out[top + r] = -peaks[r] - np.log2(sums[r]) / scale


@kernel
def product_rows(
    start: int, stop: int, costs: Costs, f: Floats, g: Floats, scale: float, vectors: Floats, out: Floats
) -> None:
    """out[i, k] += Σⱼ kernel[i, j] vectors[k, j]. A further last column of `out` takes Σⱼ kernel · C."""
    tile = new_tile(costs)
    powers = np.empty(tile.shape[1], tile.dtype)
    count = len(vectors)
    for top in range(start, stop, len(tile)):
        height = min(len(tile), stop - top)
        for first in range(0, costs.columns, tile.shape[1]):
            width = min(tile.shape[1], costs.columns - first)
            fill(costs, top, height, first, width, tile)
            for r in range(height):
                i, line, entries = top + r, tile[r, :width], powers[:width]
                _kernel_entries(line, f[i], g[first : first + width], scale, entries)
                for k in range(count):
                    out[i, k] += _dot(entries, vectors[k, first : first + width])
                if out.shape[1] > count:
                    for c in range(width):
                        line[c] = line[c] if entries[c] > 0 else 0
                    out[i, count] += _dot(entries, line)


@kernel
def absorb_rows(start: int, stop: int, costs: Costs, g: Floats, scale: float, f: Floats, out: Floats) -> None:
    """Store the kernel in `out`, with f[i] = minⱼ C[i, j] − g[j], so that every row peaks at 1."""
    tile = new_tile(costs)
    rows = np.empty((len(tile), costs.columns), tile.dtype)
    for top in range(start, stop, len(tile)):
        height = min(len(tile), stop - top)
        for first in range(0, costs.columns, tile.shape[1]):
            width = min(tile.shape[1], costs.columns - first)
            fill(costs, top, height, first, width, tile)
            for r in range(height):
                line, row = tile[r], rows[r, first : first + width]
                for c in range(width):
                    row[c] = line[c]
        for r in range(height):
            peak = _gains(rows[r], g)
            f[top + r] = -peak
            _store_powers(rows[r], peak, scale, out[top + r])


@kernel
def dense_rows(start: int, stop: int, costs: Costs, f: Floats, g: Floats, scale: float, out: Floats) -> None:
    """Write the kernel to `out`."""
    tile = new_tile(costs)
    for top in range(start, stop, len(tile)):
        height = min(len(tile), stop - top)
        for first in range(0, costs.columns, tile.shape[1]):
            last = min(first + tile.shape[1], costs.columns)
            fill(costs, top, height, first, last - first, tile)
            for r in range(height):
                _kernel_entries(
                    tile[r, : last - first], f[top + r], g[first:last], scale, out[top + r, first:last]
                )


@inner_kernel
def _store_powers(line: Floats, shift: float, scale: float, out: Floats) -> None:
    for c in range(len(out)):
        out[c] = exp2(out.dtype.type((line[c] - shift) * scale))


@vector_kernel
def apply_rows(start: int, stop: int, stored: Floats, v: Floats, out: Floats) -> None:
    """out = stored @ v, accumulated in float64."""
    for i in range(start, stop):
        row, total = stored[i], 0.0
        for j in range(len(v)):
            total += row[j] * v[j]
        out[i] = total


@vector_kernel
def apply_columns(start: int, stop: int, stored: Floats, u: Floats) -> Floats:
    """These rows' share of u @ stored, accumulated in float64."""
    out = np.zeros(stored.shape[1])
    whole = stop - (stop - start) % 4
    for i in range(start, whole, 4):
        r0, r1, r2, r3 = stored[i], stored[i + 1], stored[i + 2], stored[i + 3]
        u0, u1, u2, u3 = u[i], u[i + 1], u[i + 2], u[i + 3]
        for j in range(len(out)):
            out[j] += u0 * r0[j] + u1 * r1[j] + u2 * r2[j] + u3 * r3[j]
    for i in range(whole, stop):
        r0, u0 = stored[i], u[i]
        for j in range(len(out)):
            out[j] += u0 * r0[j]
    return out


@vector_kernel
def apply_both(
    start: int, stop: int, stored: Floats, v: Floats, levels: Floats, slope: float, least: float, sums: Floats
) -> Floats:
    """`apply_rows` into `sums`, and `apply_columns` for u = exp(levels) / sums^slope, but at least exp(least).

    Each row is used again while it is in the cache.
    """
    out, u, last = np.zeros(len(v)), np.empty(4), stop - 1
    for i in range(start, stop, 4):
        r0, r1, r2, r3 = (
            stored[i],
            stored[min(i + 1, last)],
            stored[min(i + 2, last)],
            stored[min(i + 3, last)],
        )
        t0 = t1 = t2 = t3 = 0.0
        for j in range(len(v)):
            t0, t1, t2, t3 = t0 + r0[j] * v[j], t1 + r1[j] * v[j], t2 + r2[j] * v[j], t3 + r3[j] * v[j]
        u[0], u[1], u[2], u[3] = t0, t1, t2, t3
        for k in range(4):
            if i + k > last:
                u[k] = 0.0
            else:
                sums[i + k], u[k] = u[k], np.exp(max(levels[i + k] - slope * np.log(u[k]), least))
        u0, u1, u2, u3 = u[0], u[1], u[2], u[3]
        for j in range(len(out)):
            out[j] += u0 * r0[j] + u1 * r1[j] + u2 * r2[j] + u3 * r3[j]
    return out
