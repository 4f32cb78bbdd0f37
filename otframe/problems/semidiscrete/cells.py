"""Solutions that divide space among atoms."""

from __future__ import annotations

from typing import Any

import numpy as np

from otframe.backends import Array, HostArray, Immutable, cached, to_host
from otframe.costs import Cost, Power
from otframe.costs.base import is_builtin
from otframe.errors import InputError
from otframe.geometry.laguerre import Diagram, diagram
from otframe.geometry.polygons import Pixels
from otframe.measures.continuous import Density
from otframe.measures.measure import Measure
from otframe.problems.base import Solution
from otframe.problems.pairwise import as_new_points
from otframe.problems.semidiscrete.transform import Transform


def is_squared_distance(cost: Cost) -> bool:
    return isinstance(cost, Power) and is_builtin(cost) and cost.p == cost.norm == 2


class SourcePotential(Immutable):
    """The function f(x) = minⱼ c(x, yⱼ) − gⱼ, soft if ε > 0. Call it on `(k, d)` points."""

    def __init__(self, transform: Transform) -> None:
        self._transform = transform

    def __call__(self, points: Any) -> Array:
        return self._transform.values(as_new_points(points, self._transform.template.x))

    def __repr__(self) -> str:
        return f"SourcePotential({self._transform.g.shape[0]} atoms)"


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

    @property
    def _transform(self) -> Transform:
        transform: Transform = self.potentials[0]._transform
        return transform

    def _images(self, points: Any) -> Array:
        if points is None:
            raise InputError(
                "A continuous source has no atoms to map. Pass points, such as source.sample(1000)."
            )
        return self._transform.images(as_new_points(points, self._transform.template.x))

    def cell_of(self, points: Any) -> Array:
        """The index of the atom that each point goes to; if ε > 0, of its likeliest one."""
        return self._transform.choices(as_new_points(points, self._transform.template.x))

    @cached
    def cells(self) -> list[HostArray]:
        """For each atom, its cell's corners as a NumPy array: a polygon `(k, 2)`, or an interval `(2, 1)`.

        They are cut to a density's box, or else to a box around the source. An empty cell has no rows.
        """
        if self._diagram is not None:
            return self._diagram.outlines()
        f, source = self._transform, self.problem.source  # type: ignore[attr-defined]
        if f.template.x.shape[1] > 2 or not is_squared_distance(f.template.cost):
            raise InputError(
                "Cells have outlines only in 1-D and 2-D, for the cost ‖x − y‖². Use cell_of(points)."
            )
        pixels = Pixels.of(source) if isinstance(source, Density) else _box_around(source)
        g = np.nan_to_num(to_host(f.exponents), neginf=0.0)
        return diagram(pixels, to_host(f.template.y), to_host(f.b), g).outlines()


def _box_around(source: Any) -> Pixels:
    x = to_host(source.points if isinstance(source, Measure) else source.sample(10_000)).astype(np.float64)
    margin = np.ptp(x, axis=0).max() / 20 or 1.0
    edges = np.stack([x.min(axis=0) - margin, x.max(axis=0) + margin], axis=1)
    return Pixels(np.ones((1,) * len(edges)), list(edges))
