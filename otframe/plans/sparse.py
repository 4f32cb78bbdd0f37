from __future__ import annotations

import numpy as np

from otframe.backends import Array, HostArray, cached, namespace, to_host
from otframe.backends.arrays import arange, inner_product, scatter_add, take
from otframe.geometry import Geometry
from otframe.plans.base import Plan, pick


class SparsePlan(Plan):
    """Moves `masses[k]` from source atom `rows[k]` to target atom `columns[k]`. No pair appears twice."""

    def __init__(self, rows: Array, columns: Array, masses: Array, shape: tuple[int, int]) -> None:
        self.rows, self.columns, self.masses, self._shape = rows, columns, masses, shape

    @property
    def shape(self) -> tuple[int, int]:
        return self._shape

    @property
    def T(self) -> SparsePlan:
        return SparsePlan(self.columns, self.rows, self.masses, self._shape[::-1])

    @cached
    def marginals(self) -> tuple[Array, Array]:
        n, m = self._shape
        return scatter_add(self.rows, self.masses, n), scatter_add(self.columns, self.masses, m)

    @property
    def _like(self) -> Array:
        return self.masses

    def _product(self, vectors: Array) -> Array:
        return scatter_add(self.rows, self.masses[:, None] * take(vectors, self.columns), self._shape[0])

    def _dense(self) -> Array:
        n, m = self._shape
        return namespace(self.masses).reshape(
            scatter_add(self.rows * m + self.columns, self.masses, n * m), (n, m)
        )

    def _rows(self, rows: Array) -> Array:
        xp = namespace(self.masses)
        chosen = xp.astype(arange(self._shape[0], rows)[:, None] == rows, self.masses.dtype)
        return self.T._product(chosen).T

    def _scaled(self, u: Array, v: Array) -> SparsePlan:
        return self._replace(masses=self.masses * take(u, self.rows) * take(v, self.columns))

    def _draw(self, k: int, random: np.random.Generator) -> tuple[HostArray, HostArray]:
        drawn = pick(to_host(self.masses), random.random(k))
        return to_host(self.rows)[drawn], to_host(self.columns)[drawn]

    def _most_entries(self, threshold: float) -> float:
        return int(self.masses.shape[0])

    def _entries(self, threshold: float = 0.0) -> tuple[Array, Array, Array]:
        kept = self.masses > threshold
        return self.rows[kept], self.columns[kept], self.masses[kept]

    def _cost(self, geometry: Geometry) -> Array:
        return inner_product(self.masses, geometry.entries(self.rows, self.columns))

    def __repr__(self) -> str:
        return f"SparsePlan({self._shape[0]}×{self._shape[1]}, {self.masses.shape[0]} entries)"
