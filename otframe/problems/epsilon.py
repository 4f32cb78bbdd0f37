"""The strength of the regularisation."""

from __future__ import annotations

from dataclasses import dataclass

from otframe.backends import Array
from otframe.backends.inputs import as_number
from otframe.geometry import Geometry
from otframe.geometry.moments import cost_deviation


@dataclass(frozen=True)
class Relative:
    """ε as `ratio` times the standard deviation of the cost under a⊗b, or `ratio` for a constant cost.

    The number is fixed when the problem is declared, and has no gradient.
    """

    ratio: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "ratio", as_number(self.ratio, "Relative's ratio"))


def resolve_epsilon(epsilon: float | Relative, geometry: Geometry, a: Array, b: Array) -> float:
    if isinstance(epsilon, Relative):
        return epsilon.ratio * (cost_deviation(geometry, a, b) or 1.0)
    return as_number(epsilon, "epsilon")
