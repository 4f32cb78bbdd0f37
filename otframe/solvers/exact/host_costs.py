"""A geometry as the simplex needs it: NumPy arrays in and out, and a coarser version of itself."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from otframe.backends import from_host, to_host
from otframe.backends.arrays import precision
from otframe.geometry.base import ALL, Geometry
from otframe.geometry.cost_matrix import CostMatrix
from otframe.geometry.search import best_entries

if TYPE_CHECKING:
    from otframe.kernels.tiles import Costs

Array = NDArray[Any]

#: Up to this many pairs, the simplex is given them all.
FEW_PAIRS = 5_000
_CLUSTER = 4  # points merged into one, at most
_SAMPLE = 3  # atoms for each one drawn
_MOST_CLUSTERED_AXES = 8


class HostCosts(ABC):
    """n×m costs, read in float64."""

    shape: tuple[int, int]

    @property
    @abstractmethod
    def T(self) -> HostCosts: ...

    @abstractmethod
    def subset(self, rows: Array, columns: Array | None) -> HostCosts:
        """`None` keeps every column."""

    @abstractmethod
    def entries(self, rows: Array, columns: Array) -> Array: ...

    @abstractmethod
    def best(self, g: Array, k: int, limits: Array | None = None) -> tuple[Array, Array]:
        """Each row's k smallest C − g and their columns. Values above `limits` may come back infinite."""

    def merge_rows(self, weights: Array) -> tuple[HostCosts, Array]:
        """Costs and integer weights for several times fewer rows, which stand for the same measure.

        With nothing known of the rows, one is drawn from each equal share of the mass.
        """
        draws, ends = -(-len(weights) // _SAMPLE), np.cumsum(weights)
        spots = (np.arange(draws) + np.random.default_rng(0).random(draws)) * (ends[-1] / draws)
        rows, counts = np.unique(ends[:-1].searchsorted(spots), return_counts=True)
        return self.subset(rows, None), counts


class GeometryCosts(HostCosts):
    """Any geometry, on any device."""

    def __init__(self, geometry: Geometry) -> None:
        self._geometry, self.shape = geometry, geometry.shape

    @cached_property
    def T(self) -> GeometryCosts:
        return GeometryCosts(self._geometry.T)

    def subset(self, rows: Array, columns: Array | None) -> GeometryCosts:
        columns = np.arange(self.shape[1]) if columns is None else columns
        return GeometryCosts(self._geometry.subset(self._send(rows), self._send(columns)))

    def entries(self, rows: Array, columns: Array) -> Array:
        if len(rows) == 0:
            return np.empty(0)
        return _receive(self._geometry.entries(self._send(rows), self._send(columns)))

    def best(self, g: Array, k: int, limits: Array | None = None) -> tuple[Array, Array]:
        if (costs := self._geometry._fused()) is not None:
            return best_entries(costs, g, k, limits)
        values, columns = self._geometry.best(self._send(g), k)
        return _receive(values), np.asarray(to_host(columns), np.int64)

    def _send(self, array: Array) -> Any:
        return from_host(array, self._geometry.like)


class MatrixCosts(HostCosts):
    """A matrix in the host's memory."""

    def __init__(self, matrix: Array) -> None:
        self._matrix, self.shape = matrix, matrix.shape

    @property
    def T(self) -> MatrixCosts:
        return MatrixCosts(self._matrix.T)

    def subset(self, rows: Array, columns: Array | None) -> MatrixCosts:
        if columns is not None:
            return MatrixCosts(self._matrix[np.ix_(rows, columns)])
        by_rows = self._matrix.flags.c_contiguous  # `take` is fast only in that layout
        return MatrixCosts(self._matrix.take(rows, 0) if by_rows else self._matrix.T.take(rows, 1).T)

    def entries(self, rows: Array, columns: Array) -> Array:
        return np.asarray(self._matrix[rows, columns], np.float64)

    def best(self, g: Array, k: int, limits: Array | None = None) -> tuple[Array, Array]:
        from otframe.kernels.tiles import matrix_costs

        return best_entries(matrix_costs(self._matrix), g, k, limits)


class PointCosts(HostCosts):
    """Compiled costs between points on a few axes, where neighbours can be merged into their centroid."""

    def __init__(self, costs: Costs) -> None:
        self._costs, self.shape = costs, (costs.rows, costs.columns)
        self._x, self._y = costs.left, costs.right.T

    @cached_property
    def T(self) -> PointCosts:
        return self._between(self._y, self._x)

    def subset(self, rows: Array, columns: Array | None) -> PointCosts:
        return self._between(self._x[rows], self._y if columns is None else self._y[columns])

    def entries(self, rows: Array, columns: Array) -> Array:
        from otframe.kernels.pairs import costs_of_pairs

        return costs_of_pairs(self._costs, rows, columns)

    def best(self, g: Array, k: int, limits: Array | None = None) -> tuple[Array, Array]:
        return best_entries(self._costs, g, k, limits)

    def merge_rows(self, weights: Array) -> tuple[HostCosts, Array]:
        from otframe.kernels.kdtree import split_into_cells

        cells = split_into_cells(self._x, _CLUSTER)
        starts, weights = cells.span[len(cells.span) // 2 :, 0], weights[cells.order]
        totals = np.add.reduceat(weights, starts)
        centroids = np.add.reduceat(cells.points * weights[:, None], starts) / totals[:, None]
        return self._between(centroids, self._y), totals

    def local_order(self) -> Array:
        """An order of the rows that keeps neighbours together."""
        from otframe.kernels.kdtree import split_into_cells

        return split_into_cells(self._x, _CLUSTER).order

    def _between(self, x: Array, y: Array) -> PointCosts:
        from otframe.kernels.tiles import frozen

        return PointCosts(
            self._costs._replace(left=frozen(x), right=frozen(y.T), rows=len(x), columns=len(y))
        )


def host_costs(geometry: Geometry) -> HostCosts:
    """The fastest reader for a geometry, after checking its costs."""
    from otframe.kernels.tiles import MATRIX, TRANSPOSED_MATRIX

    # A float32 matrix is exact as it stands; only costs that are computed gain from float64.
    if not isinstance(geometry, CostMatrix) and precision(geometry.like) > 1e-10:
        geometry = geometry._widened()
    geometry = geometry.prepared()
    if (costs := geometry._fused()) is None:
        if math.prod(geometry.shape) <= FEW_PAIRS:
            return MatrixCosts(_receive(geometry.block(ALL, ALL)))
        return GeometryCosts(geometry._widened())
    if costs.form in (MATRIX, TRANSPOSED_MATRIX):
        return MatrixCosts(costs.left if costs.form == MATRIX else costs.left.T)
    return PointCosts(costs) if len(costs.right) <= _MOST_CLUSTERED_AXES else GeometryCosts(geometry)


def _receive(array: Any) -> Array:
    return np.asarray(to_host(array), np.float64)
