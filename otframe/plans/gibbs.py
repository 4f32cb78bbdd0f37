from __future__ import annotations

from collections.abc import Iterator

from otframe.backends import Array, namespace
from otframe.backends.arrays import arange, full, log, quietly, take
from otframe.geometry import Geometry
from otframe.geometry.base import ALL, gibbs
from otframe.plans.base import Plan


class GibbsPlan(Plan):
    """P = a⊗b · exp((f + g − C) / ε), applied through the geometry."""

    def __init__(self, geometry: Geometry, a: Array, b: Array, f: Array, g: Array, epsilon: float) -> None:
        self.geometry, self.a, self.b, self.f, self.g, self.epsilon = geometry, a, b, f, g, epsilon

    @property
    def shape(self) -> tuple[int, int]:
        return self.geometry.shape

    @property
    def T(self) -> GibbsPlan:
        return GibbsPlan(self.geometry.T, self.b, self.a, self.g, self.f, self.epsilon)

    @property
    def _like(self) -> Array:
        return self.f

    def _exponents(self) -> tuple[Array, Array]:
        """The potentials with the weights folded in, so that a tiny weight offsets a large potential."""
        return self.f + self.epsilon * log(self.a), self.g + self.epsilon * log(self.b)

    def _product(self, vectors: Array) -> Array:
        return self.geometry.kernel_product(*self._exponents(), self.epsilon, vectors)

    @quietly
    def _rows(self, rows: Array) -> Array:
        f, g = self._exponents()
        costs = self.geometry.subset(rows, arange(self.shape[1], rows)).block(ALL, ALL)
        return gibbs(take(f, rows), g, costs, self.epsilon)

    def _strips(self) -> Iterator[tuple[slice, Array]]:
        f, g = self._exponents()
        for rows in self.geometry.strips():
            yield rows, quietly(gibbs)(f[rows], g, self.geometry.block(rows, ALL), self.epsilon)

    def _scaled(self, u: Array, v: Array) -> GibbsPlan:
        return self._replace(f=self.f + self.epsilon * log(u), g=self.g + self.epsilon * log(v))

    def _cost(self, geometry: Geometry) -> Array:
        if geometry is not self.geometry:
            return super()._cost(geometry)
        return geometry.kernel_cost(*self._exponents(), self.epsilon)

    def _information(self, a: Array, b: Array) -> Array:
        xp = namespace(a)
        result = -self._cost(self.geometry) / self.epsilon
        for marginal, exponent, weights in zip(self.marginals, self._exponents(), (a, b), strict=True):
            result = result + xp.sum(
                marginal * xp.where(marginal > 0, exponent / self.epsilon - log(weights), 0.0)
            )
        return result

    def _row_means(self, values: Array) -> Array:
        return conditional_means(self.geometry, self._exponents()[1], self.epsilon, values)


def conditional_means(geometry: Geometry, g: Array, epsilon: float, values: Array) -> Array:
    """For each row, the mean of `(m, k)` values under the weights exp((gⱼ − Cᵢⱼ) / ε)."""
    xp = namespace(g)
    columns = xp.concat([full((values.shape[0], 1), 1.0, values), values], axis=1)
    sums = geometry.kernel_product(geometry.softmin(g, epsilon), g, epsilon, columns)
    return sums[:, 1:] / sums[:, :1]
