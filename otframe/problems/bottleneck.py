"""Transport judged by its dearest pair."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from otframe.backends import Array, HostArray, Place, from_host, move, namespace, to_host
from otframe.backends.arrays import all_finite, precision, total
from otframe.backends.gradients import with_gradient_of
from otframe.errors import InputError
from otframe.geometry import Geometry
from otframe.plans import Plan
from otframe.problems.balanced import evened, marginal_error, require_equal_masses
from otframe.problems.base import Result, Solution
from otframe.problems.bounds import c_transform
from otframe.problems.pairwise import PairwiseProblem
from otframe.problems.report import Certificate
from otframe.problems.sides import NEGLIGIBLE


class Bottleneck(PairwiseProblem):
    """min over the couplings P of max {Cᵢⱼ : Pᵢⱼ > 0}. With the `Euclidean` cost, this is W∞.

    The potentials are the proof. f is 1 on a set of source atoms, and g is −1 on the target atoms that they
    reach for less than the value; those have too little mass. Both are zero if one atom alone forces the value.

    Args:
        source: A measure. A bare 2-D array is a uniform cloud; a 1-D one is a histogram if the cost is a matrix.
        target: Likewise, of the same mass.
        cost: A `Cost`, a function or a matrix; ‖x − y‖² by default.
        geometry: The costs given outright, in place of `cost`.
    """

    def __init__(
        self, source: Any, target: Any, cost: Any = None, *, geometry: Geometry | None = None
    ) -> None:
        self._declare(source, target, cost, geometry, 0)
        try:
            require_equal_masses(self.source.weights, self.target.weights)
        except InputError as error:
            raise InputError(str(error).replace("Balanced needs", "Bottleneck needs")) from None

    @property
    def marginals(self) -> tuple[Array, Array]:
        """The weights (a, b) in float64, with any rounding difference between their masses shared out."""
        return evened(*move((self.source.weights, self.target.weights), Place.of(self.like).widened()))

    def _tie(self, rounding: float) -> float:
        """How far apart, relatively, two sums of weights may be and still count as equal."""
        mismatch = abs(1 - total(self.source.weights) / total(self.target.weights))
        return max(1e-12, 2 * rounding) + 4 * mismatch

    def evaluate(self, result: Result) -> Solution:
        plan, place = move(result.plan, Place.of(self.like)), Place.of(self.like)
        residual = marginal_error(plan, *move(self.marginals, place))
        residual = max(residual - 2 * self._tie(precision(self.like)), 0.0)
        return Solution(self, self._dearest(plan), plan, move(result.potentials, place), residual)

    def _dearest(self, plan: Plan) -> Array:
        rows, columns, _ = plan._entries()
        if not rows.shape[0]:
            return from_host(0.0, self.like)
        return namespace(self.like).max(self.geometry.entries(rows, columns))

    def certify(self, solution: Solution) -> Certificate:
        (a, b), tie = self.marginals, self._tie(solution._rounding)
        lower = nearest_bound(self.geometry, a, b)
        if solution.potentials is not None and all_finite(solution.potentials[0]):
            lower = max(lower, hall_bound(self.geometry, a, b, to_host(solution.potentials[0]) > 0, tie))
        is_coupling = marginal_error(solution.plan, a, b) <= 8 * tie
        upper = float(self._dearest(solution.plan)) if is_coupling else math.inf
        return Certificate(
            lower - 4 * solution._rounding * abs(lower), upper + 4 * solution._rounding * abs(upper)
        )

    def differentiate(self, solution: Solution) -> Solution:
        # The value is locally constant in the weights, so their gradient is zero, and not missing.
        surrogate = self._dearest(solution.plan) + 0 * (self.source.weights[0] + self.target.weights[0])
        return self._guarded(solution, value=with_gradient_of(solution.value, surrogate))


def nearest_bound(geometry: Geometry, a: Array, b: Array) -> float:
    """Every atom with mass pays at least for its nearest partner."""
    xp = namespace(a)
    return max(
        float(xp.max(xp.where(own > 0, c_transform(costs, xp.zeros_like(other), other, 0.0), -math.inf)))
        for costs, own, other in ((geometry, a, b), (geometry.T, b, a))
    )


def cheapest_from(geometry: Geometry, chosen: HostArray) -> HostArray:
    """For each column, its least cost with one of the `chosen` rows."""
    return to_host(geometry.T.best(from_host(np.where(chosen, 0.0, -np.inf), geometry.like), 1)[0][:, 0])


def hall_bound(geometry: Geometry, a: Array, b: Array, chosen: HostArray, tie: float) -> float:
    """The least cost within which the `chosen` rows find room for their mass (Hall's condition)."""
    mass = float(to_host(a)[chosen].sum()) * (1 - tie) - NEGLIGIBLE * total(a)
    if mass <= 0:
        return -math.inf
    costs = cheapest_from(geometry, chosen)
    order = np.argsort(costs)
    room = np.cumsum(to_host(b)[order])
    return float(costs[order[np.searchsorted(room, min(mass, room[-1]))]])
