"""The barycenter of Gaussians, which is a Gaussian."""

from __future__ import annotations

import math
from typing import Any

from otframe.backends import Array, namespace
from otframe.backends.arrays import dot, precision
from otframe.errors import InputError
from otframe.measures.bures import bures_map, compose, constant_sqrt, identity, spectrum, squared_bures, trace
from otframe.measures.gaussian import Gaussian, gaussian
from otframe.problems.barycenter.base import Barycenter, Request, is_squared_distance
from otframe.problems.base import Result, Solution
from otframe.problems.report import Certificate

_RIDGES = (1e-14, 1e-12, 1e-10, 1e-8, 1e-6)


class GaussianBarycenter(Barycenter):
    """A solver returns the covariance, as `cov=`."""

    def _declare(self, request: Request, shares: Array | None) -> None:
        if not all(isinstance(measure, Gaussian) for measure in request.measures):
            raise InputError(
                "Either all the measures are Gaussians or none is. Use Gaussian.fit, or sample them."
            )
        extras = request.support is not None or request.penalty is not None or request.epsilon
        if extras or not is_squared_distance(request.cost):
            raise InputError(
                "A barycenter of Gaussians has the squared Euclidean cost, and no support, epsilon or penalty. "
                "For those, pass samples of the Gaussians, and fixed points as support=."
            )
        dimensions = [measure.mean.shape[0] for measure in request.measures]
        if len(set(dimensions)) > 1:
            raise InputError(f"The Gaussians must be of one dimension, not {dimensions}.")
        self._hold(request.measures, shares)

    @property
    def _means(self) -> Array:
        return namespace(self.like).stack([measure.mean for measure in self._inputs])

    @property
    def _covs(self) -> Array:
        return namespace(self.like).stack([measure.cov for measure in self._inputs])

    def _distances(self, measure: Gaussian) -> Array:
        offsets = self._means - measure.mean
        return dot(offsets, offsets) + squared_bures(self._covs, measure.cov)

    def evaluate(self, result: Result) -> Solution:
        measure = gaussian(self._shares @ self._means, result.extras["cov"])
        terms = namespace(self.like).unstack(self._distances(measure))
        return self._solution(measure, terms, None, None, None)

    def certify(self, solution: Any) -> Certificate:
        shares, offsets = self._shares, self._means - self._shares @ self._means
        size = float(dot(shares, trace(self._covs)))
        cov, methods = solution.measure.cov, (self._variance_by_maps, self._variance_by_roots)
        least = min(bound(cov, ridge * size) for bound in methods for ridge in _RIDGES) if size else 0.0
        lower = float(dot(shares, dot(offsets, offsets))) + max(size - least, 0.0)
        upper = float(dot(shares, self._distances(solution.measure)))
        rounding = 16 * solution._rounding * (size + upper)
        return Certificate(lower - rounding, upper + rounding)

    def _variance_by_maps(self, cov: Array, ridge: float) -> float:
        """A bound on the variance of Σ λₛ Xₛ under every coupling.

        For any positive definite Tₛ with mean T, it is at most Σ λₛ tr(T^½ Tₛ⁻¹ T^½ Σₛ), by Cauchy and Schwarz.
        The maps from the barycenter make that tight; the ridge keeps them invertible.
        """
        xp, covs, shift = namespace(cov), self._covs, ridge * identity(cov)
        values, vectors = spectrum(bures_map(cov + shift, covs + shift))
        if not float(xp.min(values)) > math.sqrt(precision(cov)) * float(xp.max(values)) / 10:
            return math.inf
        mean, axes = spectrum(xp.sum(self._shares[:, None, None] * compose(values, vectors), axis=0))
        turned = compose(xp.sqrt(mean), axes) @ vectors
        return float(dot(self._shares, xp.sum(xp.sum(turned * (covs @ turned), axis=-2) / values, axis=-1)))

    def _variance_by_roots(self, cov: Array, ridge: float) -> float:
        """The same, in a form that stays tight where the covariances are singular.

        With Rₛ = Σₛ^½ and any positive definite Wₛ, it is at most ‖Σ λₛ Rₛ Wₛ⁻¹ Rₛ‖ Σ λₛ tr Wₛ. The best Wₛ is
        (Rₛ Σ Rₛ)^½ at the barycenter Σ.
        """
        xp, roots = namespace(cov), constant_sqrt(self._covs)
        vectors, values, _ = xp.linalg.svd(roots @ constant_sqrt(cov))
        scaled = roots @ vectors / xp.sqrt(values + ridge)[:, None, :]
        stretch = spectrum(xp.sum(self._shares[:, None, None] * (scaled @ scaled.mT), axis=0))[0][-1]
        return float(stretch * dot(self._shares, xp.sum(values + ridge, axis=-1)))

    def _envelope(self, solution: Any) -> Array:
        return dot(self._shares, self._distances(solution.measure))

    def __repr__(self) -> str:
        return self._described("Gaussian")
