from __future__ import annotations

import math
from collections.abc import Iterator

from otframe.backends import Array, Place, from_host, namespace
from otframe.backends.arrays import arange, exp, full, log, on_cpu, quietly, take
from otframe.backends.gradients import constant_work, deferred, detach, tracked_arrays
from otframe.geometry import Geometry, compiled
from otframe.geometry.base import ALL, gibbs
from otframe.plans.base import Plan
from otframe.plans.derivatives import cost_surrogate, recorded_product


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
        if tracked_arrays(self, vectors):
            return recorded_product(self, vectors)
        return self.geometry.kernel_product(*self._exponents(), self.epsilon, vectors)

    def _rows(self, rows: Array) -> Array:
        costs = self.geometry.subset(rows, arange(self.shape[1], rows)).block(ALL, ALL)
        return self._block(take(self.a, rows), take(self.f, rows), costs)

    def _dense(self) -> Array:
        if not on_cpu(self.a, self.b, self.f, self.g) or (costs := self.geometry._fused()) is None:
            return super()._dense()
        return from_host(compiled.dense_kernel(costs, *self._exponents(), self.epsilon), self.f)

    def _strips(self) -> Iterator[tuple[slice, Array]]:
        for rows in self.geometry.strips():
            yield rows, self._block(self.a[rows], self.f[rows], self.geometry.block(rows, ALL))

    @quietly
    def _block(self, a: Array, f: Array, costs: Array) -> Array:
        xp, b, epsilon = namespace(a), self.b, self.epsilon
        if not tracked_arrays(a, b):
            return gibbs(f + epsilon * log(a), self.g + epsilon * log(b), costs, epsilon)
        # An empty atom's weight stays a factor, since the logarithm would lose its gradient.
        f, g = (p + epsilon * xp.log(xp.where(w > 0, w, 1.0)) for p, w in ((f, a), (self.g, b)))
        kernel = gibbs(f, g, xp.where((a[:, None] > 0) | (b > 0), costs, math.inf), epsilon)
        return xp.where(a > 0, 1.0, a)[:, None] * kernel * xp.where(b > 0, 1.0, b)

    def _most_entries(self, threshold: float) -> float:
        listed = self.geometry._listed()
        return super()._most_entries(threshold) if listed is None else int(listed[0].shape[0])

    def _entries(self, threshold: float = 0.0) -> tuple[Array, Array, Array]:
        if (listed := self.geometry._listed()) is None:
            return super()._entries(threshold)
        (rows, columns, costs), (f, g) = listed, self._exponents()
        masses = quietly(exp)((take(g, columns) - costs + take(f, rows)) / self.epsilon)
        kept = masses > threshold
        return rows[kept], columns[kept], masses[kept]

    def _scaled(self, u: Array, v: Array) -> GibbsPlan:
        return self._replace(f=self.f + self.epsilon * log(u), g=self.g + self.epsilon * log(v))

    def _cost(self, geometry: Geometry) -> Array:
        if geometry is not self.geometry:
            return super()._cost(geometry)
        with constant_work(Place.of(self.f)):
            value = geometry._kernel_cost(*self._exponents(), self.epsilon)
        return deferred([value], lambda plan: [cost_surrogate(plan)], self)[0]

    def _information(self, a: Array, b: Array) -> Array:
        xp = namespace(a)
        result = -self._cost(self.geometry) / self.epsilon
        for marginal, exponent, weights in zip(self.marginals, self._exponents(), (a, b), strict=True):
            result = result + xp.sum(
                marginal * xp.where(marginal > 0, exponent / self.epsilon - log(weights), 0.0)
            )
        return result

    def _row_means(self, values: Array) -> Array:
        """Reads neither `a` nor `f`, so the geometry may be replaced by one from other points."""
        with constant_work(Place.of(self.g)):  # any f gives the same ratios
            f = self.geometry.softmin(detach(self.g + self.epsilon * log(self.b)), self.epsilon)
        xp = namespace(f)
        columns = xp.concat([full((values.shape[0], 1), 1.0, values), values], axis=1)
        sums = self._replace(a=xp.ones_like(f), f=f)._product(columns)
        return sums[:, 1:] / sums[:, :1]
