from __future__ import annotations

from otframe.backends import Array, namespace
from otframe.geometry import PointCloud
from otframe.problems.balanced import Balanced
from otframe.testing.recipe import Data, Recipe


def _lopsided(u: Array, v: Array) -> Array:
    step = u - v
    return step[..., 0] ** 2 + 2 * step[..., 1] ** 2 + step[..., 0] * namespace(u).abs(step[..., 1])


def _clouds(data: Data, epsilon: float, cost: object = None) -> Balanced:
    geometry = PointCloud(data.x, data.y, cost, memory_budget=data.memory_budget)
    return Balanced(*data.measures, geometry=geometry, epsilon=epsilon * data.unit**2)


def _matrix(data: Data, epsilon: float) -> Balanced:
    costs = _lopsided(data.x[:, None, :], data.y[None, :, :]) - data.unit**2
    return Balanced(data.a, data.b, costs, epsilon=epsilon * data.unit**2)


RECIPES = [
    Recipe("exact-clouds", lambda data: _clouds(data, 0)),
    Recipe("exact-custom-cost", lambda data: _clouds(data, 0, _lopsided)),
    Recipe("exact-matrix", lambda data: _matrix(data, 0), without=("matrix_free",)),
    Recipe("entropic-clouds", lambda data: _clouds(data, 0.1)),
    Recipe("entropic-custom-cost", lambda data: _clouds(data, 0.3, _lopsided)),
    Recipe("entropic-matrix", lambda data: _matrix(data, 0.3), without=("matrix_free",)),
]
