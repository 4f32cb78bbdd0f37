from __future__ import annotations

from typing import Any

from otframe.backends import namespace
from otframe.costs import Circle, Power
from otframe.measures.bures import identity
from otframe.measures.gaussian import Gaussian
from otframe.measures.measure import Measure
from otframe.measures.mixture import Mixture
from otframe.problems.balanced import Balanced
from otframe.testing.recipe import Data, Recipe

_STORED = ("matrix_free",)


def _line(data: Data, cost: Any) -> Balanced:
    return Balanced(Measure(data.x[:, 0], data.a), Measure(data.y[:, 0], data.b), cost)


def _concave_assignment(data: Data) -> Balanced:
    """Both clouds together, from their first coordinates to their second."""
    points = namespace(data.x).concat([data.x, data.y])
    return Balanced(points[:, :1], points[:, 1:], Power(0.7))


def _gaussians(data: Data, epsilon: float) -> Balanced:
    source, target = map(Gaussian.fit, data.measures)
    return Balanced(source, target, epsilon=epsilon * data.unit**2)


def _blurred(measure: Any, unit: float) -> Mixture:
    """A Gaussian at each atom, stretched along its offset from the mean."""
    offsets = namespace(measure.points).unstack(measure.points - measure.weights @ measure.points)
    means = namespace(measure.points).unstack(measure.points)
    covs = (offset[:, None] * offset + 0.1 * unit**2 * identity(offset) for offset in offsets)
    return Mixture(list(map(Gaussian, means, covs)), measure.weights)


def _mixtures(data: Data) -> Balanced:
    source, target = (_blurred(measure, data.unit) for measure in data.measures)
    return Balanced(source, target)


RECIPES = [
    Recipe("line", lambda data: _line(data, None), without=_STORED),
    Recipe("circle", lambda data: _line(data, Circle(2, 1.3 * data.unit)), without=_STORED),
    Recipe("concave-assignment", _concave_assignment, without=(*_STORED, "padding"), degree=0.7),
    Recipe("gaussians", lambda data: _gaussians(data, 0), without=_STORED),
    Recipe("entropic-gaussians", lambda data: _gaussians(data, 0.3), without=_STORED),
    Recipe("gaussian-mixtures", _mixtures, without=_STORED),
]
