from __future__ import annotations

from typing import Any

from otframe.backends import Array, namespace
from otframe.costs import Barycentric, PairwiseSum, SqEuclidean
from otframe.geometry import PointCloud
from otframe.measures.measure import Measure
from otframe.problems.multimarginal import MultiMarginal
from otframe.testing.recipe import Data, Recipe


def three_measures(data: Data) -> list[Measure]:
    """The two clouds, and the first with its axes swapped."""
    return [*data.measures, Measure(namespace(data.x).flip(data.x, axis=1), data.a)]


def _bent(x: Array, y: Array, z: Array) -> Array:
    return namespace(x).sum((x - 2 * y + z) ** 2 + (x - y) * (x - z), axis=-1)


def _problem(data: Data, cost: Any, epsilon: float) -> MultiMarginal:
    return MultiMarginal(three_measures(data), cost, epsilon=epsilon * data.unit**2)


def _chain(data: Data) -> PairwiseSum:
    first = PointCloud(data.x, data.y, memory_budget=data.memory_budget)
    return PairwiseSum({(0, 1): first, (2, 1): SqEuclidean()})


RECIPES = [
    Recipe("joint-exact-function", lambda data: _problem(data, _bent, 0), without=("matrix_free",)),
    Recipe("joint-entropic", lambda data: _problem(data, Barycentric(), 0.3), without=("matrix_free",)),
    Recipe("joint-entropic-chain", lambda data: _problem(data, _chain(data), 1.0)),
]
