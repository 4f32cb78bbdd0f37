"""What the problems share whose objective is not a sum of costs over pairs."""

from __future__ import annotations

from typing import Any

from otframe.backends import Array, move
from otframe.backends.inputs import common_place
from otframe.errors import InputError
from otframe.measures.measure import Measure, as_measure, points_of
from otframe.problems.balanced import Balanced, require_equal_masses
from otframe.problems.base import Problem, Solution


class CloudsProblem(Problem):
    """A problem over the couplings of two clouds of atoms.

    Attributes:
        source: The first measure.
        target: The second, of the same mass.
    """

    source: Measure
    target: Measure

    def _declare(self, source: Any, target: Any) -> None:
        measures = as_measure(source, "source"), as_measure(target, "target")
        points = [points_of(measure, type(self).__name__) for measure in measures]
        self.source, self.target = move(measures, common_place(points))
        require_equal_masses(self.source.weights, self.target.weights)

    @property
    def like(self) -> Array:
        return self.source.weights

    @property
    def _points(self) -> tuple[Array, Array]:
        return self.source.points, self.target.points

    def _require_one_space(self, purpose: str) -> None:
        first, second = (points.shape[1] for points in self._points)
        if first != second:
            raise InputError(
                f"{purpose} needs points of one dimension, but source has {first} and target has {second}."
            )

    def _map(self, solution: Solution, points: Any) -> Array:
        return Balanced(self.source, self.target, _no_cost)._map(solution, points)

    def _interpolate(self, solution: Solution, t: float) -> Any:
        self._require_one_space("interpolate")
        return Balanced(self.source, self.target, _no_cost)._interpolate(solution, t)


def _no_cost(x: Array, y: Array) -> Array:
    """A stand-in under which points average and move along straight lines, whatever their dimensions."""
    return 0 * (x[..., 0] + y[..., 0])
