"""Barycenters whose atoms are given, and whose masses are sought."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from otframe.backends import Array, Place, move, namespace, to_host
from otframe.backends.arrays import dot, exp, full, log, logsumexp, total
from otframe.backends.inputs import as_number
from otframe.costs import Power
from otframe.costs.base import is_builtin
from otframe.errors import InputError
from otframe.geometry import CostMatrix, Geometry
from otframe.geometry.base import ALL
from otframe.geometry.joint import inner_product
from otframe.geometry.moments import cost_deviation
from otframe.measures.measure import Measure, as_points, atoms
from otframe.plans import GibbsPlan, Plan
from otframe.plans.joint import negentropy
from otframe.problems.balanced import marginal_error
from otframe.problems.barycenter.base import Barycenter, Request, shares_its_points
from otframe.problems.base import Result, Solution
from otframe.problems.bounds import c_transform, primal_bound
from otframe.problems.epsilon import Relative
from otframe.problems.pairwise import declare_pair
from otframe.problems.report import Certificate
from otframe.problems.several import as_measures, finite, fixed_cost, require_one_mass

_MOST_EIGENVALUES = 2_000


class FixedBarycenter(Barycenter):
    """A solver returns the plans, the inputs' potentials, `weights=`, and if debiased `self_plan=`.

    An entropic plan is a `GibbsPlan` with a = 1, so that Pᵢⱼ = bⱼ exp((fᵢ + gⱼ − Cᵢⱼ) / ε).

    Attributes:
        support: The barycenter's atoms, as a measure with equal masses.
    """

    _self_geometry: Geometry | None = None

    def _declare(self, request: Request, shares: Array | None) -> None:
        costs = _one_cost_each(request.cost, len(request.measures))
        matrices = [cost for cost in costs if isinstance(cost, Geometry)]
        measures = as_measures(request.measures, histograms=bool(matrices))
        support = _as_support(request.support, measures, matrices)
        self._hold(measures, shares, *matrices, *[support] * (request.support is not None), cost=costs)
        place = Place.of(self.like)
        self.support = move(support, place)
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

    def _check(self, request: Request) -> None:
        require_one_mass(self.measures, "Barycenter", ", or pass penalty=")

    def _between(self, measure: Measure, cost: Any, name: str) -> Geometry:
        try:
            return move(declare_pair(self.support, measure, cost, None)[2], Place.of(self.like))
        except InputError as error:
            raise InputError(f"From the support to {name}: {error}") from None

    def _resolved(self, epsilon: float | Relative) -> float:
        if not isinstance(epsilon, Relative):
            return as_number(epsilon, "epsilon")
        parts = zip(to_host(self._shares).tolist(), self._geometries, self._inputs, strict=True)
        deviation = sum(
            share * cost_deviation(C, self.support.weights, own.weights) for share, C, own in parts
        )
        return epsilon.ratio * (deviation or 1.0)

    def _geometries_at(self, solution: Any) -> Sequence[Geometry]:
        return self._geometries

    def evaluate(self, result: Result) -> Solution:
        a, own = result.extras["weights"], result.extras.get("self_plan")
        parts = list(zip(result.plan, self._geometries, self._marginals, strict=True))
        terms = [self._term(plan, geometry, a, b) for plan, geometry, b in parts]
        errors = [marginal_error(plan, a, b) for plan, _, b in parts]
        if own is not None:
            terms = [term - self._term(own, own.geometry, a, a) / 2 for term in terms]
            errors.append(self._self_error(own, a))
        measure = self.support._replace(weights=a)
        return self._solution(measure, terms, result.plan, result.potentials, float(np.max(errors)), own)

    def _self_error(self, own: GibbsPlan, a: Array) -> float:
        epsilon, wide, geometry = self.epsilon, Place.of(a).widened(), own.geometry._widened()

        def smooth(logs: Array) -> Array:
            return geometry.softmin(epsilon * logs, epsilon) / -epsilon

        log_d = wide.receive(own._exponents()[0]) / epsilon
        return float(self_mismatch(smooth, log_d, smooth(log_d), wide.receive(a))) / total(a)

    def _term(self, plan: Plan, geometry: Geometry, a: Array, b: Array) -> Array:
        if not isinstance(plan, GibbsPlan):
            return plan._cost(geometry) + (self.epsilon and self.epsilon * negentropy(plan._entries()[2]))
        # The dual's error is of second order in the residual, where the primal's is of first.
        (f, g), excess = plan._exponents(), total(plan.marginals[0]) - total(b)
        return inner_product(a, f) + inner_product(b, g) - self.epsilon * excess

    def certify(self, solution: Any) -> Certificate:
        xp, epsilon, marginals = namespace(self.like), self.epsilon, self._marginals
        mass = total(marginals[0])
        a = solution.measure.weights * (mass / (total(solution.measure.weights) or math.nan))
        lower = upper = magnitude = prices = 0.0
        for share, geometry, b, plan, g in zip(
            to_host(self._shares).tolist(),
            self._geometries,
            marginals,
            self._among(solution.plan),
            map(finite, self._among(solution.potentials)),
            strict=True,
        ):
            f = c_transform(geometry, g, b, epsilon)
            own = float(dot(g, b) + epsilon * negentropy(b))
            bound = primal_bound(
                geometry, a, b, plan, epsilon, solution._rounding, own + float(inner_product(a, f))
            )
            prices, lower = prices + share * f, lower + share * own
            upper += share * (bound + entropy_terms(a, b, epsilon))
            magnitude += share * float(dot(abs(g), b) + dot(abs(finite(f)), a))
        if self.debiased:
            lower, upper = self._debiased_bounds(solution._extra, a, prices, lower, upper)
        elif epsilon:
            lower += epsilon * mass * (math.log(mass) - float(logsumexp(prices / -epsilon)))
        else:
            lower += mass * float(xp.min(prices))
        rounding = 4 * solution._rounding * (magnitude + 2 * epsilon * (mass + abs(float(negentropy(a)))))
        return Certificate(lower - rounding, upper + rounding)

    def _debiased_bounds(
        self, own: GibbsPlan, a: Array, prices: Array, lower: float, upper: float
    ) -> tuple[float, float]:
        """Minus half the self term is ε min over d of ½ (dᵀKd − mass) − ⟨a, log d⟩, convex if K is positive."""
        xp, h, epsilon, mass = namespace(a), own._exponents()[0], self.epsilon, total(a)
        smoothed = own.geometry.softmin(h, epsilon)
        excess = epsilon * (total(xp.exp((h - smoothed) / epsilon)) - mass) / 2
        lower += mass * float(xp.min(prices - smoothed)) - excess
        upper += excess - float(inner_product(a, h))
        return lower if _has_positive_kernel(own.geometry, epsilon) else -math.inf, upper

    def _envelope(self, solution: Any) -> Array:
        lagrangian = super()._envelope(solution)
        if self._self_geometry is None:
            return lagrangian
        return lagrangian - fixed_cost(solution._extra, self._self_geometry) / 2

    def __repr__(self) -> str:
        return self._described(f"on {len(self.support)} fixed atoms")


def self_mismatch(smooth: Callable[[Array], Array], log_d: Array, log_kd: Array, a: Array) -> Array:
    """The L1 size of a − d · Kd after one passage through the self plan; `smooth` is log K exp.

    Detail finer than the kernel is left out. The objective barely sees it, and it never stops sharpening.
    """
    xp = namespace(a)
    return xp.sum(abs(exp(log_d + smooth(log(a) - log_kd)) - exp(log_d + log_kd)))


def entropy_terms(a: Array, b: Array, epsilon: float) -> float:
    """ε (Σ P log P − KL(P | a⊗b)), which is the same for every coupling P of a and b."""
    mass = total(a)
    return epsilon and epsilon * (float(negentropy(a) + negentropy(b)) - mass * (mass - 1))


def _has_positive_kernel(geometry: Geometry, epsilon: float) -> bool:
    cost = getattr(geometry, "cost", None)
    if isinstance(cost, Power) and is_builtin(cost) and cost.p <= cost.norm <= 2:
        return True
    if geometry.shape[0] > _MOST_EIGENVALUES:
        return False
    costs = to_host(geometry.block(ALL, ALL))
    values = np.linalg.eigvalsh(np.exp((costs.min() - costs) / epsilon))
    return bool(values[0] >= -1e-12 * values[-1])


def _one_cost_each(cost: Any, count: int) -> list[Any]:
    """Functions and geometries; a cost that is shared stays one object."""

    def checked(own: Any) -> Any:
        return own if own is None or callable(own) or isinstance(own, Geometry | str) else CostMatrix(own)

    first: Any = cost[0] if isinstance(cost, list | tuple) and cost else None
    is_list = (
        callable(first)
        or isinstance(first, Geometry)
        or (getattr(first, "ndim", None) or np.ndim(first)) == 2
    )
    if not is_list:
        return [checked(cost)] * count
    if len(cost) != count:
        raise InputError(f"There are {len(cost)} costs for {count} measures. Give one, or one for each.")
    return [checked(own) for own in cost]


def _as_support(support: Any, measures: Sequence[Measure], matrices: Sequence[Geometry]) -> Measure:
    like = measures[0].weights
    if (
        support is None
        and shares_its_points(measures)
        and all(C.shape[0] == len(measures[0]) for C in matrices)
    ):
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
