from __future__ import annotations

from typing import Any

from otframe.divergences import KL, TV, ChiSquare
from otframe.geometry import PointCloud
from otframe.measures.measure import Measure
from otframe.problems.balanced import Balanced
from otframe.problems.base import Problem
from otframe.problems.bottleneck import Bottleneck
from otframe.problems.partial import Partial
from otframe.problems.unbalanced import Unbalanced
from otframe.testing.recipe import Data, Recipe


def _declared(kind: Any, data: Data, epsilon: float, surplus: float = 1.5, **options: Any) -> Problem:
    geometry = PointCloud(data.x, data.y, memory_budget=data.memory_budget)
    measures = Measure(data.x, data.a), Measure(data.y, surplus * data.b)
    return kind(*measures, geometry=geometry, epsilon=epsilon * data.unit**2, **options)


def _unbalanced(data: Data, epsilon: float, first: Any, second: Any) -> Problem:
    return _declared(Unbalanced, data, epsilon, penalty=(first(0.7 * data.unit**2), second(data.unit**2)))


def _bottleneck(data: Data) -> Problem:
    return Bottleneck(*data.measures, geometry=PointCloud(data.x, data.y, memory_budget=data.memory_budget))


RECIPES = [
    Recipe("bottleneck", _bottleneck),
    Recipe("chi-square", lambda data: _declared(Balanced, data, 0.1, 1, regularizer=ChiSquare())),
    Recipe("exact-unbalanced", lambda data: _unbalanced(data, 0, KL, ChiSquare)),
    Recipe("entropic-unbalanced", lambda data: _unbalanced(data, 0.1, KL, TV)),
    Recipe("exact-partial", lambda data: _declared(Partial, data, 0, mass=0.65)),
    Recipe("entropic-partial", lambda data: _declared(Partial, data, 0.1, mass=0.65)),
]
