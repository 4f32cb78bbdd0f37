"""A potential on the atoms, as a function on the whole space."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from otframe.backends import Array, Immutable, Place, namespace
from otframe.backends.arrays import full, log, take
from otframe.geometry import PointCloud
from otframe.geometry.base import ALL
from otframe.plans import GibbsPlan
from otframe.problems.bounds import c_transform


class Walls(NamedTuple):
    """On the line, the cells from left to right: the atom of each, and the points between them.

    The potential alone cannot give them for a cost such as |x − y|, under which whole intervals are tied.
    """

    atoms: Array
    positions: Array


class Transform(Immutable):
    """f(x) = minⱼ c(x, yⱼ) − gⱼ, soft if ε > 0, on `(k, d)` points that are checked already.

    `template` is the geometry between a few points of the source and the atoms y, whose weights are `b`.
    """

    def __init__(
        self, template: PointCloud, b: Array, g: Array, epsilon: float, walls: Walls | None = None
    ) -> None:
        self.template, self.b, self.g, self.epsilon, self.walls = template, b, g, epsilon, walls

    def values(self, x: Array) -> Array:
        return c_transform(self.geometry(x), self.g, self.b, self.epsilon)

    def geometry(self, x: Array) -> PointCloud:
        return self.template._replace(x=x)

    @property
    def exponents(self) -> Array:
        """g with the weights folded in; an atom with no mass is never chosen."""
        if self.epsilon:
            return self.g + self.epsilon * log(self.b)
        return namespace(self.g).where(self.b > 0, self.g, -math.inf)

    def choices(self, x: Array) -> Array:
        if self.walls is None:
            return self.geometry(x).best(self.exponents, 1)[1][:, 0]
        return take(self.walls.atoms, namespace(x).searchsorted(self.walls.positions, 1 * x[:, 0]))

    def images(self, x: Array) -> Array:
        y = self.template.y
        if not self.epsilon:
            return take(y, self.choices(x))
        ones = full(x.shape[0], 1.0, y)
        plan = GibbsPlan(self.geometry(x), ones, self.b, 0 * ones, self.g, self.epsilon)
        return self.template.cost.average(y, plan._row_means)

    def moved(self, source: Any, t: float, count: int, random: np.random.Generator) -> Array:
        """Draws of the displacement interpolant."""
        x = source.sample(count, random)
        chosen = self._drawn(x, random) if self.epsilon else self.choices(x)
        return self.template.cost.geodesic(x, take(self.template.y, chosen), t)

    def _drawn(self, x: Array, random: np.random.Generator) -> Array:
        """The argmax under Gumbel noise is a draw from the softmax."""
        xp, geometry, chosen = namespace(x), self.geometry(x), []
        for rows in geometry.strips():
            scores = (self.exponents - geometry.block(rows, ALL)) / self.epsilon
            noise = Place.of(scores).receive(random.gumbel(size=tuple(scores.shape)))
            chosen.append(xp.argmax(scores + noise, axis=1))
        return xp.concat(chosen)
