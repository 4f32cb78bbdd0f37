from __future__ import annotations

from typing import Any

from otframe.geometry import PointCloud
from otframe.problems.balanced import Balanced
from otframe.problems.sliced import Sliced
from otframe.testing.recipe import Data, Recipe


def _to_itself(data: Data) -> Balanced:
    geometry = PointCloud(data.x, data.x, memory_budget=data.memory_budget)
    return Balanced(data.a, data.a, geometry=geometry, epsilon=0.1 * data.unit**2)


def _sliced(name: str, *without: str, slack: float = 1, **options: Any) -> Recipe:
    return Recipe(
        name, lambda data: Sliced(*data.measures, **options), ("matrix_free", *without), slack=slack
    )


RECIPES = [
    Recipe("entropic-to-itself", _to_itself),
    _sliced("sliced", directions=5),
    _sliced("sliced-subspaces", directions=2, dim=2),
    _sliced("sliced-lifted", directions=3, reduce="lifted"),
    _sliced("max-sliced", "closes", "gradient", slack=5, directions=20, reduce="max"),
]
