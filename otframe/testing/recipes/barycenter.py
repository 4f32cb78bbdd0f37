from __future__ import annotations

from typing import Any

from otframe.backends import from_host, namespace
from otframe.divergences import KL, TV
from otframe.measures.gaussian import Gaussian
from otframe.measures.measure import Measure
from otframe.problems.barycenter import Barycenter
from otframe.testing.recipe import Data, Recipe
from otframe.testing.recipes.multimarginal import three_measures

_SHARES = [0.5, 0.3, 0.2]
_OFFSETS = [[0.0, 0.0], [0.5, 0.1], [-0.4, 0.3], [0.1, -0.6], [0.2, 0.7]]


def _fixed(data: Data, epsilon: float, **options: Any) -> Barycenter:
    """The support follows the mean of the first cloud, so that it moves with the data."""
    support = data.a @ data.x + data.unit * from_host(_OFFSETS, data.x)
    return Barycenter(data.measures, [0.6, 0.4], support=support, epsilon=epsilon * data.unit**2, **options)


def _line(data: Data) -> Barycenter:
    return Barycenter([Measure(own.points[:, 0], own.weights) for own in three_measures(data)], _SHARES)  # type: ignore[index]


def _gaussians(data: Data) -> Barycenter:
    ridge = 0.05 * data.unit**2 * namespace(data.x).eye(2, dtype=data.x.dtype, device=data.x.device)
    fits = map(Gaussian.fit, three_measures(data))
    return Barycenter([Gaussian(fit.mean, fit.cov + ridge) for fit in fits], _SHARES)


_STORED = ("matrix_free",)

RECIPES = [
    Recipe("barycenter-exact", lambda data: _fixed(data, 0), without=_STORED),
    Recipe("barycenter-entropic", lambda data: _fixed(data, 0.5), without=_STORED),
    Recipe("barycenter-debiased", lambda data: _fixed(data, 0.2, debiased=True), without=_STORED),
    Recipe(
        "barycenter-unbalanced", lambda data: _fixed(data, 0.5, penalty=KL(data.unit**2)), without=_STORED
    ),
    Recipe(
        "barycenter-exact-penalty", lambda data: _fixed(data, 0, penalty=TV(data.unit**2)), without=_STORED
    ),
    Recipe("barycenter-true", lambda data: Barycenter(three_measures(data), _SHARES), without=_STORED),
    Recipe("barycenter-line", _line, without=_STORED),
    Recipe("barycenter-gaussian", _gaussians, without=_STORED),
    Recipe(
        "barycenter-free", lambda data: Barycenter(data.measures, support=2), without=(*_STORED, "closes")
    ),
]
