"""Laguerre cells of the cost ‖x − y‖² in a box, in 1-D and 2-D, on the host in float64.

With the box and the sites each centred and scaled, cell j is where u·sⱼ − hⱼ is greatest. The heights h are
the potential g in those units.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from otframe.backends import HostArray
from otframe.geometry.copies import copies, extent
from otframe.geometry.point_cloud import cloud
from otframe.geometry.polygons import Pixels, Polygons

_LEAST_SHARE = 1e-14  # of the mass; a smaller cell is lost in rounding
_LEAST_GAP = 3e-7  # of the sites' extent; Qhull cannot part closer ones, whose heights differ by its square
_GHOSTS = 3.0 * np.array([[-1, -1], [-1, 1], [1, -1], [1, 1]])


class Sites:
    """The distinct sites that have mass; in 1-D, from left to right.

    Sites too light to hold the share `negligible` of the mass between them are left out. In the plane,
    sites that are too close to part count as copies.

    Attributes:
        points: Their scaled positions s, `(k, 2)`.
        weights: Their masses, which sum to 1.
        kept: The atoms that are not left out; `groups` has the site of each, and `shares` its part of that.
        first: The atom that stands for each site.
    """

    def __init__(self, pixels: Pixels, y: HostArray, b: HostArray, negligible: float = 0.0) -> None:
        self.pixels, self.y = pixels, np.asarray(y, np.float64) - pixels.centre
        b = np.asarray(b, np.float64)
        self.kept = np.flatnonzero(b > max(_LEAST_SHARE, negligible / len(b)) * b.sum())
        gap = _LEAST_GAP * extent(self.y[self.kept], b[self.kept]) if pixels.dimension == 2 else 0.0
        first, self.groups = copies(self.y[self.kept], gap)
        self.first = self.kept[first]
        distinct = self.y[self.first]
        masses = np.bincount(self.groups, b[self.kept])
        self.weights, self.shares = masses / masses.sum(), b[self.kept] / masses[self.groups]
        middle, radius = (distinct.max(axis=0) + distinct.min(axis=0)) / 2, np.ptp(distinct, axis=0).max() / 2
        self.points = np.zeros((len(distinct), 2))
        self.points[:, : pixels.dimension] = (distinct - middle) / (radius or 1.0)
        self._unit, self._squares = 2 * pixels.radius * (radius or 1.0), (self.y**2).sum(axis=1)

    def heights(self, g: HostArray) -> HostArray:
        heights = (self._squares[self.first] - g) / self._unit
        return heights - heights.min()

    def potential(self, heights: HostArray) -> HostArray:
        """g at the atoms that are kept."""
        return self._squares[self.kept] - self._unit * heights[self.groups]

    def spread_heights(self) -> HostArray:
        """Heights at which no cell is empty: each holds its site's image when the sites are fitted to the box."""
        reach = np.abs(self.points).max(axis=0)
        stretch = self.pixels.box / np.where(reach > 0, reach, 1.0) * (1 - 0.5 / np.sqrt(len(self.points)))
        return self.points**2 @ stretch / 2

    def intervals(self, walls: HostArray) -> Polygons:
        """In 1-D, the cells between rising walls."""
        bounds = np.r_[-1.0, np.clip(walls, -1, 1), 1.0]
        x = np.stack([bounds[:-1], bounds[1:], bounds[1:], bounds[:-1]], axis=1).ravel()
        corners = np.stack([x, np.tile([-0.5, -0.5, 0.5, 0.5], len(self.points))], axis=1)
        return Polygons(np.arange(0, len(x) + 1, 4), corners, np.full(len(x), -1))

    def cells(self, heights: HostArray) -> Polygons:
        """By Qhull: two cells can touch only if their lifted sites share an edge of the lower convex hull."""
        from scipy.optimize import isotonic_regression
        from scipy.sparse import csr_array
        from scipy.spatial import ConvexHull

        count = len(heights)
        if self.pixels.dimension == 1:
            gaps = np.diff(self.points[:, 0])
            walls = np.diff(heights) / gaps
            return self.intervals(isotonic_regression(walls, weights=gaps).x if count > 1 else walls)
        # Four far sites, too high to own any of the box, keep the hull from being flat.
        lifted = np.r_[np.c_[self.points, heights], np.c_[_GHOSTS, np.full(4, heights.min() + 9)]]
        hull = ConvexHull(lifted, qhull_options="Qt Q12")
        triangles = hull.simplices[hull.equations[:, 2] < 0]
        tails, heads = triangles.ravel(), np.roll(triangles, 1, axis=1).ravel()
        edges = csr_array((np.ones(len(tails), bool), (tails, heads)), shape=(count + 4, count + 4))
        return self._clipped(lifted[:, :2], lifted[:, 2], (edges + edges.T)[:count])

    def cells_near(self, heights: HostArray, earlier: Polygons) -> Polygons | None:
        """The cells, found among the neighbours' neighbours in `earlier` if possible; `None` if one vanishes there.

        With too few rivals a cell can only be too large, so cells that fill the box exactly are right.
        """
        from scipy.sparse import csr_array, eye_array

        count, area = len(heights), 4 * self.pixels.box.prod()
        for _ in range(3):
            inner = (earlier.across >= 0) & (earlier.across < count)
            pairs = earlier.owners[inner], earlier.across[inner]
            touching = csr_array((np.ones(len(pairs[0]), bool), pairs), shape=(count, count))
            touching = touching + touching.T + eye_array(count, dtype=bool, format="csr")
            if (np.diff(touching.indptr) ** 2.0).sum() > 400 * count:
                break
            earlier = self._clipped(self.points, heights, touching @ touching)
            if not (earlier.areas > 0).all():
                return None
            if earlier.areas.sum() <= area * (1 + 1e-13):
                return earlier
        return self.cells(heights)

    def _clipped(self, points: HostArray, heights: HostArray, rivals: Any) -> Polygons:
        from otframe.kernels.laguerre import clip_cells

        starts, room = rivals.indptr.astype(np.int64), rivals.nnz + 4 * rivals.shape[0]
        ends, corners, across = np.zeros(len(starts), np.int64), np.empty((room, 2)), np.empty(room, np.int64)
        sites = np.ascontiguousarray(points), np.ascontiguousarray(heights)
        spare = np.empty((2 * room, 3))
        clip_cells(
            *sites, starts, rivals.indices.astype(np.int64), self.pixels.box, ends, corners, across, spare
        )
        return Polygons(ends, corners[: ends[-1]].copy(), across[: ends[-1]].copy())


class Diagram:
    """The cells of all the target's atoms. Copies of a site share one cell, and an atom with no mass has none.

    Attributes:
        g: The potential.
        masses: Of the cells, out of 1.
        centroids: Of the cells; an empty one has its site.
        costs: Of sending each cell to its site.
    """

    def __init__(self, sites: Sites, heights: HostArray, polygons: Polygons) -> None:
        self._sites, self._polygons = sites, polygons
        kept, groups, y = sites.kept, sites.groups, sites.y
        masses, means, inertia = sites.pixels.moments(polygons)
        self.g, self.masses, self.costs = np.zeros((3, len(y)))
        self.g[kept], self.masses[kept] = sites.potential(heights), masses[groups] * sites.shares
        centroids = y.copy()
        centroids[kept] = np.where(masses[groups, None] > 0, means[groups], y[kept])
        self.costs[kept] = inertia[groups] * sites.shares
        self.costs += self.masses * ((centroids - y) ** 2).sum(axis=1)
        self.centroids = centroids + sites.pixels.centre
        if len(kept) < len(y):  # the c-transform, which is attained at a corner
            corners, owners = self._corners(), sites.first[polygons.owners]
            f = ((corners - y[owners]) ** 2).sum(axis=1) - self.g[owners]
            dropped = np.setdiff1d(np.arange(len(y)), kept)
            self.g[dropped] = cloud(y[dropped], corners).best(f, 1)[0][:, 0]

    def _corners(self) -> HostArray:
        pixels = self._sites.pixels
        return self._polygons.corners[:, : pixels.dimension] * pixels.radius

    def dearest(self) -> HostArray:
        """For each atom, the cost from the farthest corner of the box."""
        pixels = self._sites.pixels
        return ((np.abs(self._sites.y) + pixels.box[: pixels.dimension] * pixels.radius) ** 2).sum(axis=1)

    def upper(self, shares: HostArray) -> float:
        """At least the cost of giving the atoms these shares: what a cell lacks comes at the highest price."""
        return float(self.costs.sum() + np.maximum(shares / shares.sum() - self.masses, 0) @ self.dearest())

    def blur(self) -> float:
        """At least what the dual value gains by taking sites that are very close for copies."""
        sites = self._sites
        offsets = sites.y[sites.kept] - sites.y[sites.first[sites.groups]]
        return 4 * sites.pixels.radius * float(np.abs(offsets).sum(axis=1).max())

    def outlines(self) -> list[HostArray]:
        """Each atom's polygon `(k, 2)`, or the ends `(2, 1)` of its interval; no rows if it has no cell."""
        sites = self._sites
        polygons = np.split(self._corners() + sites.pixels.centre, self._polygons.ends[1:-1])
        outlines = [np.empty((0, sites.pixels.dimension)) for _ in sites.y]
        for atom, group in zip(sites.kept, sites.groups, strict=True):
            outlines[atom] = polygons[group][:2] if sites.pixels.dimension == 1 else polygons[group]
        return outlines


def diagram(pixels: Pixels, y: HostArray, b: HostArray, g: HostArray) -> Diagram:
    """The cells of a given potential."""
    sites = Sites(pixels, y, b)
    heights = sites.heights(np.asarray(g, np.float64)[sites.first])
    return Diagram(sites, heights, sites.cells(heights))
