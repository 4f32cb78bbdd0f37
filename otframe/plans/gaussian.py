"""The Gaussian coupling of two Gaussians."""

from __future__ import annotations

from typing import Any

from otframe.backends import Array, Immutable, Place, namespace
from otframe.backends.arrays import divide
from otframe.backends.gradients import tracked_arrays, without_gradient
from otframe.measures.bures import bures_map, constant_sqrt, damped, denoised, is_regular, symmetric
from otframe.measures.gaussian import Gaussian, gaussian


class GaussianPlan(Immutable):
    """A joint Gaussian law of (x, y). It has no atoms, so it is no matrix.

    Attributes:
        marginals: The laws of x and of y.
        cross_covariance: Cov(x, y), of shape `(d, d)`.
    """

    def __init__(
        self, source: Gaussian, target: Gaussian, cross_covariance: Array, correlation: Array
    ) -> None:
        self.marginals, self.cross_covariance = (source, target), cross_covariance
        # R with Cov(x, y) = A^½ R B^½. The plan is a coupling exactly when ‖R‖ ≤ 1.
        self._correlation = correlation

    @property
    def T(self) -> GaussianPlan:
        """The plan from the target to the source."""
        source, target = self.marginals
        return GaussianPlan(target, source, self.cross_covariance.T, self._correlation.T)

    @property
    def joint(self) -> Gaussian:
        """The law of the stacked vector (x, y)."""
        (source, target), cross = self.marginals, self.cross_covariance
        xp = namespace(cross)
        cov = xp.concat([xp.concat([source.cov, cross], axis=1), xp.concat([cross.T, target.cov], axis=1)])
        return gaussian(xp.concat([source.mean, target.mean]), cov)

    def sample(self, k: int, seed: Any = 0) -> tuple[Array, Array]:
        """The source points and the target points of `k` independent draws."""
        points, dimension = self.joint.sample(k, seed), self.cross_covariance.shape[0]
        return points[:, :dimension], points[:, dimension:]

    def _between(self, t: float) -> Gaussian:
        """The law of (1 − t) x + t y."""
        source, target = self.marginals
        cross = 2 * t * (1 - t) * symmetric(self.cross_covariance)
        cov = (1 - t) ** 2 * source.cov + t**2 * target.cov + cross
        return gaussian((1 - t) * source.mean + t * target.mean, cov)

    def __repr__(self) -> str:
        return f"GaussianPlan({self.cross_covariance.shape[0]}-D)"


def optimal_plan(source: Gaussian, target: Gaussian, epsilon: float = 0.0) -> GaussianPlan:
    """The closed form. Its cross-covariance has a gradient if either covariance is regular."""
    A, B = source.cov, target.cov
    xp, place, tracked = namespace(A), Place.of(A), tracked_arrays(A, B)
    first, second = constant_sqrt(A), constant_sqrt(B)
    left, values, right = xp.linalg.svd(first @ second)
    values = denoised(values)
    correlation = (left * divide(values, damped(values, epsilon))) @ right
    plan = GaussianPlan(
        source, target, place.receive(first @ correlation @ second), place.receive(correlation)
    )
    if tracked and is_regular(A):
        return plan._replace(cross_covariance=A @ bures_map(A, B, epsilon))
    if tracked and is_regular(B):
        return plan._replace(cross_covariance=bures_map(B, A, epsilon) @ B)
    message = "Between two singular covariances only the value has a gradient. Add a small ridge to one."
    return without_gradient(plan, tracked, message, keep=(source, target))
