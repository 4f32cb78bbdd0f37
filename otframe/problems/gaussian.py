"""Transport between two Gaussians."""

from __future__ import annotations

import math
from typing import Any

from otframe.backends import Array, Immutable, Place, move, namespace
from otframe.backends.arrays import dot, largest, precision, total
from otframe.backends.gradients import detach, tracked_arrays, with_gradient_of, without_gradient
from otframe.backends.inputs import as_number, common_place
from otframe.costs import Power
from otframe.costs.base import is_builtin
from otframe.divergences import KL, Divergence
from otframe.errors import InputError
from otframe.measures.bures import bures_map, constant_sqrt, identity, is_regular, symmetric, trace
from otframe.measures.gaussian import Gaussian
from otframe.plans.gaussian import GaussianPlan, optimal_plan
from otframe.problems.balanced import Balanced, Declaration
from otframe.problems.base import Problem, Result, Solution
from otframe.problems.epsilon import Relative
from otframe.problems.pairwise import as_new_points
from otframe.problems.report import Certificate


class Quadratic(Immutable):
    """A potential between Gaussians: a function of `(k, d)` points."""

    def __init__(self, centre: Array, matrix: Array, vector: Array, constant: Array) -> None:
        self._centre, self._matrix, self._vector, self._constant = centre, matrix, vector, constant

    def __call__(self, points: Any) -> Array:
        z = offsets_from(self._centre, points)
        return dot(z @ self._matrix + self._vector, z) + self._constant

    def __repr__(self) -> str:
        return f"Quadratic({self._centre.shape[0]}-D)"


@Balanced._variant
class GaussianBalanced(Problem):
    """`Balanced` between N(m, A) and N(n, B), for ‖x − y‖² and KL. With ε = 0, ‖m − n‖² + Bures(A, B)².

    A solver returns a `GaussianPlan`, and `slopes`: the F and G for which the centred potentials are
    xᵀ(I − F)x and yᵀ(I − G)y.
    """

    @staticmethod
    def _covers(given: Declaration) -> bool:
        return isinstance(given.source, Gaussian) and isinstance(given.target, Gaussian)

    def __init__(
        self,
        source: Gaussian,
        target: Gaussian,
        cost: Any = None,
        *,
        geometry: Any = None,
        epsilon: float | Relative = 0,
        regularizer: Divergence = KL(),
    ) -> None:
        require_comparable(source, target, cost if geometry is None else geometry)
        if type(regularizer) is not KL:
            raise InputError(f"Between Gaussians the regularizer must be KL, not {regularizer!r}.")
        self.source, self.target = move((source, target), common_place([source.mean, target.mean]))
        if isinstance(epsilon, Relative):
            epsilon = epsilon.ratio * (self._cost_deviation() or 1.0)
        self.epsilon = as_number(epsilon, "epsilon") * regularizer.weight

    @property
    def like(self) -> Array:
        return self.source.mean

    @property
    def _shift(self) -> Array:
        return self.source.mean - self.target.mean

    def _cost_deviation(self) -> float:
        """The standard deviation of ‖x − y‖² for independent x and y."""
        shift, spread = detach((self._shift, self.source.cov + self.target.cov))
        unit = largest(spread)  # in which the squares stay in range
        if not unit:
            return 0.0
        spread = spread / unit
        along = max(float(shift @ spread @ shift), 0.0)
        return math.hypot(
            unit * math.sqrt(2 * total(spread * spread)), 2 * math.sqrt(unit) * math.sqrt(along)
        )

    def evaluate(self, result: Result) -> Solution:
        plan, place = result.plan, Place.of(self.like)
        if not isinstance(plan, GaussianPlan):
            raise InputError(f"A solver between Gaussians returns a GaussianPlan, not {plan!r}.")
        value = place.receive(self._objective(plan))
        F, G = result.extras["slopes"]
        return Solution(self, value, plan, self._potentials(F, G, value), 0.0)._replace(_slopes=(F, G))

    def _objective(self, plan: GaussianPlan) -> Array:
        """Of the coupling whose correlations are the plan's, cut off at 1."""
        xp, wide = namespace(self.like), Place.of(self.like).widened()
        left, values, right = xp.linalg.svd(wide.receive(plan._correlation))
        first, second = constant_sqrt(self.source.cov) @ left, constant_sqrt(self.target.cov) @ right.T
        if self.epsilon:
            values = xp.clip(values, max=1 - precision(values))
            information = -xp.sum(xp.log1p(-(values**2))) / 2
        else:
            values, information = xp.where(values > 1 - 64 * precision(self.like), 1.0, values), 0.0
        shift = wide.receive(self._shift)
        spread = xp.sum((first - second) ** 2 + 2 * (1 - values) * first * second)
        return dot(shift, shift) + spread + self.epsilon * information

    def _potentials(self, F: Array, G: Array, value: Array) -> tuple[Quadratic, ...]:
        """In the gauge where each has half the value as its mean."""
        sides = (
            (self.source, identity(F) - F, 2 * self._shift),
            (self.target, identity(G) - G, -2 * self._shift),
        )
        return tuple(
            Quadratic(measure.mean, matrix, vector, value / 2 - trace(matrix @ measure.cov))
            for measure, matrix, vector in sides
        )

    def certify(self, solution: Any) -> Certificate:
        """The lower bound is the dual value of the target's potential and its c-transform."""
        xp, epsilon = namespace(self.like), self.epsilon
        A, B = self.source.cov, self.target.cov
        first, second = constant_sqrt(A), constant_sqrt(B)
        size = float(trace(A) + trace(B) + dot(self._shift, self._shift))
        values, vectors = xp.linalg.eigh(symmetric(second @ solution._slopes[1] @ second))
        # Any positive curvature gives a bound, and where a covariance is singular the best one is not attained.
        values = abs(values) + solution._rounding * (largest(values) or size) + 1e-300
        coupled = vectors.T @ second @ first / xp.sqrt(values + epsilon / 2)[:, None]
        lower = size - total(values) - total(coupled**2)
        if epsilon:
            lower += epsilon / 2 * total(xp.log1p(2 * values / epsilon))
        rounding = 16 * A.shape[0] * 2.0**-52 * size
        return Certificate(lower - rounding, float(self._objective(solution.plan)) + rounding)

    def differentiate(self, solution: Any) -> Solution:
        xp, A, B = namespace(self.like), self.source.cov, self.target.cov
        f, g = detach(solution.potentials)
        envelope = dot(self._shift, self._shift) + xp.sum(f._matrix * A + g._matrix * B)
        value = with_gradient_of(solution.value, envelope)
        message = "A map or a potential from a singular covariance has no gradient. Add a small ridge to it."
        F, G = (
            bures_map(own, other, self.epsilon)
            if is_regular(own)
            else without_gradient(slope, tracked_arrays(A, B), message)
            for own, other, slope in zip((A, B), (B, A), solution._slopes, strict=True)
        )
        plan, potentials = optimal_plan(self.source, self.target, self.epsilon), self._potentials(F, G, value)
        return solution._replace(value=value, plan=plan, potentials=potentials, _slopes=(F, G))

    def _transport_cost(self, solution: Solution) -> Array:
        if not self.epsilon:
            return solution.value
        spread = trace(self.source.cov + self.target.cov - 2 * solution.plan.cross_covariance)
        return dot(self._shift, self._shift) + spread

    def _map(self, solution: Any, points: Any) -> Array:
        """The Monge map if ε = 0, and otherwise the mean of y given x."""
        if points is None:
            raise InputError("A Gaussian has no atoms to map. Pass points, as in map(source.sample(100)).")
        F = solution._slopes[0]
        if not self.epsilon:
            T, A, B = detach((F, self.source.cov, self.target.cov))
            if not is_regular(A) and largest(T @ A @ T - B) > 10 * math.sqrt(precision(T)) * largest(B):
                raise InputError(
                    "There is no optimal map: the source's covariance is singular, and mass must split to fill "
                    "the target. Use plan.sample(k) or interpolate(t), or add a small ridge to the covariance."
                )
        return self.target.mean + offsets_from(self.source.mean, points) @ F

    def _interpolate(self, solution: Solution, t: float) -> Gaussian:
        return solution.plan._between(t)

    def __repr__(self) -> str:
        epsilon = f", epsilon={self.epsilon:.4g}" if self.epsilon else ""
        return f"Balanced({self.source!r}, {self.target!r}{epsilon})"


def offsets_from(mean: Array, points: Any) -> Array:
    return as_new_points(points, mean[None, :]) - mean


def require_comparable(source: Gaussian, target: Gaussian, cost: Any) -> None:
    if source.mean.shape != target.mean.shape:
        raise InputError(f"source is a {source!r} and target a {target!r}. They need one dimension.")
    if cost is not None and not (isinstance(cost, Power) and is_builtin(cost) and cost.p == cost.norm == 2):
        raise InputError(
            f"Between Gaussians the cost must be SqEuclidean(), which has a closed form, not {cost!r}. "
            "For another, transport samples: Measure(gaussian.sample(k))."
        )
