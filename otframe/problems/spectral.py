"""Transport that pays for the covariance of its displacements."""

from __future__ import annotations

from typing import Any

from otframe.backends import Array, from_host, namespace, to_host
from otframe.backends.arrays import dot, precision, take, total
from otframe.backends.gradients import with_gradient_of
from otframe.costs import Mahalanobis
from otframe.errors import InputError, require_fits
from otframe.gauges.norms import Gauge
from otframe.geometry import Geometry
from otframe.geometry.point_cloud import cloud
from otframe.plans import Plan
from otframe.problems.balanced import evened, marginal_error
from otframe.problems.base import Result, Solution
from otframe.problems.bounds import dual_bound
from otframe.problems.clouds import CloudsProblem
from otframe.problems.precise import widened, within_marginals
from otframe.problems.report import Certificate


class SpectralSolution(Solution):
    """Its potentials are those of the cost (x − y)ᵀA(x − y), with A the worst-case metric.

    Attributes:
        metric: That A, `(d, d)`: among those that the gauge allows, the one that makes transport dearest.
        covariance: Σ Pᵢⱼ (xᵢ − yⱼ)(xᵢ − yⱼ)ᵀ.
    """

    metric: Array
    covariance: Array


class Spectral(CloudsProblem):
    """min γ(Σ Pᵢⱼ (xᵢ − yⱼ)(xᵢ − yⱼ)ᵀ) over the couplings P of two measures of equal mass.

    Args:
        source: A measure of atoms, or a bare `(n, d)` cloud.
        target: Likewise.
        gauge: The norm γ, from `otframe.gauges`.
    """

    def __init__(self, source: Any, target: Any, *, gauge: Gauge) -> None:
        if not isinstance(gauge, Gauge):
            raise InputError(f"gauge must be one such as otframe.gauges.KyFan(1), not {gauge!r}.")
        self._declare(source, target)
        self._require_one_space("Spectral")
        d = self._points[0].shape[1]
        require_fits(f"The {d}×{d} covariances", 256.0 * d * d, "Project the points on fewer dimensions.")
        self.gauge = gauge

    def _noise(self) -> float:
        """The cost of moving, across the whole cloud, as much mass as float64 loses in a marginal."""
        xp, weights = namespace(self.like), (self.source.weights, self.target.weights)
        points = xp.concat(self._points)[xp.concat(weights) > 0]
        return (
            2.0**-52 * total(self.like) * total(widened(xp.max(points, axis=0) - xp.min(points, axis=0)) ** 2)
        )

    def _covariance(self, plan: Plan) -> Array:
        (x, y), (rows, columns, masses) = self._points, plan._entries()
        steps = take(x, rows) - take(y, columns)
        return (steps.T * masses) @ steps

    def _under(self, metric: Array) -> Geometry:
        return cloud(*self._points, Mahalanobis(metric))

    def evaluate(self, result: Result) -> Solution:
        a, b = evened(self.source.weights, self.target.weights)
        covariance = self._covariance(result.plan)
        solution = SpectralSolution(self, self.gauge(covariance), result.plan, result.potentials)
        solution = solution._replace(metric=result.extras["metric"], covariance=covariance)
        # A negative rounding gives the plan the benefit of the potentials' own.
        value, lower = float(solution.value), widened(self)._lower(widened(solution), -precision(a))
        gap = max(1 - lower / value, 0.0) if value > 2 * self._noise() else 0.0
        return solution._replace(residual=marginal_error(result.plan, a, b) + gap)

    def _lower(self, solution: Any, rounding: float) -> float:
        """The dual value, after the metric is put into the polar set, less its rounding error."""
        metric = self.gauge._allowed(to_host(solution.metric))
        a, b = evened(self.source.weights, self.target.weights)
        lower, magnitude = dual_bound(self._under(from_host(metric, a)), a, b, solution.potentials[1], 0)
        return max(lower - 8 * rounding * magnitude, 0.0)

    def certify(self, solution: Solution) -> Certificate:
        a, b = evened(self.source.weights, self.target.weights)
        plan, unsent, unmet = within_marginals(solution.plan, a, b)
        x, y = (points - self._points[0][0, :] for points in self._points)
        shares = unmet / (total(unmet) or 1.0)
        across = (unsent @ x)[:, None] * (shares @ y)
        added = (x.T * unsent) @ x + total(unsent) * (y.T * shares) @ y - across - across.T
        upper = float(self.gauge(self._covariance(plan) + added))
        return Certificate(self._lower(solution, solution._rounding), upper * (1 + 8 * solution._rounding))

    def differentiate(self, solution: Any) -> Solution:
        (f, g), xp = solution.potentials, namespace(solution.value)
        lagrangian = xp.sum(solution.metric * self._covariance(solution.plan))
        lagrangian = lagrangian + dot(f, self.source.weights) + dot(g, self.target.weights)
        return self._guarded(solution, value=with_gradient_of(solution.value, lagrangian))

    def __repr__(self) -> str:
        return f"Spectral({len(self.source)}×{len(self.target)}, gauge={self.gauge!r})"
