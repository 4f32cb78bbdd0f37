"""Solutions that divide space among atoms."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from otframe.backends import Array, HostArray, Immutable, Place, cached, namespace, to_host
from otframe.backends.arrays import full, log, take
from otframe.costs import Cost, Power
from otframe.costs.base import is_builtin
from otframe.errors import InputError
from otframe.geometry import PointCloud
from otframe.geometry.laguerre import Diagram, diagram
from otframe.geometry.polygons import Pixels
from otframe.measures.continuous import Density
from otframe.measures.measure import Measure, as_points
from otframe.plans import GibbsPlan
from otframe.problems.base import Solution
from otframe.problems.bounds import c_transform


def is_squared_distance(cost: Cost) -> bool:
    return isinstance(cost, Power) and is_builtin(cost) and cost.p == cost.norm == 2


class SourcePotential(Immutable):
    """The function f(x) = minⱼ c(x, yⱼ) − gⱼ, soft if ε > 0, on `(k, d)` points.

    `template` is the geometry between a few points of the source and the atoms y.
    """

    def __init__(self, template: PointCloud, b: Array, g: Array, epsilon: float) -> None:
        self.template, self.b, self.g, self.epsilon = template, b, g, epsilon

    def __call__(self, points: Any) -> Array:
        return c_transform(self.geometry(points), self.g, self.b, self.epsilon)

    def geometry(self, points: Any) -> PointCloud:
        x = self.template.x
        points = as_points(points.points if isinstance(points, Measure) else points, "points", x)
        if points.shape[1] != x.shape[1]:
            raise InputError(
                f"points must have shape (k, {x.shape[1]}), like the source's, not {tuple(points.shape)}."
            )
        return self.template._replace(x=Place.of(x).receive(points))

    @property
    def exponents(self) -> Array:
        """g with the weights folded in; an atom with no mass is never chosen."""
        if self.epsilon:
            return self.g + self.epsilon * log(self.b)
        return namespace(self.g).where(self.b > 0, self.g, -math.inf)

    def choices(self, points: Any) -> Array:
        return self.geometry(points).best(self.exponents, 1)[1][:, 0]

    def images(self, points: Any) -> Array:
        y = self.template.y
        if not self.epsilon:
            return take(y, self.choices(points))
        geometry = self.geometry(points)
        ones = full(geometry.shape[0], 1.0, y)
        plan = GibbsPlan(geometry, ones, self.b, 0 * ones, self.g, self.epsilon)
        return geometry.cost.average(y, plan._row_means)

    def moved(self, source: Any, t: float, count: int, random: np.random.Generator) -> Array:
        """Draws of the displacement interpolant."""
        geometry = self.geometry(source.sample(count, random))
        if not self.epsilon:
            return geometry.cost.geodesic(geometry.x, self.images(geometry.x), t)
        chosen = []
        for rows in geometry.strips():  # the argmax under Gumbel noise is a draw from the softmax
            scores = (self.exponents - geometry.block(rows, slice(None))) / self.epsilon
            noise = Place.of(scores).receive(random.gumbel(size=tuple(scores.shape)))
            chosen.append(namespace(scores).argmax(scores + noise, axis=1))
        return geometry.cost.geodesic(geometry.x, take(geometry.y, namespace(self.g).concat(chosen)), t)


class CellSolution(Solution):
    """Its potentials are (f, g), where f is a function of points.

    Attributes:
        measure: The atoms that own the cells.
        masses: What the source puts in each cell.
        standard_error: Of `value`, if that is a mean over samples; otherwise 0.
    """

    measure: Measure
    masses: Array
    standard_error: float = 0.0
    _diagram: Diagram | None = None

    def cell_of(self, points: Any) -> Array:
        """The index of the atom that each point goes to; if ε > 0, of its likeliest one."""
        return self.potentials[0].choices(points)

    @cached
    def cells(self) -> list[HostArray]:
        """For each atom, its cell's corners as a NumPy array: a polygon `(k, 2)`, or an interval `(2, 1)`.

        They are cut to a density's box, or else to a box around the source. An empty cell has no rows.
        """
        if self._diagram is not None:
            return self._diagram.outlines()
        f, source = self.potentials[0], self.problem.source  # type: ignore[attr-defined]
        if f.template.x.shape[1] > 2 or not is_squared_distance(f.template.cost):
            raise InputError(
                "Cells have outlines only in 1-D and 2-D, for the cost ‖x − y‖². Use cell_of(points)."
            )
        if isinstance(source, Density):
            pixels = Pixels.of(source)
        else:
            x = to_host(source.points if isinstance(source, Measure) else source.sample(10_000))
            margin = np.ptp(x, axis=0).max() / 20 or 1.0
            edges = np.stack([x.min(axis=0) - margin, x.max(axis=0) + margin], axis=1).astype(np.float64)
            pixels = Pixels(np.ones((1,) * len(edges)), list(edges))
        g = np.nan_to_num(to_host(f.exponents), neginf=0.0)
        return diagram(pixels, to_host(f.template.y), to_host(f.b), g).outlines()


def required_points(points: Any) -> Any:
    if points is None:
        raise InputError("A continuous source has no atoms to map. Pass points, such as source.sample(1000).")
    return points
