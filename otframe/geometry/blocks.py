"""Passes over the squared distances between two large clouds on the CPU, skipping what cannot matter."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from otframe.backends import HostArray
from otframe.geometry.patches import Patches

_FULL_ACCURACY = {4: 1e-8, 8: 1e-15}  # by the bytes of a number
_FLOAT32_ACCURACY = 5e-8
#: By the bytes of the points: the largest exponents, in the mean, that are still summed in float32.
_NARROW_EXPONENTS = {4: 1e3, 8: 12.0}


class BlockSums:
    """The clouds have at most three axes. `orders` are their `local_order`s."""

    def __init__(self, x: HostArray, y: HostArray, orders: tuple[HostArray, HostArray]) -> None:
        from otframe.kernels.blocks import WIDTH

        self._rows, self._bytes, self._count = orders[0], x.itemsize, len(y)
        self._columns = np.pad(orders[1], (0, -len(y) % WIDTH), mode="edge").reshape(-1, WIDTH)
        origin = np.median(y[:: 1 + len(y) // 99], axis=0).astype(np.float64)
        x, y = (np.pad(points - origin, ((0, 0), (0, 3 - x.shape[1]))) for points in (x, y))
        self._x, self._y = x[self._rows], np.ascontiguousarray(y[self._columns].transpose(0, 2, 1))
        self._reach = float(np.abs(x).max() + np.abs(y).max())

    def softmin(self, g: HostArray, epsilon: float, accuracy: float = 0.0) -> HostArray:
        peaks, sums = self._sums(g, epsilon, accuracy)
        return -epsilon * (peaks * math.log(2) + np.log(sums[:, 0]))

    def kernel_product(self, f: HostArray, g: HostArray, epsilon: float, vectors: HostArray) -> HostArray:
        # With the vectors' sizes in the exponents, what is skipped is small beside the result itself.
        sizes = np.abs(vectors).max(axis=1).astype(np.float64)
        units = vectors / np.where(sizes > 0, sizes, 1.0)[:, None]
        peaks, sums = self._sums(g + epsilon * np.log(sizes), epsilon, 0.0, vectors=units)
        return _factors(f, peaks, epsilon)[:, None] * sums[:, 1:]

    def kernel_cost(self, f: HostArray, g: HostArray, epsilon: float) -> float:
        peaks, sums = self._sums(g, epsilon, 0.0, with_cost=True)
        return float(_factors(f, peaks, epsilon) @ sums[:, 1]) * epsilon * math.log(2)

    def between_patches(
        self, f: HostArray, g: HostArray, epsilon: float, accuracy: float, rows: Patches, columns: Patches
    ) -> HostArray:
        """UᵀKV, for the kernel K and the bases U and V of the patches."""
        from otframe.kernels.blocks import WIDTH, Lumps

        # A basis is large where the weights are small, so its sizes go in the exponents.
        sizes = np.abs(columns.basis).max(axis=1)
        width, left = rows.basis.shape[1], rows.basis[self._rows]
        out = np.zeros((rows.count, columns.count, width, width))
        lumps = Lumps(f[self._rows] / (epsilon * math.log(2)), left, rows.size, columns.size // WIDTH, out)
        self._sums(
            g + epsilon * np.log(sizes),
            epsilon,
            accuracy,
            vectors=columns.basis / np.where(sizes > 0, sizes, 1.0)[:, None],
            lumps=lumps,
        )
        return out.transpose(0, 2, 1, 3).reshape(rows.count * width, -1)

    def _sums(
        self,
        g: HostArray,
        epsilon: float,
        accuracy: float,
        *,
        vectors: HostArray | None = None,
        with_cost: bool = False,
        lumps: Any = None,
    ) -> tuple[HostArray, HostArray]:
        from otframe.kernels.blocks import Blocks, Lumps, describe, sum_rows
        from otframe.kernels.threads import over_rows

        scale, (count, width), n = 1 / (epsilon * math.log(2)), self._columns.shape, len(self._x)
        stretch, exponents = math.sqrt(scale), np.asarray(g, np.float64)[self._columns] * scale
        exponents.reshape(-1)[self._count :] = -np.inf
        blocks = Blocks(np.empty((10, count)), np.empty((count, 4, width)))
        size = describe(self._y * stretch, exponents, 4 * self._reach * stretch, blocks)
        narrow = self._bytes == 4 or accuracy >= _FLOAT32_ACCURACY
        real = np.float32 if narrow and size <= _NARROW_EXPONENTS[self._bytes] else np.float64
        vectors = np.empty((self._count, 0)) if vectors is None else vectors
        lumps = lumps or Lumps(np.empty(0), np.empty((0, 0)), width, 1, np.empty((0, 0, 0, 0)))
        peaks, sums = np.empty(n), np.zeros((n, 1 + vectors.shape[1] + with_cost))
        arguments: Any = (
            self._x * stretch,
            blocks._replace(points=blocks.points.astype(real, copy=False)),
            max(accuracy, _FULL_ACCURACY[self._bytes]),
            np.ascontiguousarray(vectors[self._columns].transpose(0, 2, 1), real),
        )
        over_rows(sum_rows, -(-n // lumps.height), n * self._count / 4, *arguments, peaks, sums, lumps)
        peaks[self._rows], sums[self._rows] = peaks.copy(), sums.copy()
        return peaks, sums


def _factors(f: HostArray, peaks: HostArray, epsilon: float) -> HostArray:
    return np.exp(np.asarray(f, np.float64) / epsilon + peaks * math.log(2))
