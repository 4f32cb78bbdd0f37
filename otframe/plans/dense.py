from __future__ import annotations

from otframe.backends import Array, namespace
from otframe.backends.arrays import all_finite, quietly, take
from otframe.errors import DEFAULT_MAX_BYTES
from otframe.geometry import CostMatrix, Geometry
from otframe.plans.base import Plan


class DensePlan(Plan):
    """A plan held as an n×m array."""

    def __init__(self, matrix: Array) -> None:
        self.matrix = matrix

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape[0], self.matrix.shape[1]

    @property
    def T(self) -> DensePlan:
        return DensePlan(self.matrix.T)

    @property
    def _like(self) -> Array:
        return self.matrix

    def _product(self, vectors: Array) -> Array:
        return self.matrix @ vectors

    def dense(self, *, max_bytes: float = DEFAULT_MAX_BYTES) -> Array:
        return super().dense(max_bytes=max_bytes) + 0  # a copy

    def _dense(self) -> Array:
        return self.matrix

    @quietly
    def _cost(self, geometry: Geometry) -> Array:
        if isinstance(geometry, CostMatrix) and geometry.matrix.dtype == self.matrix.dtype:
            xp = namespace(self.matrix)
            value = xp.reshape(self.matrix, (-1,)) @ xp.reshape(geometry.matrix, (-1,))
            if all_finite(value):
                return value
        return super()._cost(geometry)

    def _rows(self, rows: Array) -> Array:
        return take(self.matrix, rows)

    def _scaled(self, u: Array, v: Array) -> DensePlan:
        return DensePlan(u[:, None] * self.matrix * v)
