"""Balanced transport with a regulariser other than KL."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from typing import Any

from otframe.backends import Array, Place, move, namespace
from otframe.backends.arrays import all_finite, clip, divide, dot, masked_product, total
from otframe.backends.gradients import constant_work, detach, tracked_arrays, with_gradient_of
from otframe.divergences import KL, TV, Divergence
from otframe.divergences.base import probes
from otframe.divergences.duals import Dual
from otframe.errors import InputError
from otframe.geometry import Geometry
from otframe.geometry.base import ALL
from otframe.plans import Plan
from otframe.problems.balanced import (
    Balanced,
    Declaration,
    evened,
    in_gauge,
    marginal_error,
    require_equal_masses,
)
from otframe.problems.base import Result, Solution
from otframe.problems.bounds import c_transform, mass_tolerance, shortfall_cost
from otframe.problems.epsilon import Relative
from otframe.problems.pairwise import PairwiseProblem
from otframe.problems.precise import within_marginals
from otframe.problems.repair import rerouted
from otframe.problems.report import Certificate


def _has_other_regulariser(given: Declaration) -> bool:
    return isinstance(given.regularizer, Divergence) and not isinstance(given.regularizer, KL)


@Balanced._variant
class RegularisedBalanced(PairwiseProblem):
    """min ⟨C, P⟩ + ε D(P | a⊗b) over couplings. The plan is a⊗b · (φ′)⁻¹((f + g − C) / ε), where that is positive."""

    @staticmethod
    def _covers(given: Declaration) -> bool:
        return _has_other_regulariser(given) and not given.is_exact

    def __init__(
        self,
        source: Any,
        target: Any,
        cost: Any = None,
        *,
        geometry: Geometry | None = None,
        epsilon: float | Relative,
        regularizer: Divergence,
    ) -> None:
        if isinstance(regularizer, TV):
            raise InputError(
                "A regularizer must be smooth and strictly convex, and TV is neither. Try ChiSquare."
            )
        self._declare(source, target, cost, geometry, epsilon)
        self.regularizer = regularizer
        require_equal_masses(self.source.weights, self.target.weights)

    @property
    def marginals(self) -> tuple[Array, Array]:
        """The weights (a, b) in float64, with any rounding difference between their masses shared out."""
        return evened(
            *move(detach((self.source.weights, self.target.weights)), Place.of(self.like).widened())
        )

    def _gains(self, dual: Dual, geometry: Geometry, f: Array, g: Array, b: Array) -> Array:
        """For each row, what a unit of its weight adds to the dual objective."""
        xp, strips = namespace(f), slacks(geometry, dual, f, g, self.epsilon)
        sums = [xp.sum(masked_product(b, dual.value(slack)), axis=1) for _, slack in strips]
        return f + self.epsilon * xp.concat(sums)

    def _dual_value(self, dual: Dual, f: Array, g: Array) -> Array:
        a, b = self.marginals
        gains = self._gains(dual, self.geometry._widened(), f, g, b)
        return namespace(f).sum(masked_product(a, gains)) + dot(b, g)

    def evaluate(self, result: Result) -> Solution:
        (a, b), place = self.marginals, Place.of(self.like)
        if not isinstance(result.plan, Plan) or result.potentials is None:
            raise InputError(f"A solver of {type(self).__name__} returns a Plan and potentials.")
        f, g = move(result.potentials, place.widened())
        f, g = in_gauge(f, g, a, b)
        # The dual's error is of second order in the residual.
        value = self._dual_value(result.extras.get("dual") or self.regularizer._dual(a), f, g)
        plan = move(result.plan, place)
        return Solution(self, place.receive(value), plan, move((f, g), place), marginal_error(plan, a, b))

    def certify(self, solution: Solution) -> Certificate:
        (a, b), (f, g) = self.marginals, solution.potentials
        dual, xp = self.regularizer._dual(a), namespace(a)
        # No pair may hold more than its row's mass, which the rounding of f could make it do many times over.
        f = xp.minimum(f, c_transform(self.geometry, g + self.epsilon * fullest_slacks(dual, b), b, 0.0))
        lower = float(self._dual_value(dual, f, g))
        rounding = 4 * solution._rounding * (total(a * abs(f)) + total(b * abs(g)) + abs(lower))
        rounding += self.epsilon * dual.error * total(a) * total(b)
        return Certificate(lower - rounding, self._primal_bound(solution, lower) + rounding)

    def _primal_bound(self, solution: Solution, lower: float) -> float:
        """Scale the plan down to fit, and send the rest as a product, or around the prohibitive pairs."""
        (a, b), plan, xp = self.marginals, solution.plan, namespace(self.like)
        if not all_finite(plan.marginals[0]):
            return math.inf
        plan, unsent, unmet = within_marginals(plan, a, b)
        unmet = divide(unmet, xp.sum(unmet))
        upper = float(
            self._objective((rows, block + unsent[rows, None] * unmet) for rows, block in plan._strips())
        )
        if upper - lower <= 1e3 * abs(lower) * total(unsent) / total(a):
            return upper
        repaired = rerouted(self.geometry, a, b, plan, mass_tolerance(solution._rounding) * total(a))
        if repaired is None:
            return upper
        charge = shortfall_cost(solution.potentials, (a, b), repaired.marginals)
        return min(upper, float(self._objective(repaired._strips())) + charge)

    def _objective(self, strips: Iterable[tuple[slice, Array]]) -> Array:
        (a, b), xp = self.marginals, namespace(self.like)
        value, negligible = 0.0, 2.0**-50 * total(a) * total(b)
        for rows, block in strips:
            product = a[rows, None] * b
            # Between light atoms, either mass may underflow, and the regulariser be infinite for that alone.
            masses = xp.where(((block == 0) | (product == 0)) & (product <= negligible), product, block)
            value = value + xp.sum(masked_product(block, self.geometry.block(rows, ALL)))
            value = value + self.epsilon * self.regularizer._total(masses, product)
        return value

    def differentiate(self, solution: Solution) -> Solution:
        plan, place, weights = solution.plan, Place.of(self.like), (self.source.weights, self.target.weights)
        tuned = tracked_arrays(self.regularizer, self._probes())
        surrogate = self._objective(plan._strips()) if tuned else plan._cost(self.geometry)
        if tracked_arrays(weights):
            with constant_work(place):
                (a, b), geometry = self.marginals, self.geometry._widened()
                dual, (f, g) = self.regularizer._dual(a), move(solution.potentials, place.widened())
                slopes = in_gauge(
                    self._gains(dual, geometry, f, g, b), self._gains(dual, geometry.T, g, f, a), a, b
                )
            surrogate = surrogate + sum(map(dot, move(slopes, place), weights))
        return self._guarded(solution, value=with_gradient_of(solution.value, surrogate))

    def _probes(self) -> tuple[Array, ...]:
        return probes([self.regularizer], self.like)

    def __repr__(self) -> str:
        return self._described(f"regularizer={self.regularizer!r}").replace(type(self).__name__, "Balanced")


def slacks(
    geometry: Geometry, dual: Dual, f: Array, g: Array, epsilon: float
) -> Iterator[tuple[slice, Array]]:
    """(C − f − g) / ε, strip by strip. Rounding, or an empty atom, may not take it below the dual's floor."""
    for rows in geometry.strips():
        yield rows, clip((geometry.block(rows, ALL) - g - f[rows, None]) / epsilon, dual.least)


def fullest_slacks(dual: Dual, b: Array) -> Array:
    """For each column, the slack at which it alone would take a row's whole mass."""
    return clip(dual.potential(1 / clip(b, 1e-30)), dual.least)
