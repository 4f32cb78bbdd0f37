"""The best approximation of a measure by a few atoms."""

from __future__ import annotations

from typing import Any

import numpy as np

from otframe.backends import Array, cached, from_host, namespace, to_host
from otframe.backends.arrays import dot, full, total
from otframe.backends.gradients import detach, with_gradient_of
from otframe.backends.inputs import as_count
from otframe.backends.node import first_array
from otframe.errors import InputError, require_fits
from otframe.geometry.point_cloud import cloud
from otframe.geometry.polygons import Pixels
from otframe.measures.continuous import Density, Sampler
from otframe.measures.measure import Measure, as_measure, atoms, points_of
from otframe.problems.base import Problem, Result, Solution
from otframe.problems.bounds import primal_bound
from otframe.problems.report import Certificate
from otframe.problems.semidiscrete.cells import CellSolution, SourcePotential
from otframe.problems.semidiscrete.sampling import STANDARD_ERRORS, estimated
from otframe.problems.semidiscrete.transform import Transform

_FRESH_DRAWS = 2**17


class Quantization(Problem):
    """min W₂²(source, β) over the measures β of `size` atoms. It is not convex: a solver finds a local minimum.

    Args:
        source: Atoms, a bare `(n, d)` cloud, a `Density` or a `Sampler`.
        size: The number of atoms.
        equal_mass: Whether they all have the same weight. Otherwise each has the mass that is nearest to it.
    """

    def __init__(self, source: Any, size: int, *, equal_mass: bool = False) -> None:
        self.size = as_count(size, "size")
        if not isinstance(equal_mass, bool | np.bool_):
            raise InputError(f"equal_mass must be True or False, not {equal_mass!r}.")
        self.equal_mass = bool(equal_mass)
        self.source: Any = source if isinstance(source, Density | Sampler) else as_measure(source, "source")
        require_fits(f"Quantizing to {size} atoms", 1024.0 * size * self._dimension, "Ask for fewer.")

    @property
    def like(self) -> Array:
        return first_array(self.source)

    @property
    def _dimension(self) -> int:
        source = self.source
        return int(
            points_of(source, "Quantization").shape[1] if isinstance(source, Measure) else source.dimension
        )

    @property
    def _needs_samples(self) -> bool:
        """Whether the cells cannot be integrated exactly."""
        return isinstance(self.source, Sampler) or (isinstance(self.source, Density) and self._dimension > 2)

    @cached
    def _pixels(self) -> Pixels:
        return Pixels.of(self.source)

    def evaluate(self, result: Result) -> Solution:
        y, g, cells = result.extras["points"], result.extras["g"], result.extras.get("diagram")
        mass, plan, error = total(self.source.mass), None, 0.0
        g = g - namespace(g).mean(g)
        f = Transform(cloud(y[:1, :], y), full(self.size, mass / self.size, y), g, 0.0)
        if isinstance(self.source, Measure):
            plan = result.plan
            value, masses = plan._cost(f.geometry(self.source.points)), plan.marginals[1]
        elif cells is not None:
            errors = 1 / self.size - cells.masses
            value = full((), mass * (cells.costs.sum() + to_host(g) @ errors), y)
            masses = from_host(mass * cells.masses, y)
        else:
            random = np.random.default_rng([1, 0, 1])  # draws that no solver's seed has fitted the atoms to
            found = estimated(f, self.source, max(_FRESH_DRAWS, 64 * self.size), random)
            value, masses, error = full((), mass * found.mean, y), mass * found.shares, mass * found.error
        measure = atoms(y, f.b if self.equal_mass else masses)
        solution = CellSolution(self, value, plan, (SourcePotential(f), g))
        return solution._replace(measure=measure, masses=masses, standard_error=error, _diagram=cells)

    def certify(self, solution: Any) -> Certificate:
        """Above, what these atoms achieve. Nothing better than zero is known below."""
        value, mass, cells = float(solution.value), total(self.source.mass), solution._diagram
        f, b = solution._transform, solution.measure.weights
        if solution.plan is not None:
            geometry, a = f.geometry(self.source.points), self.source.weights
            upper = primal_bound(geometry, a, b * (mass / total(b)), solution.plan, 0, solution._rounding, 0)
        elif cells is not None:
            upper = mass * cells.upper(to_host(b))
        else:
            y, g = solution.measure.points, solution.potentials[1]
            reach = float(np.sum(np.ptp(to_host(y), axis=0) ** 2) + np.ptp(to_host(g)))
            upper = (
                value + STANDARD_ERRORS * solution.standard_error + total(abs(solution.masses - b)) * reach
            )
        return Certificate(0.0, upper * (1 + 8 * solution._rounding))

    def differentiate(self, solution: Any) -> Solution:
        if not isinstance(self.source, Measure):
            return self._guarded(solution)
        f, x = solution._transform, self.source.points
        lagrangian = solution.plan._cost(f.geometry(x)) + dot(f.values(detach(x)), self.source.weights)
        return self._guarded(solution, value=with_gradient_of(solution.value, lagrangian))

    def _map(self, solution: Any, points: Any) -> Array:
        if points is not None or not isinstance(self.source, Measure):
            return solution._images(points)
        sends, means = solution.plan.marginals[0] > 0, solution.plan._row_means(solution.measure.points)
        return namespace(sends).where(sends[:, None], means, solution._images(self.source))

    def __repr__(self) -> str:
        equal_mass = ", equal_mass=True" if self.equal_mass else ""
        return f"Quantization({self.source!r}, {self.size}{equal_mass})"
