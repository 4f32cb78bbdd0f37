"""A geometry as the simplex needs it: NumPy arrays in and out, and a coarser version of itself."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from otframe.backends import HostArray, from_host, to_host
from otframe.backends.arrays import precision
from otframe.geometry.base import ALL, Geometry
from otframe.geometry.cost_matrix import CostMatrix, stored_costs
from otframe.geometry.point_cloud import PointCloud
from otframe.geometry.search import best_entries, suits_tree
from otframe.solvers.exact.clusters import Cloud, drawn

if TYPE_CHECKING:
    from otframe.kernels.tiles import Costs

# Up to this many pairs, the simplex is given them all.
_FEW_PAIRS = 20_000
_FEW_LISTED = 16  # or up to this many for each atom, if only those are allowed
_MOST_CLUSTERED_AXES = 8
_LANDMARKS = 6  # columns by whose costs rows are compared
_LARGEST_PROFILE = 1e100


class HostCosts(ABC):
    """n×m costs, read in float64."""

    shape: tuple[int, int]
    #: Whether each search computes all the costs again.
    dear = False

    @property
    @abstractmethod
    def T(self) -> HostCosts: ...

    @abstractmethod
    def subset(self, rows: HostArray, columns: HostArray | None) -> HostCosts:
        """`None` keeps every column."""

    @abstractmethod
    def entries(self, rows: HostArray, columns: HostArray) -> HostArray: ...

    @abstractmethod
    def best(self, g: HostArray, k: int, limits: HostArray | None = None) -> tuple[HostArray, HostArray]:
        """Each row's k smallest C − g and their columns. Values above `limits` may come back infinite."""

    def few_pairs(self) -> HostArray | None:
        """The numbers of all pairs that may be allowed, if the simplex can be given them at once."""
        count = self.shape[0] * self.shape[1]
        return np.arange(count) if count <= _FEW_PAIRS else None

    def prepared(self) -> HostCosts:
        """The same costs, stored if that is faster and they fit the memory budget."""
        return self

    def merge_rows(self, weights: HostArray) -> tuple[HostCosts, HostArray]:
        """Costs and integer weights for several times fewer rows, which stand for the same measure.

        Rows that have like costs at a few columns are taken to be alike, and the most central stands for them.
        """
        n, m = self.shape
        landmarks = np.arange(_LANDMARKS) * m // _LANDMARKS
        profiles = self.entries(np.arange(n).repeat(_LANDMARKS), np.tile(landmarks, n)).reshape(n, -1)
        if np.abs(profiles).max() < _LARGEST_PROFILE:
            rows, totals = Cloud(profiles - profiles.mean(axis=1, keepdims=True)).most_central(weights)
        else:
            rows, totals = drawn(weights)
        return self.subset(rows, None), totals


class GeometryCosts(HostCosts):
    """Any geometry, on any device."""

    def __init__(self, geometry: Geometry) -> None:
        self._geometry, self.shape = geometry, geometry.shape
        self.dear = isinstance(geometry, PointCloud)

    @cached_property
    def T(self) -> GeometryCosts:
        return GeometryCosts(self._geometry.T)

    def subset(self, rows: HostArray, columns: HostArray | None) -> GeometryCosts:
        columns = np.arange(self.shape[1]) if columns is None else columns
        return GeometryCosts(self._geometry.subset(self._send(rows), self._send(columns)))

    def entries(self, rows: HostArray, columns: HostArray) -> HostArray:
        if len(rows) == 0:
            return np.empty(0)
        return _receive(self._geometry.entries(self._send(rows), self._send(columns)))

    def best(self, g: HostArray, k: int, limits: HostArray | None = None) -> tuple[HostArray, HostArray]:
        if (costs := self._geometry._fused()) is not None:
            return best_entries(costs, g, k, limits)
        values, columns = self._geometry.best(self._send(g), k)
        return _receive(values), np.asarray(to_host(columns), np.int64)

    def prepared(self) -> HostCosts:
        return (
            host_costs(self._geometry) if 8 * math.prod(self.shape) <= self._geometry.memory_budget else self
        )

    def few_pairs(self) -> HostArray | None:
        listed = self._geometry._listed()
        if listed is None or listed[0].shape[0] > _FEW_LISTED * sum(self.shape):
            return super().few_pairs()
        return np.asarray(to_host(listed[0]), np.int64) * self.shape[1] + to_host(listed[1])

    def _send(self, array: HostArray) -> Any:
        return from_host(array, self._geometry.like)


class MatrixCosts(HostCosts):
    """A matrix in the host's memory."""

    def __init__(self, matrix: HostArray) -> None:
        self._matrix, self.shape = matrix, matrix.shape

    @property
    def T(self) -> MatrixCosts:
        return MatrixCosts(self._matrix.T)

    def subset(self, rows: HostArray, columns: HostArray | None) -> MatrixCosts:
        if columns is not None:
            return MatrixCosts(self._matrix[np.ix_(rows, columns)])
        by_rows = self._matrix.flags.c_contiguous  # `take` is fast only in that layout
        return MatrixCosts(self._matrix.take(rows, 0) if by_rows else self._matrix.T.take(rows, 1).T)

    def entries(self, rows: HostArray, columns: HostArray) -> HostArray:
        return np.asarray(self._matrix[rows, columns], np.float64)

    def best(self, g: HostArray, k: int, limits: HostArray | None = None) -> tuple[HostArray, HostArray]:
        from otframe.kernels.tiles import matrix_costs

        return best_entries(matrix_costs(self._matrix), g, k, limits)


class PointCosts(HostCosts):
    """Compiled costs between points on a few axes, where neighbours can be merged into their centroid."""

    def __init__(self, costs: Costs, clouds: tuple[Cloud, Cloud] | None = None) -> None:
        self._costs, self.shape = costs, (costs.rows, costs.columns)
        self._x, self._y = clouds or (Cloud(costs.left), Cloud(costs.right.T))

    @cached_property
    def T(self) -> PointCosts:
        return self._between(self._y, self._x)

    @property
    def local_order(self) -> HostArray:
        """An order of the rows that keeps neighbours together."""
        return self._x.order

    def subset(self, rows: HostArray, columns: HostArray | None) -> PointCosts:
        y = self._y if columns is None else Cloud(self._y.points[columns])
        return self._between(Cloud(self._x.points[rows]), y)

    def entries(self, rows: HostArray, columns: HostArray) -> HostArray:
        from otframe.kernels.pairs import costs_of_pairs

        return costs_of_pairs(self._costs, rows, columns)

    def best(self, g: HostArray, k: int, limits: HostArray | None = None) -> tuple[HostArray, HostArray]:
        order = self._y.order if suits_tree(self._costs) else None
        return best_entries(self._costs, g, k, limits, order=order)

    def merge_rows(self, weights: HostArray) -> tuple[HostCosts, HostArray]:
        centroids, totals = self._x.centroids(weights)
        return self._between(centroids, self._y), totals

    def _between(self, x: Cloud, y: Cloud) -> PointCosts:
        from otframe.kernels.tiles import frozen

        left, right = frozen(x.points), frozen(y.points.T)
        costs = self._costs._replace(left=left, right=right, rows=len(x.points), columns=len(y.points))
        return PointCosts(costs, (x, y))


def host_costs(geometry: Geometry) -> HostCosts:
    """The fastest reader for a geometry, after checking its costs."""
    from otframe.kernels.tiles import MATRIX, TRANSPOSED_MATRIX

    # A float32 matrix is exact as it stands; only costs that are computed gain from float64.
    if precision(geometry.like) > 1e-10 and not isinstance(geometry, CostMatrix):
        geometry = geometry._widened()
    large = math.prod(geometry.shape) > _FEW_PAIRS
    geometry = _prepared_cloud(geometry) if large and type(geometry) is PointCloud else geometry.prepared()
    if (costs := geometry._fused()) is None:
        return (
            GeometryCosts(geometry._widened()) if large else MatrixCosts(_receive(geometry.block(ALL, ALL)))
        )
    if costs.form in (MATRIX, TRANSPOSED_MATRIX):
        return MatrixCosts(costs.left if costs.form == MATRIX else costs.left.T)
    return PointCosts(costs) if len(costs.right) <= _MOST_CLUSTERED_AXES else GeometryCosts(geometry)


def _prepared_cloud(cloud: PointCloud) -> Geometry:
    from otframe.kernels.products import Expansion, suits_products

    costs = cloud._fused()
    if costs is None or not (suits_tree(costs) or suits_products(costs)):
        return cloud.prepared()
    unstored = cloud._replace(memory_budget=0).prepared()
    return stored_costs(Expansion(costs).rows(ALL)) if cloud.stored and suits_products(costs) else unstored


def _receive(array: Any) -> HostArray:
    return np.asarray(to_host(array), np.float64)
