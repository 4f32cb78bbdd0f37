"""Barycenters whose atoms are given, and whose masses are sought."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from otframe.backends import Array, Place, move, namespace, to_host
from otframe.backends.arrays import dot, finite, full, inner_product, logsumexp, total
from otframe.errors import InputError
from otframe.geometry import CostMatrix, Geometry
from otframe.geometry.moments import cost_deviation
from otframe.measures.measure import Measure, as_points, atoms
from otframe.plans import GibbsPlan, Plan
from otframe.plans.joint import negentropy
from otframe.problems.barycenter.base import Barycenter, Request, entropy_terms, shares_its_points
from otframe.problems.barycenter.debiasing import least_with_self_term, require_symmetric, self_term_above
from otframe.problems.base import Result, Solution
from otframe.problems.bounds import c_transform, primal_bound
from otframe.problems.epsilon import Relative
from otframe.problems.pairwise import declare_pair
from otframe.problems.precise import entry_rounding
from otframe.problems.report import Certificate
from otframe.problems.several import as_measures, fixed_cost, largest_error, require_one_mass


class FixedBarycenter(Barycenter):
    """A solver returns the plans, the inputs' potentials, `weights=`, and if debiased `self_plan=`.

    An entropic plan is a `GibbsPlan` with a = 1, so that Pᵢⱼ = bⱼ exp((fᵢ + gⱼ − Cᵢⱼ) / ε).
    """

    _self_geometry: Geometry | None = None

    def _declare(self, request: Request, shares: Array | None) -> None:
        costs = _one_cost_each(request.cost, len(request.measures))
        matrices = [cost for cost in costs if isinstance(cost, Geometry)]
        measures = as_measures(request.measures, histograms=bool(matrices))
        support = _as_support(request.support, measures, matrices)
        given = [] if request.support is None else [support]
        self._hold(measures, shares, *matrices, *given, cost=costs)
        self.support = move(support, Place.of(self.like))
        self._geometries = tuple(
            self._between(self.measures[s], costs[s], f"measures[{s}]") for s in self._active
        )
        self.epsilon = self._resolved(request.epsilon)
        self._check(request)
        self.debiased = request.debiased and self.epsilon > 0  # at ε = 0 the self term vanishes
        if self.debiased:
            if any(cost is not costs[0] for cost in costs) or (matrices and len(set(matrices[0].shape)) > 1):
                raise InputError(
                    "debiased needs the costs from the support to itself. Give one cost function, or one square "
                    "matrix over bins that all the measures share."
                )
            self._self_geometry = self._between(self.support, costs[0], "itself")
            require_symmetric(self._self_geometry, self.epsilon)

    def _check(self, request: Request) -> None:
        require_one_mass(self.measures, "Barycenter", ", or pass penalty=")

    def _between(self, measure: Measure, cost: Any, name: str) -> Geometry:
        try:
            return move(declare_pair(self.support, measure, cost, None)[2], Place.of(self.like))
        except InputError as error:
            raise InputError(f"From the support to {name}: {error}") from None

    def _resolved(self, epsilon: float | Relative) -> float:
        if not isinstance(epsilon, Relative):
            return epsilon
        parts = zip(to_host(self._shares).tolist(), self._geometries, self._inputs, strict=True)
        a = self.support.weights
        deviation = sum(share * cost_deviation(geometry, a, own.weights) for share, geometry, own in parts)
        return epsilon.ratio * (deviation or 1.0)

    def _geometries_at(self, solution: Any) -> Sequence[Geometry]:
        return self._geometries

    def evaluate(self, result: Result) -> Solution:
        a, own = result.extras["weights"], result.extras.get("self_plan")
        parts = zip(result.plan, self._geometries, self._marginals, strict=True)
        terms = [self._term(plan, geometry, a, b) for plan, geometry, b in parts]
        if own is not None:
            half = self._term(own, own.geometry, a, a) / 2
            terms = [term - half for term in terms]
        measure = self.support._replace(weights=a)
        solution = self._solution(measure, terms, result.plan, result.potentials, self._residual(result))
        return solution._replace(_self_plan=own)

    def _residual(self, result: Result) -> float:
        """The largest marginal error of a plan. That of the symmetric self plan is counted on one side."""
        xp, a, own = namespace(self.like), result.extras["weights"], result.extras.get("self_plan")
        have = [xp.concat(plan.marginals) for plan in result.plan]
        want = [xp.concat([a, b]) for b in self._marginals]
        if own is not None:
            have, want = [*have, own.marginals[0]], [*want, a]
        return float(largest_error(have, want) / xp.sum(self._inputs[0].weights))

    def _term(self, plan: Plan, geometry: Geometry, a: Array, b: Array) -> Array:
        if not isinstance(plan, GibbsPlan):
            return plan._cost(geometry) + (self.epsilon and self.epsilon * negentropy(plan._entries()[2]))
        # The dual's error is of second order in the residual, where the primal's is of first.
        (f, g), excess = plan._exponents(), total(plan.marginals[0]) - total(b)
        return inner_product(a, f) + inner_product(b, g) - self.epsilon * excess

    def certify(self, solution: Any) -> Certificate:
        xp, epsilon, mass = namespace(self.like), self.epsilon, total(self._marginals[0])
        a = solution.measure.weights * (mass / (total(solution.measure.weights) or math.nan))
        lower = upper = magnitude = prices = 0.0
        potentials = map(finite, self._among(solution.potentials))
        for (share, geometry, b, plan), g in zip(self._pieces(solution), potentials, strict=True):
            f = c_transform(geometry, g, b, epsilon)
            gain = float(dot(g, b) + epsilon * negentropy(b))
            dual = gain + float(inner_product(a, f))
            primal = primal_bound(geometry, a, b, plan, epsilon, solution._rounding, dual, (f, g))
            prices, lower = prices + share * f, lower + share * gain
            size = float(dot(abs(g), b) + dot(abs(finite(f)), a))
            upper += share * (primal + entropy_terms(a, b, epsilon) + size * entry_rounding(plan))
            magnitude += share * size
        # What is left is the least that any barycenter would pay at these prices.
        if self.debiased:
            lower += least_with_self_term(solution._self_plan, prices, mass)
            upper += self_term_above(solution._self_plan, a)
        elif epsilon:
            lower += epsilon * mass * (math.log(mass) - float(logsumexp(prices / -epsilon)))
        else:
            lower += mass * float(xp.min(prices))
        rounding = 4 * solution._rounding * (magnitude + 2 * epsilon * (mass + abs(float(negentropy(a)))))
        return Certificate(lower - rounding, upper + rounding)

    def _envelope(self, solution: Any) -> Array:
        lagrangian = super()._envelope(solution)
        if self._self_geometry is None:
            return lagrangian
        return lagrangian - fixed_cost(solution._self_plan, self._self_geometry) / 2

    def __repr__(self) -> str:
        return self._described(f"on {len(self.support)} fixed atoms")


def _one_cost_each(cost: Any, count: int) -> list[Any]:
    """Functions and geometries; a cost that is shared stays one object."""

    def checked(own: Any) -> Any:
        return own if own is None or callable(own) or isinstance(own, Geometry | str) else CostMatrix(own)

    first: Any = cost[0] if isinstance(cost, list | tuple) and cost else None
    is_matrix = (getattr(first, "ndim", None) or np.ndim(first)) == 2
    if not (callable(first) or isinstance(first, Geometry) or is_matrix):
        return [checked(cost)] * count
    if len(cost) != count:
        raise InputError(f"There are {len(cost)} costs for {count} measures. Give one, or one for each.")
    return [checked(own) for own in cost]


def _as_support(support: Any, measures: Sequence[Measure], matrices: Sequence[Geometry]) -> Measure:
    like = measures[0].weights
    one_row_each = all(geometry.shape[0] == len(measures[0]) for geometry in matrices)
    if support is None and one_row_each and shares_its_points(measures):
        support = measures[0]
    if isinstance(support, Measure):
        return support._replace(weights=full(len(support), 1 / len(support), support.weights))
    if support is not None:
        return Measure(as_points(support, "support", like))
    if matrices:
        return atoms(None, full(matrices[0].shape[0], 1 / matrices[0].shape[0], like))
    if any(measure.points is None for measure in measures):
        raise InputError("The measures include a histogram, with no positions. Pass a cost matrix as cost=.")
    raise InputError(
        "The measures share no grid or bins, and their true barycenter is known only for the exact, balanced problem "
        "with the squared Euclidean cost. Pass fixed points as support=. With that cost and no penalty "
        "or debiasing, support= may also be a number of free atoms."
    )
