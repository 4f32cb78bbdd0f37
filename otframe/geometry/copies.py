"""Find the points of a cloud that repeat, on the host."""

from __future__ import annotations

import numpy as np

from otframe.backends import HostArray


def extent(points: HostArray, weights: HostArray) -> float:
    """The cloud's width, but not so much of it as a far point with little mass would add."""
    deviation = np.average(np.abs(points - np.average(points, 0, weights)), 0, weights).max()
    return float(min(np.ptp(points, axis=0).max(), 30 * deviation))


def copies(points: HostArray, gap: float = 0.0) -> tuple[HostArray, HostArray]:
    """The index of one point in each group of copies, and the group of each point.

    Points within about `gap` of each other count as copies. On the line, groups run from left to right.
    """
    keys = np.floor((points - points.min(axis=0)) / gap) if gap else points
    _, first, groups = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    if not gap:
        return first, groups.ravel()
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components
    from scipy.spatial import KDTree

    # Binning first keeps a tight cluster from listing all its pairs.
    pairs = KDTree(points[first]).query_pairs(gap, output_type="ndarray")
    if not len(pairs):
        return first, groups.ravel()
    links = coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(len(first), len(first)))
    joined = connected_components(links, directed=False)[1]
    return first[np.unique(joined, return_index=True)[1]], joined[groups.ravel()]
