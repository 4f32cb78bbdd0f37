"""The cost whose unbalanced problem is a geodesic distance on the cone."""

from __future__ import annotations

import math

from otframe.backends import Array, namespace
from otframe.backends.arrays import dot, power
from otframe.backends.inputs import as_number
from otframe.costs.base import BuiltinCost


class HellingerKantorovich(BuiltinCost):
    """−log cos²(‖x − y‖ / scale), infinite from ‖x − y‖ = scale · π/2 on.

    With the penalty `KL(1)` on both sides, `Unbalanced` gives the squared Hellinger-Kantorovich distance.
    """

    def __init__(self, scale: float = 1) -> None:
        self.scale = as_number(scale, "scale", strict=True)

    def __call__(self, x: Array, y: Array) -> Array:
        xp, step = namespace(x), x - y
        angle = power(dot(step, step), 0.5) / self.scale
        reachable = angle < math.pi / 2
        return xp.where(reachable, xp.log1p(xp.tan(xp.where(reachable, angle, 0.0)) ** 2), math.inf)

    def __repr__(self) -> str:
        return f"HellingerKantorovich({self.scale:g})"
