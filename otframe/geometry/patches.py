"""Group a cloud's points with their neighbours."""

from __future__ import annotations

import numpy as np

from otframe.backends import HostArray


class LocalOrder:
    """Remembers `local_order`. Any order gives right sums, so points that have since moved only cost time."""

    _order: HostArray | None = None

    def of(self, points: HostArray) -> HostArray:
        if self._order is None:
            self._order = local_order(points)
        return self._order


def local_order(points: HostArray) -> HostArray:
    """An order in which each run of 2ᵏ blocks is a compact box, by halving along the widest axis."""
    from otframe.kernels.blocks import WIDTH

    order, pending = np.arange(len(points)), [(0, len(points))]
    axes = np.array(points.T, order="C")
    while pending:
        start, stop = pending.pop()
        if stop - start > WIDTH:
            blocks = -(-(stop - start) // WIDTH)
            own, half = axes[:, start:stop], WIDTH * _first_half(blocks)
            split = np.argpartition(own[np.ptp(own, axis=1).argmax()], half)
            own[:], order[start:stop] = own.take(split, axis=1), order[start:stop][split]
            pending += [(start, start + half), (start + half, stop)]
    return order


def _first_half(blocks: int) -> int:
    return 1 << ((blocks - 1).bit_length() - 1)


class Patches:
    """The functions that are affine on each of at most `most` patches, in a basis orthonormal under `weights`.

    Attributes:
        size: The points in a patch; the last may have fewer.
        count: The number of patches.
        basis: For each point, the values of its own patch's functions; 0 where it has no weight.
    """

    def __init__(self, points: HostArray, order: HostArray, weights: HostArray, most: int) -> None:
        from otframe.kernels.blocks import WIDTH

        self.weights, self.size = weights, WIDTH << ((len(points) - 1) // (WIDTH * most)).bit_length()
        self.count, self._patch = -(-len(points) // self.size), np.argsort(order) // self.size
        steps = points.astype(np.float64) - points[order[:: self.size]][self._patch]
        functions: list[HostArray] = []
        for function in (np.ones(len(points)), *steps.T):
            size = self._sums(function**2)
            for earlier in functions:
                function = function - self._sums(function * earlier)[self._patch] * earlier
            left = self._sums(function**2)
            # A flat patch has fewer functions than axes.
            functions.append(function / np.sqrt(np.where(left > 1e-12 * size, left, np.inf))[self._patch])
        self.basis = np.stack(functions, axis=1) * (weights > 0)[:, None]

    def project(self, values: HostArray) -> HostArray:
        """The coordinates of the nearest such function, patch after patch."""
        return np.stack([self._sums(values * function) for function in self.basis.T], axis=1).ravel()

    def expand(self, coordinates: HostArray) -> HostArray:
        return np.einsum("ik,ik->i", coordinates.reshape(self.count, -1)[self._patch], self.basis)

    def _sums(self, values: HostArray) -> HostArray:
        return np.bincount(self._patch, self.weights * values, self.count)
