"""A partition of a box into convex polygons, and a density to integrate over them, on the host.

Coordinates are centred on the box and scaled so that it fits [−1, 1]². An interval is a strip of height 1.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from otframe.backends import HostArray, to_host
from otframe.measures.continuous import Density


class Polygons:
    """Polygon j has the corners `corners[ends[j] : ends[j + 1]]`, anticlockwise.

    Attributes:
        across: For the side that starts at each corner, the polygon beyond it, or −1.
        owners: The polygon of each corner.
        heads: The corner at which each side ends.
    """

    def __init__(self, ends: HostArray, corners: HostArray, across: HostArray) -> None:
        self.ends, self.corners, self.across = ends, corners, across
        counts = np.diff(ends)
        self.owners = np.repeat(np.arange(len(counts)), counts)
        following = np.arange(1, len(corners) + 1)
        following[ends[1:][counts > 0] - 1] = ends[:-1][counts > 0]
        self.heads = corners.take(following, axis=0)

    def summed(self, sides: HostArray) -> HostArray:
        return np.bincount(self.owners, sides, len(self.ends) - 1)

    @cached_property
    def areas(self) -> HostArray:
        across = self.corners[:, 0] + self.heads[:, 0] - 2 * self.corners[self.ends[self.owners], 0]
        return self.summed(across * (self.heads[:, 1] - self.corners[:, 1]) / 2)


class Pixels:
    """A density in 1-D or 2-D, scaled to mass 1.

    Attributes:
        centre: Of the box, in the density's own coordinates.
        radius: The unit of length.
        box: The half-widths.
    """

    def __init__(self, values: HostArray, edges: list[HostArray]) -> None:
        for axis, own in enumerate(edges):
            values = np.flip(values, axis) if own[0] > own[-1] else values
        edges = [np.sort(own) for own in edges]
        self.dimension = len(edges)
        self.centre = np.array([(own[0] + own[-1]) / 2 for own in edges])
        self.radius = max((own[-1] - own[0]) / 2 for own in edges)
        scaled = [(own - middle) / self.radius for own, middle in zip(edges, self.centre, strict=True)]
        self.xs, self.ys = [*scaled, np.array([-0.5, 0.5])][:2]
        self.box = np.array([self.xs[-1], self.ys[-1]])
        values = np.ascontiguousarray(values, np.float64).reshape(len(self.xs) - 1, -1)
        self.values = values / (np.diff(self.xs) @ values @ np.diff(self.ys))
        powers = np.arange(1, 4)
        steps = np.diff(self.xs[:, None] ** powers, axis=0) / powers
        self._prefixes = np.zeros((*values.shape, 3))
        np.cumsum(self.values[:-1, :, None] * steps[:-1, None, :], axis=0, out=self._prefixes[1:])

    @staticmethod
    def of(density: Density) -> Pixels:
        return Pixels(to_host(density.values), list(density._edges))

    def sides(self, polygons: Polygons) -> HostArray:
        """For each side, its shares of the mass, both first moments and the second; then ∫ρ along it."""
        from otframe.kernels.laguerre import integrate_sides

        tails, sums = polygons.corners, np.zeros((len(polygons.corners), 5))
        pixels = np.stack(
            [self.xs[1:-1].searchsorted(tails[:, 0]), self.ys[1:-1].searchsorted(tails[:, 1])], 1
        )
        integrate_sides(tails, polygons.heads, pixels, self.xs, self.ys, self.values, self._prefixes, sums)
        return sums

    def moments(self, polygons: Polygons) -> tuple[HostArray, HostArray, HostArray]:
        """Each polygon's mass, its centroid less `centre`, and its inertia about that, in the density's units."""
        masses, x, y, squares = (polygons.summed(column) for column in self.sides(polygons).T[:4])
        masses = np.where(masses > 1e-15 * np.sqrt(np.abs(polygons.areas)), masses, 0.0)
        means = np.stack([x, y], axis=1)[:, : self.dimension] / np.where(masses > 0, masses, np.inf)[:, None]
        inertia = squares - masses * ((means**2).sum(axis=1) + (self.dimension == 1) / 12)
        return masses, means * self.radius, np.maximum(inertia, 0) * self.radius**2

    def quantiles(self, levels: HostArray) -> Any:
        """In 1-D, the least points with these masses to their left."""
        below = np.r_[0, np.cumsum(self.values[:, 0] * np.diff(self.xs))]
        levels = np.clip(levels, 1e-300, below[-1])
        k = below.searchsorted(levels) - 1
        return np.minimum(self.xs[k] + (levels - below[k]) / self.values[k, 0], self.xs[k + 1])
