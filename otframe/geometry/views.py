"""Geometries that read another one's costs."""

from __future__ import annotations

from otframe.backends import Array, Immutable, namespace
from otframe.backends.arrays import take
from otframe.geometry.base import Geometry


class Transposed(Geometry, Immutable):
    def __init__(self, original: Geometry) -> None:
        self.original = original

    @property
    def shape(self) -> tuple[int, int]:
        return self.original.shape[::-1]

    @property
    def like(self) -> Array:
        return self.original.like

    @property
    def T(self) -> Geometry:
        return self.original

    def block(self, rows: slice, columns: slice) -> Array:
        return self.original.block(columns, rows).T

    def entries(self, rows: Array, columns: Array) -> Array:
        return self.original.entries(columns, rows)

    @property
    def _numbers_per_entry(self) -> int:
        return self.original._numbers_per_entry


class Subset(Geometry, Immutable):
    def __init__(self, original: Geometry, rows: Array, columns: Array) -> None:
        self.original, self.rows, self.columns = original, rows, columns

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows.shape[0], self.columns.shape[0]

    @property
    def like(self) -> Array:
        return self.original.like

    def block(self, rows: slice, columns: slice) -> Array:
        xp = namespace(self.like)
        i, j = xp.meshgrid(self.rows[rows], self.columns[columns], indexing="ij")
        return xp.reshape(self.original.entries(xp.reshape(i, (-1,)), xp.reshape(j, (-1,))), i.shape)

    def entries(self, rows: Array, columns: Array) -> Array:
        return self.original.entries(take(self.rows, rows), take(self.columns, columns))
