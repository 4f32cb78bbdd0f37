from __future__ import annotations

from otframe.backends import Array, namespace
from otframe.backends.arrays import dot, full, take
from otframe.geometry import Geometry
from otframe.plans import Plan
from otframe.plans.base import information


class ProductPlan(Plan):
    """P = u⊗v."""

    def __init__(self, u: Array, v: Array) -> None:
        self.u, self.v = u, v

    @property
    def shape(self) -> tuple[int, int]:
        return self.u.shape[0], self.v.shape[0]

    @property
    def T(self) -> ProductPlan:
        return ProductPlan(self.v, self.u)

    @property
    def _like(self) -> Array:
        return self.u

    def _product(self, vectors: Array) -> Array:
        return self.u[:, None] * (self.v @ vectors)

    def _rows(self, rows: Array) -> Array:
        return take(self.u, rows)[:, None] * self.v

    def _scaled(self, u: Array, v: Array) -> ProductPlan:
        return ProductPlan(self.u * u, self.v * v)

    def _cost(self, geometry: Geometry) -> Array:
        return dot(self.u, geometry.cost_product(self.v[:, None])[:, 0])

    def _information(self, a: Array, b: Array) -> Array:
        xp, one = namespace(a), full((), 1.0, a)
        return information(self.u, a, one) * xp.sum(self.v) + information(self.v, b, one) * xp.sum(self.u)
