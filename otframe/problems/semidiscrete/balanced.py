"""Balanced transport from a continuous source to atoms."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import numpy as np

from otframe.backends import Array, Place, cached, from_host, move, namespace, to_host
from otframe.backends.arrays import arange, dot, full, total
from otframe.backends.gradients import constant_work, detach, tracked_arrays, with_gradient_of
from otframe.backends.inputs import common_place
from otframe.backends.node import first_array
from otframe.divergences import KL, Divergence
from otframe.errors import InputError
from otframe.geometry.base import ALL
from otframe.geometry.laguerre import Diagram, diagram
from otframe.geometry.point_cloud import cloud
from otframe.geometry.polygons import Pixels
from otframe.measures.continuous import Density, Sampler
from otframe.measures.measure import as_measure, points_of
from otframe.problems.balanced import Balanced, Declaration, require_equal_masses
from otframe.problems.base import Problem, Result, Solution
from otframe.problems.epsilon import Relative, resolve_epsilon
from otframe.problems.report import Certificate
from otframe.problems.semidiscrete.cells import CellSolution, SourcePotential, is_squared_distance
from otframe.problems.semidiscrete.sampling import STANDARD_ERRORS, estimated
from otframe.problems.semidiscrete.transform import Transform, Walls

_SURVEY = 1024  # draws from which the scale of the costs is read
_MOST_GRADIENT_DRAWS = 2**16
_FRESH_DRAWS = 2**20  # for a solver that gives no estimate of its own


@Balanced._variant
class SemiDiscrete(Problem):
    """What `Balanced` builds from a `Density` or a `Sampler`: max ∫ f dα + ⟨g, b⟩ with f the c-transform of g.

    The integral is exact for a density in 1-D or 2-D with the cost ‖x − y‖² and ε = 0, and a mean over
    samples otherwise.
    """

    @staticmethod
    def _covers(given: Declaration) -> bool:
        return isinstance(given.source, Density | Sampler) or isinstance(given.target, Density | Sampler)

    def __init__(
        self,
        source: Any,
        target: Any,
        cost: Any = None,
        *,
        geometry: None = None,
        epsilon: float | Relative = 0,
        regularizer: Divergence = KL(),
    ) -> None:
        if isinstance(target, Density | Sampler):
            raise InputError(
                "Only the source can be continuous. Swap the two, or make atoms of the target with "
                "Quantization or its sample()."
            )
        if geometry is not None or not (cost is None or callable(cost)):
            raise InputError("A continuous source needs a cost function, not a matrix or a geometry.")
        if not isinstance(regularizer, KL):
            raise InputError(f"A continuous source takes only the KL regularizer, not {regularizer!r}.")
        target = as_measure(target, "target")
        template = cloud(detach(source.sample(2)), points_of(target, "A continuous source"), cost)
        place = common_place([first_array(source), template.like])
        self.source, self.target, self._template = move((source, target, template), place)
        require_equal_masses(self.source.mass, self.target.weights)
        with constant_work(place):
            survey = self._template._replace(x=self.source.sample(_SURVEY))
            if survey.prepared().forbids:
                raise InputError(
                    "The cost is infinite at some draws. A continuous source needs finite costs."
                )
            uniform = full(_SURVEY, 1.0, self.like)
        self.epsilon = resolve_epsilon(epsilon, survey, uniform, self.like) * regularizer.weight

    @property
    def like(self) -> Array:
        return self.target.weights

    @property
    def _has_exact_cells(self) -> bool:
        flat = isinstance(self.source, Density) and self.source.dimension <= 2
        return flat and not self.epsilon and is_squared_distance(self._template.cost)

    @cached
    def _pixels(self) -> Pixels:
        return Pixels.of(self.source)

    def _transform(self, g: Array, walls: Walls | None = None) -> Transform:
        return Transform(self._template, self.like, g, self.epsilon, walls)

    @property
    def _entropy_constant(self) -> float:
        """What the mass terms of ε KL(P | a⊗b) add to the dual."""
        mass = total(self.like)
        return self.epsilon * mass * (mass - 1)

    def _exact_dual(self, cells: Diagram) -> tuple[float, float]:
        """The dual value, and the mass error of the cells."""
        b = to_host(self.like).astype(np.float64)
        errors = b / b.sum() - cells.masses
        dual = cells.costs.sum() + (cells.g - cells.g @ b / b.sum()) @ errors
        return float(b.sum() * dual), float(np.abs(errors).sum())

    def evaluate(self, result: Result) -> Solution:
        return self._from_cells(result) if self._has_exact_cells else self._from_samples(result)

    def _from_cells(self, result: Result) -> Solution:
        b, cells = self.like, result.extras.get("diagram")
        if cells is None:
            cells = diagram(self._pixels, *map(to_host, (self._template.y, b, _given_potential(result))))
        value, residual = self._exact_dual(cells)
        g = from_host(cells.g - cells.g @ to_host(b) / total(b), b)
        return self._solution(value, g, from_host(cells.masses, b), residual)._replace(_diagram=cells)

    def _from_samples(self, result: Result) -> Solution:
        b, mass, g = self.like, total(self.like), _given_potential(result)
        found = result.extras.get("estimate")
        if found is None:
            found = estimated(self._transform(g), self.source, _FRESH_DRAWS, np.random.default_rng(0))
        value = mass * found.mean + total(g * b) + self._entropy_constant
        residual = total(abs(found.shares - b / mass))
        solution = self._solution(value, g, found.shares, residual, result.extras.get("walls"))
        return solution._replace(standard_error=mass * found.error, _draws=found.draws, _mean_cost=found.cost)

    def _solution(
        self, value: float, g: Array, shares: Array, residual: float, walls: Walls | None = None
    ) -> CellSolution:
        b, mass = self.like, total(self.like)
        g = g + ((value - self._entropy_constant) / 2 - total(g * b)) / mass  # the balanced gauge
        potentials = SourcePotential(self._transform(g, walls)), g
        solution = CellSolution(self, full((), value, b), None, potentials, residual)
        return solution._replace(measure=self.target, masses=mass * shares)

    def certify(self, solution: Any) -> Certificate:
        return self._sampled_bounds(solution) if solution._diagram is None else self._exact_bounds(solution)

    def _exact_bounds(self, solution: Any) -> Certificate:
        cells, mass, b = solution._diagram, total(self.like), to_host(self.like)
        lower = self._exact_dual(cells)[0] - mass * cells.blur()
        rounding = 64 * 2.0**-52 * float(b @ cells.dearest()) + 4 * solution._rounding * abs(lower)
        return Certificate(lower - rounding, mass * cells.upper(b) + rounding)

    def _sampled_bounds(self, solution: Any) -> Certificate:
        """The dual is concave, so it can rise by no more than its slope times the distance to the best g."""
        xp, f = namespace(self.like), solution._transform
        geometry, ranges = f.geometry(self.source.sample(_SURVEY)), []
        for rows in geometry.strips():
            reduced = geometry.block(rows, ALL) - f.g
            low, high = (xp.where(self.like > 0, reduced, end) for end in (math.inf, -math.inf))
            ranges.append(xp.max(xp.max(high, axis=1) - xp.min(low, axis=1)))
        slope = solution.residual + math.sqrt(len(self.target) / solution._draws)
        value, rise = float(solution.value), total(self.like) * slope * float(xp.max(xp.stack(ranges)))
        noise = STANDARD_ERRORS * solution.standard_error + 16 * solution._rounding * abs(value)
        return Certificate(value - noise, value + noise + rise)

    def differentiate(self, solution: Any) -> Solution:
        if isinstance(self.source, Density) and tracked_arrays(self.source):
            return self._guarded(solution)
        g, y, b = solution.potentials[1], self._template.y, self.like
        if solution._diagram is not None:
            steps = y - from_host(solution._diagram.centroids, y)
            lagrangian = dot(solution.masses, dot(steps, steps))
        else:
            draws = self.source.sample(min(solution._draws, _MOST_GRADIENT_DRAWS))
            f = solution._transform._replace(template=self._template, b=detach(b))
            if self.epsilon:
                values = f.values(draws)
            else:
                with constant_work(Place.of(b)):
                    chosen = detach(f).choices(detach(draws))
                values = f.geometry(draws).entries(arange(draws.shape[0], b), chosen)
            lagrangian = total(b) * namespace(b).mean(values)
        value = with_gradient_of(solution.value, lagrangian + dot(g, b))
        return self._guarded(solution, value=value)

    def _transport_cost(self, solution: Any) -> Array:
        if not self.epsilon:
            return solution.value
        cost = full((), total(self.like) * solution._mean_cost, self.like)
        return self._guarded(solution._replace(value=cost)).value

    def _map(self, solution: Any, points: Any) -> Array:
        return solution._images(points)

    def _interpolate(self, solution: Any, t: float) -> Sampler:
        if abs(total(self.like) - 1) > 1e-5:
            raise InputError(
                "The interpolant is a Sampler, which has mass 1. Call normalized() on both measures."
            )
        return Sampler(partial(solution._transform.moved, self.source, t))

    def __repr__(self) -> str:
        epsilon = f", epsilon={self.epsilon:.4g}" if self.epsilon else ""
        return f"Balanced({self.source!r}, {self.target!r}, {self._template.cost!r}{epsilon})"


def _given_potential(result: Result) -> Array:
    if not result.potentials:
        raise InputError("A solver of a semi-discrete problem must return the target's potential, last.")
    return result.potentials[-1]
