"""A geometry as the simplex needs it: NumPy arrays in and out, and a coarser version of itself."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from otframe.backends import from_host, to_host
from otframe.geometry.base import Geometry
from otframe.geometry.search import best_entries

Array = NDArray[Any]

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
    def subset(self, rows: Array, columns: Array) -> HostCosts: ...

    @abstractmethod
    def entries(self, rows: Array, columns: Array) -> Array: ...

    @abstractmethod
    def best(self, g: Array, k: int, limits: Array | None = None) -> tuple[Array, Array]:
        """Each row's k smallest C − g and their columns. Values above `limits` may come back infinite."""

    @abstractmethod
    def merge_rows(self, weights: Array) -> tuple[HostCosts, Array]:
        """Costs and integer weights for several times fewer rows, which stand for the same measure."""

    def local_order(self) -> Array:
        """An order of the rows that keeps neighbours together, if one is known."""
        return np.arange(self.shape[0])


class GeometryCosts(HostCosts):
    """Any geometry, on any device."""

    def __init__(self, geometry: Geometry) -> None:
        self._geometry, self.shape = geometry, geometry.shape

    @cached_property
    def T(self) -> GeometryCosts:
        return GeometryCosts(self._geometry.T)

    def subset(self, rows: Array, columns: Array) -> GeometryCosts:
        return GeometryCosts(self._geometry.subset(self._send(rows), self._send(columns)))

    def entries(self, rows: Array, columns: Array) -> Array:
        if len(rows) == 0:
            return np.empty(0)
        return _receive(self._geometry.entries(self._send(rows), self._send(columns)))

    def best(self, g: Array, k: int, limits: Array | None = None) -> tuple[Array, Array]:
        if (costs := self._geometry.fused()) is not None:
            return best_entries(costs, g, k, limits)
        values, columns = self._geometry.best(self._send(g), k)
        return _receive(values), np.asarray(to_host(columns), np.int64)

    def merge_rows(self, weights: Array) -> tuple[HostCosts, Array]:
        """Draw rows in proportion to their weights, one from each equal share of the mass."""
        draws, ends = -(-len(weights) // _SAMPLE), np.cumsum(weights)
        spots = (np.arange(draws) + np.random.default_rng(0).random(draws)) * (ends[-1] / draws)
        rows, counts = np.unique(ends[:-1].searchsorted(spots), return_counts=True)
        return self.subset(rows, np.arange(self.shape[1])), counts

    def _send(self, array: Array) -> Any:
        return from_host(array, self._geometry.like)


class PointCosts(HostCosts):
    """Compiled costs between points on a few axes, where neighbours can be merged into their centroid."""

    def __init__(self, x: Array, y: Array, form: int, power: float) -> None:
        from otframe.kernels.tiles import Costs, frozen

        self._x, self._y, self._kind, self.shape = x, y, (form, power), (len(x), len(y))
        self._costs = Costs(frozen(x), frozen(y.T), form, power, len(x), len(y))

    @cached_property
    def T(self) -> PointCosts:
        return PointCosts(self._y, self._x, *self._kind)

    def subset(self, rows: Array, columns: Array) -> PointCosts:
        return PointCosts(self._x[rows], self._y[columns], *self._kind)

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
        return PointCosts(centroids, self._y, *self._kind), totals

    def local_order(self) -> Array:
        from otframe.kernels.kdtree import split_into_cells

        return split_into_cells(self._x, _CLUSTER).order


def host_costs(geometry: Geometry) -> HostCosts:
    """The fastest reader for a geometry that is prepared."""
    costs = geometry.fused()
    if costs is None or not 0 < len(costs.right) <= _MOST_CLUSTERED_AXES:
        return GeometryCosts(geometry)
    return PointCosts(np.asarray(costs.left, np.float64), np.asarray(costs.right.T, np.float64), costs.form, costs.power)


def _receive(array: Any) -> Array:
    return np.asarray(to_host(array), np.float64)
