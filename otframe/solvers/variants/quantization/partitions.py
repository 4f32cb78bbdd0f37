"""The best transport from a source to given atoms: to the nearest, or in equal shares."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from otframe.backends import Array, from_host, namespace, to_host
from otframe.backends.arrays import arange, clip, divide, dot, full, precision, total
from otframe.geometry.laguerre import Diagram, diagram
from otframe.geometry.point_cloud import cloud
from otframe.measures.measure import Measure, atoms
from otframe.plans import Plan, SparsePlan
from otframe.problems.balanced import Balanced
from otframe.problems.quantization import Quantization
from otframe.solvers.loop import Run


class Partition(NamedTuple):
    """The cells of the atoms at `points`. A source of atoms has a `plan`, and a density a `diagram`."""

    points: Array
    centroids: Array
    masses: Array
    energy: Array
    g: Array
    plan: Plan | None = None
    diagram: Diagram | None = None

    def residual(self) -> Array:
        """The share of the energy that moving the atoms to their centroids would remove."""
        steps = self.centroids - self.points
        noise = (4 * precision(steps)) ** 2 * dot(self.points, self.points)
        removable = clip(dot(self.masses, dot(steps, steps) - noise), least=0.0)
        return divide(removable, self.energy)


class Partitioner:
    """For a source of atoms with free masses, it reads nothing from the device."""

    def __init__(self, problem: Quantization, source: Any, run: Run) -> None:
        self._problem, self._source, self._run, self._mass = problem, source, run, total(source.mass)
        self._last: Any = None

    def __call__(self, y: Array) -> Partition:
        g = full(self._problem.size, 0.0, y)
        if self._problem.equal_mass:
            target = atoms(y, g + self._mass / self._problem.size)
            tol = None if isinstance(self._source, Measure) else max(min(self._run.tol, 1e-4), 1e-9)
            self._last = self._run.solve(Balanced(self._source, target), init=self._last, tol=tol)
            g = self._last.potentials[1]
        return self._of_atoms(y, g) if isinstance(self._source, Measure) else self._of_density(y, g)

    def _of_atoms(self, y: Array, g: Array) -> Partition:
        x, geometry = self._source.points, cloud(self._source.points, y)
        if self._problem.equal_mass:
            plan = self._last.plan
        else:
            nearest = geometry.best(g, 1)[1][:, 0]
            plan = SparsePlan(arange(x.shape[0], x), nearest, 1 * self._source.weights, geometry.shape)
        masses, origin = plan.marginals[1], x[0, :]
        means = origin + divide(plan.T @ (x - origin), masses[:, None])
        centroids = namespace(y).where(masses[:, None] > 0, means, y)
        return Partition(y, centroids, masses, plan._cost(geometry), g, plan=plan)

    def _of_density(self, y: Array, g: Array) -> Partition:
        if self._problem.equal_mass:
            cells, energy = self._last._diagram, self._last.value
        else:
            cells = diagram(self._problem._pixels, to_host(y), np.ones(y.shape[0]), np.zeros(y.shape[0]))
            energy = from_host(self._mass * cells.costs.sum(), y)
        centroids, masses = from_host(cells.centroids, y), from_host(self._mass * cells.masses, y)
        return Partition(y, centroids, masses, energy, g, diagram=cells)
