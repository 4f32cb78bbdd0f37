"""Costs with one more row and column, through which mass can stay where it is."""

from __future__ import annotations

import math

from otframe.backends import Array, Immutable, namespace
from otframe.backends.arrays import arange, full, item_size, take
from otframe.geometry.base import ALL, Geometry
from otframe.geometry.cost_matrix import stored_costs


class Bordered(Geometry, Immutable):
    """`inner`, except that a spare row or column costs `price` with any atom, and is forbidden the other spare.

    The two masks mark the spares; what `inner` holds there is ignored.
    """

    def __init__(self, inner: Geometry, spare_rows: Array, spare_columns: Array, price: float) -> None:
        self.inner, self.spare_rows, self.spare_columns, self.price = inner, spare_rows, spare_columns, price
        self.memory_budget = inner.memory_budget

    @classmethod
    def around(cls, geometry: Geometry, price: float) -> Bordered:
        """Adds a last row and a last column."""
        n, m = geometry.shape
        rows, columns = arange(n + 1, geometry.like), arange(m + 1, geometry.like)
        return cls(geometry.subset(rows % n, columns % m), rows == n, columns == m, price)

    @property
    def shape(self) -> tuple[int, int]:
        return self.inner.shape

    @property
    def like(self) -> Array:
        return self.inner.like

    @property
    def T(self) -> Bordered:
        return Bordered(self.inner.T, self.spare_columns, self.spare_rows, self.price)

    def subset(self, rows: Array, columns: Array) -> Bordered:
        spares = take(self.spare_rows, rows), take(self.spare_columns, columns)
        return Bordered(self.inner.subset(rows, columns), *spares, self.price)

    def block(self, rows: slice, columns: slice) -> Array:
        spares = self.spare_rows[rows, None], self.spare_columns[None, columns]
        return self._framed(self.inner.block(rows, columns), *spares)

    def entries(self, rows: Array, columns: Array) -> Array:
        spares = take(self.spare_rows, rows), take(self.spare_columns, columns)
        return self._framed(self.inner.entries(rows, columns), *spares)

    def best(self, g: Array, k: int) -> tuple[Array, Array]:
        """The inner geometry's own search, which may be far quicker than a scan, and then the border."""
        xp, n = namespace(g), self.shape[0]
        real = xp.where(self.spare_columns, -math.inf, g)
        values, columns = self.inner.best(real, k)
        highest, spare = xp.argsort(-real, stable=False)[:k], self.spare_rows[:, None]
        values = xp.where(spare, self.price - take(real, highest), values)
        (border,) = xp.nonzero(self.spare_columns)
        values = xp.concat([values, xp.where(spare, math.inf, self.price - take(g, border))], axis=1)
        border = xp.broadcast_to(border, (n, border.shape[0]))
        columns = xp.concat([xp.where(spare, highest, columns), border], axis=1)
        order = xp.argsort(values, axis=1)[:, :k]
        return xp.take_along_axis(values, order, axis=1), xp.take_along_axis(columns, order, axis=1)

    def prepared(self) -> Geometry:
        if math.prod(self.shape) * item_size(self.like) <= min(self.memory_budget, 2**20):
            return stored_costs(self.block(ALL, ALL))
        return self

    def _framed(self, costs: Array, spare_rows: Array, spare_columns: Array) -> Array:
        xp = namespace(costs)
        border = xp.where(spare_rows & spare_columns, math.inf, full((), self.price, costs))
        return xp.where(spare_rows | spare_columns, border, costs)
