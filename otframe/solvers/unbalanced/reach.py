"""Set aside the atoms that are forbidden every partner."""

from __future__ import annotations

import math
from typing import TypeVar

from otframe.backends import namespace
from otframe.backends.inputs import first_position
from otframe.errors import InfeasibleError
from otframe.geometry import Geometry
from otframe.problems.relaxed import transform
from otframe.problems.sides import Side

S = TypeVar("S", bound=Side)


def within_reach(geometry: Geometry, first: S, second: S, epsilon: float) -> tuple[S, S]:
    """The two sides, with no weight on such atoms.

    Raises:
        InfeasibleError: One of them has mass that must move.
    """
    if not geometry.forbids:
        return first, second
    return (
        _reachable(geometry, first, second, epsilon, "source"),
        _reachable(geometry.T, second, first, epsilon, "target"),
    )


def _reachable(geometry: Geometry, side: S, other: S, epsilon: float, name: str) -> S:
    xp = namespace(side.weights)
    stranded = transform(geometry, other, xp.zeros_like(other.weights), epsilon) == math.inf
    stranded = stranded & (side.weights > 0)
    if side.must_move and bool(xp.any(stranded)):
        raise InfeasibleError(
            f"The {name} atom {first_position(stranded)} is forbidden every partner, and its penalty does not "
            "let its mass stay. Allow more pairs, or use a penalty that is finite at zero, such as KL."
        )
    return side.on(xp.where(stranded, 0.0, side.weights))
