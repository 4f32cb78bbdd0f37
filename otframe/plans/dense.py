from __future__ import annotations

from otframe.backends import Array
from otframe.backends.arrays import take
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

    def _rows(self, rows: Array) -> Array:
        return take(self.matrix, rows)

    def _scaled(self, u: Array, v: Array) -> DensePlan:
        return DensePlan(u[:, None] * self.matrix * v)
