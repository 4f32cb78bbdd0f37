"""Ways to stand for many atoms by several times fewer. Each also returns the new atoms' integer weights."""

from __future__ import annotations

import numpy as np

from otframe.backends import HostArray

_CLUSTER = 4  # points merged into one, at most
_SAMPLE = 3  # atoms for each one drawn


class Cloud:
    """Points, and their order in a k-d tree, which is found once for all the costs that share them."""

    def __init__(self, points: HostArray, order: HostArray | None = None) -> None:
        self.points, self._order = points, order

    @property
    def order(self) -> HostArray:
        if self._order is None:
            from otframe.kernels.kdtree import split_into_cells

            self._order = split_into_cells(self.points, _CLUSTER).order
        return self._order

    def centroids(self, weights: HostArray) -> tuple[Cloud, HostArray]:
        """Those of the tree's leaves."""
        starts, weights = self._leaves()[:, 0], weights[self.order]
        totals = np.add.reduceat(weights, starts)
        moments = np.add.reduceat(self.points.take(self.order, 0) * weights[:, None], starts)
        return Cloud(moments / totals[:, None], np.arange(len(totals))), totals

    def most_central(self, weights: HostArray) -> tuple[HostArray, HostArray]:
        """In each leaf, the point nearest to the centroid."""
        (centroids, totals), (starts, stops) = self.centroids(weights), self._leaves().T
        members = self.order[np.minimum(starts[:, None] + np.arange(_CLUSTER), stops[:, None] - 1)]
        squares = np.square(self.points[members] - centroids.points[:, None]).sum(axis=2)
        return members[np.arange(len(members)), squares.argmin(axis=1)], totals

    def _leaves(self) -> HostArray:
        from otframe.kernels.kdtree import halves

        span = halves(len(self.points), _CLUSTER)
        return span[len(span) // 2 :]


def drawn(weights: HostArray) -> tuple[HostArray, HostArray]:
    """One atom from each equal share of the mass."""
    draws, ends = -(-len(weights) // _SAMPLE), np.cumsum(weights)
    spots = (np.arange(draws) + np.random.default_rng(0).random(draws)) * (ends[-1] / draws)
    return np.unique(ends[:-1].searchsorted(spots), return_counts=True)
