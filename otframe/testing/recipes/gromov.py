from __future__ import annotations

from typing import Any

from otframe.costs import SqEuclidean
from otframe.geometry import PointCloud
from otframe.geometry.space import Space
from otframe.problems.gromov.barycenter import GromovBarycenter
from otframe.problems.gromov.problem import GromovWasserstein
from otframe.testing.recipe import Data, Recipe

_LOCAL = ("closes", "matrix_free")


def _spaces(data: Data, distance: Any = None) -> list[Space]:
    return [Space(measure, distance) for measure in data.measures]


def _fused(data: Data) -> GromovWasserstein:
    return GromovWasserstein(*_spaces(data), features=PointCloud(data.x, data.y), alpha=0.8)


def _factored(data: Data) -> GromovWasserstein:
    return GromovWasserstein(*_spaces(data, SqEuclidean()), epsilon=data.unit**4)


def _barycenter(data: Data) -> GromovBarycenter:
    return GromovBarycenter(_spaces(data), [0.7, 0.3], support=2)


RECIPES = [
    Recipe("gromov-fused", _fused, without=_LOCAL),
    Recipe("gromov-entropic-factored", _factored, without=_LOCAL, degree=4),
    # The first guess depends on the order of the atoms, and their weights have no gradient.
    Recipe("gromov-barycenter", _barycenter, without=(*_LOCAL, "permutation", "gradient")),
]
