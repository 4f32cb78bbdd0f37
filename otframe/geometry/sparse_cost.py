"""Costs listed for the allowed pairs only."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from otframe.backends import Array, HostArray, Immutable, Place, from_host, namespace, to_host
from otframe.backends.arrays import exp, full, logsumexp, masked_product, on_cpu, quietly, scatter_add, take
from otframe.backends.gradients import detach
from otframe.errors import InputError
from otframe.geometry.base import Geometry, best_in_block
from otframe.geometry.pattern import Pattern, finite_entries, is_sparse, listed_entries
from otframe.geometry.prepared import PreparedTransforms
from otframe.geometry.transforms import SoftTransforms


class _Table(NamedTuple):
    columns: Array
    costs: Array


class SparseCost(Geometry, Immutable):
    """A sparse matrix of costs: an absent entry is forbidden, and a stored zero is free.

    Time and memory are linear in the number of entries.

    Args:
        matrix: A SciPy sparse array, or a torch sparse tensor, whose values then have gradients. Duplicate
            entries are summed.
    """

    _cheap_subsets = True

    def __init__(self, matrix: Any) -> None:
        if not is_sparse(matrix):
            raise InputError(
                f"SparseCost takes a SciPy or torch sparse matrix, not a {type(matrix).__name__}. "
                "Pass a dense matrix as cost=, with inf at the forbidden pairs."
            )
        entries = listed_entries(matrix, "cost")
        self._pattern, self._values = finite_entries(*entries, tuple(matrix.shape), "cost")

    @property
    def shape(self) -> tuple[int, int]:
        return self._pattern.shape

    @property
    def like(self) -> Array:
        return self._values

    @property
    def T(self) -> SparseCost:
        return sparse_costs(self._pattern.T, self._values)

    @property
    def forbids(self) -> bool:
        return len(self._pattern) < math.prod(self.shape)

    def _listed(self) -> tuple[Array, Array, Array]:
        pattern = self._pattern
        return self._send(pattern.rows), self._send(pattern.columns), self._at(pattern.slots)

    def block(self, rows: slice, columns: slice) -> Array:
        chosen = [
            np.arange(*part.indices(size)) for part, size in zip((rows, columns), self.shape, strict=True)
        ]
        slots = np.full([len(indices) for indices in chosen], len(self._pattern))
        i, j, found = self._pattern.select(*chosen)
        slots[i, j] = found
        return self._at(slots)

    def entries(self, rows: Array, columns: Array) -> Array:
        return self._at(self._pattern.find(to_host(rows), to_host(columns)))

    def subset(self, rows: Array, columns: Array) -> SparseCost:
        i, j, slots = self._pattern.select(to_host(rows), to_host(columns))
        return sparse_costs(Pattern(i, j, (rows.shape[0], columns.shape[0])), self._at(slots))

    def softmin(self, g: Array, epsilon: float) -> Array:
        return self._softmin(epsilon, g)(g)

    @quietly
    def kernel_product(self, f: Array, g: Array, epsilon: float, vectors: Array) -> Array:
        rows, columns, costs = self._listed()
        kernel = exp((take(g, columns) - costs + take(f, rows)) / epsilon)
        return self._product(rows, columns, lambda chosen: kernel * chosen, vectors)

    @quietly
    def _kernel_cost(self, f: Array, g: Array, epsilon: float, *, fixed_kernel: bool = False) -> Array:
        rows, columns, costs = self._listed()
        exponents = take(g, columns) - (detach(costs) if fixed_kernel else costs) + take(f, rows)
        return namespace(costs).sum(masked_product(exp(exponents / epsilon), costs))

    def cost_product(self, vectors: Array) -> Array:
        xp, (rows, columns, costs) = namespace(vectors), self._listed()
        used = xp.astype(vectors != 0, vectors.dtype)
        met = self._product(rows, columns, lambda chosen: chosen, used) < xp.sum(used, axis=0)
        return xp.where(met, math.inf, self._product(rows, columns, lambda chosen: costs * chosen, vectors))

    @quietly
    def best(self, g: Array, k: int) -> tuple[Array, Array]:
        xp, (tables, order) = namespace(g), self._tables()
        values, columns = [], []
        for table in tables:
            height, width = table.costs.shape
            reduced = table.costs - _gather(g, table.columns)
            least, places = best_in_block(reduced, full(width, 0.0, g), min(k, width))
            padding = full((height, max(0, k - width)), math.inf, g)
            values.append(xp.concat([least, padding], axis=1))
            chosen = xp.take_along_axis(table.columns, places, axis=1)
            columns.append(xp.concat([chosen, xp.zeros_like(padding, dtype=chosen.dtype)], axis=1))
        return take(xp.concat(values), order), take(xp.concat(columns), order)

    def _transforms_at(self, epsilon: float, accuracy: float) -> SoftTransforms:
        return PreparedTransforms(self, epsilon, self._softmin(epsilon), self.T._softmin(epsilon))

    def _softmin(self, epsilon: float, *operands: Array) -> Callable[[Array], Array]:
        """The soft-min as a function, with the costs laid out once."""
        if on_cpu(self._values, *operands):
            from otframe.kernels.sparse import sparse_softmin

            pattern = self._pattern
            layout = pattern.starts, pattern.columns, to_host(self._values)[pattern.slots].astype(np.float64)
            return lambda g: from_host(sparse_softmin(*layout, to_host(g), epsilon), g)
        xp, (tables, order) = namespace(self._values), self._tables()

        @quietly
        def portable(g: Array) -> Array:
            own = Place.of(self._values).receive(g)
            sums = [logsumexp((_gather(own, table.columns) - table.costs) / epsilon) for table in tables]
            return Place.of(g).receive(-epsilon * take(xp.concat(sums), order))

        return portable

    def _tables(self) -> tuple[list[_Table], Array]:
        """The padded tables, and where each row is among theirs."""
        tables = self._pattern.tables
        order = np.argsort(np.concatenate([rows for rows, _, _ in tables]))
        sent = [_Table(self._send(columns), self._at(slots)) for _, columns, slots in tables]
        return sent, self._send(order)

    def _product(self, rows: Array, columns: Array, terms: Callable[[Array], Array], vectors: Array) -> Array:
        """A vector at a time, so that no temporary is larger than the entries."""
        chosen = (take(vectors[:, k], columns) for k in range(vectors.shape[1]))
        return namespace(vectors).stack([scatter_add(rows, terms(c), self.shape[0]) for c in chosen], axis=1)

    def _at(self, slots: HostArray) -> Array:
        values = namespace(self._values).concat([self._values, full(1, math.inf, self._values)])
        return _gather(values, self._send(slots))

    def _send(self, indices: HostArray) -> Array:
        return from_host(indices, self._values)

    def __repr__(self) -> str:
        return f"SparseCost({self.shape[0]}×{self.shape[1]}, {len(self._pattern)} entries)"


def sparse_costs(pattern: Pattern, values: Array) -> SparseCost:
    """A geometry from finite values that are already checked."""
    geometry = object.__new__(SparseCost)
    geometry._pattern, geometry._values = pattern, values
    return geometry


def _gather(values: Array, indices: Array) -> Array:
    xp = namespace(values)
    return xp.reshape(take(values, xp.reshape(indices, (-1,))), indices.shape)
