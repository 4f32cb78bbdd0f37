"""Damped Newton steps, for when the plan is nearly a forest and sweeps pass mass along it too slowly."""

from __future__ import annotations

import math

from otframe.backends import Array, namespace
from otframe.backends.arrays import divide, exp, largest, precision
from otframe.geometry import Geometry
from otframe.geometry.base import ALL
from otframe.solvers.scaling.scheme import Scheme, Sweep

_MOST_HALVINGS = 30
_ALWAYS_AFFORDABLE = 2**25  # bytes; a Hessian this small is allowed under any memory budget


class Newton:
    """Alternates a Newton step, its length doubled or halved to the best, with a sweep.

    Attributes:
        best: The sweep from the current point.
    """

    def __init__(self, scheme: Scheme, start: Array, epsilon: float) -> None:
        self._scheme, self._epsilon = scheme, epsilon
        self._point = scheme.sweep(start, epsilon).image
        self.best = scheme.sweep(self._point, epsilon)
        self._damping = 1e-2 * min(float(self.best.residual), 1.0)

    def advance(self) -> None:
        damping = max(self._damping, 1e3 * precision(self._point))
        direction = self._scheme.newton_direction(self._point, self._epsilon, damping)
        length, found = self._search(direction)
        self._damping = min(damping * (1 / (4 * length) if length >= 1 else min(1 / length, 10)), 1.0)
        self._point = found.image
        self.best = self._scheme.sweep(self._point, self._epsilon)

    def _search(self, direction: Array) -> tuple[float, Sweep]:
        def at(length: float) -> Sweep:
            return self._scheme.sweep(self._point + length * direction, self._epsilon)

        start = float(self.best.objective)
        noise = 8 * precision(direction) * (abs(start) + largest(self._point))
        length, found = 1.0, at(1.0)
        factor = 2.0 if float(found.objective) >= start - noise else 0.5
        for _ in range(_MOST_HALVINGS):
            other = at(length * factor)
            rose = float(found.objective) >= start - noise
            if rose and not float(other.objective) > float(found.objective) + noise:
                break
            length, found = length * factor, other
        return length, found if float(found.objective) >= start - noise else self.best


def pair_newton_price(geometry: Geometry) -> float:
    """The cost in sweeps of `pair_newton_direction`, whose matrix has one row for each column of the costs."""
    n, m = geometry.shape
    if 8 * m * m > max(geometry.memory_budget, _ALWAYS_AFFORDABLE):
        return math.inf
    return (4e-4 + 6e-9 * n * m + 1e-11 * m * m * (n + m)) / (1e-4 + 1.5e-10 * n * m)


def pair_newton_direction(
    geometry: Geometry,
    exponents: tuple[Array, Array],
    epsilon: float,
    wanted: Array,
    damping: float,
    row_curvature: Array | float = 0.0,
    column_curvature: Array | float = 0.0,
) -> Array:
    """The Newton step in g for a two-marginal dual in which f is kept optimal.

    Args:
        geometry: The costs.
        exponents: (F, G) such that the plan is exp((F + G − C) / ε).
        epsilon: ε.
        wanted: The column sums that optimality asks for.
        damping: Added to the Hessian, relative to `wanted`.
        row_curvature: ε times the curvature of a marginal penalty in each fᵢ; 0 for an exact marginal.
        column_curvature: The same in each gⱼ.
    """
    (f, g), xp = exponents, namespace(wanted)
    m, floor = geometry.shape[1], precision(g) ** 2
    unit = divide(xp.ones_like(wanted), xp.sqrt(wanted))
    overlap, received = 0.0, 0.0
    for rows in geometry.strips(max(m * m, 2**20)):
        plan = exp((g - geometry.block(rows, ALL) + f[rows, None]) / epsilon)
        received = received + xp.sum(plan, axis=0)
        stiffness = xp.sum(plan, axis=1) + (
            row_curvature if isinstance(row_curvature, float) else row_curvature[rows]
        )
        plan = divide(plan, xp.sqrt(stiffness)[:, None]) * unit
        plan = xp.where(plan > floor, plan, 0.0)  # their products would be subnormal, and very slow
        overlap = overlap + plan.T @ plan
    diagonal = (received + column_curvature) * unit * unit + damping
    hessian = xp.eye(m, dtype=g.dtype, device=g.device) * diagonal - overlap
    return epsilon * unit * xp.linalg.solve(hessian, (unit * (wanted - received))[:, None])[:, 0]
