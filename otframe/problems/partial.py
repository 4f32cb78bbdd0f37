"""Transport of a given share of the mass."""

from __future__ import annotations

import math
from typing import Any

from otframe.backends import Array, namespace
from otframe.backends.arrays import finite, full, precision, total
from otframe.backends.inputs import as_number
from otframe.errors import InputError
from otframe.geometry import Geometry
from otframe.plans import Plan
from otframe.problems.base import Solution
from otframe.problems.bounds import mass_tolerance
from otframe.problems.epsilon import Relative
from otframe.problems.implicit import Conditions
from otframe.problems.precise import within_marginals
from otframe.problems.relaxed import RelaxedProblem
from otframe.problems.repair import rerouted
from otframe.problems.sides import Capped

_ROUNDING = 2.0**-46  # of a sum of masses


class Partial(RelaxedProblem):
    """min ⟨C, P⟩ + ε KL(P | a⊗b) over P ≥ 0 with P1 ≤ a, Pᵀ1 ≤ b and ΣP = mass.

    Args:
        source: A measure. A bare 2-D array is a uniform cloud; a 1-D one is a histogram if the cost is a matrix.
        target: Likewise, of any mass.
        cost: A `Cost`, a function or a matrix; ‖x − y‖² by default.
        mass: How much to move: above 0, and at most the lighter measure's mass.
        geometry: The costs given outright, in place of `cost`.
        epsilon: 0 for the exact problem, a positive number, or `Relative(r)`.
    """

    def __init__(
        self,
        source: Any,
        target: Any,
        cost: Any = None,
        *,
        mass: float,
        geometry: Geometry | None = None,
        epsilon: float | Relative = 0,
    ) -> None:
        self._declare(source, target, cost, geometry, epsilon)
        self.mass = as_number(mass, "mass", strict=True)
        first, second = total(self.source.weights), total(self.target.weights)
        if self.mass > min(first, second) * (1 + mass_tolerance(precision(self.like))):
            raise InputError(
                f"mass is {self.mass:.9g}, but source has {first:.9g} and target has {second:.9g}. "
                f"At most {min(first, second):.9g} can be moved."
            )

    def _sides(self) -> tuple[Capped, Capped]:
        a, b = self.source.weights, self.target.weights
        mass = min(self.mass, total(a), total(b))
        return Capped(a, mass), Capped(b, mass)

    def _penalties(self, rows: Array, columns: Array) -> float:
        return 0.0

    def _conditions(self, f: Array, g: Array) -> Conditions:
        xp = namespace(f)
        rows, columns = (xp.where(p == xp.max(p), math.inf, xp.zeros_like(p)) for p in (f, g))
        return Conditions(rows, columns, (0.5, 0.5))

    def _primal_bound(self, solution: Solution, sides: tuple[Capped, Capped], lower: float) -> float:
        if self.geometry.forbids and (upper := self._rerouted_bound(solution.plan, *sides)) < math.inf:
            return upper
        parts = zip(sides, solution.plan.marginals, strict=True)
        rows, columns = (side.feasible(finite(own)) for side, own in parts)
        return self._bound_at(solution, rows, columns, lower)

    def _rerouted_bound(self, plan: Plan, first: Capped, second: Capped) -> float:
        """A mixture of the plan, cut down to fit, and one that moves enough; the objective is convex."""
        a, b, mass = first.weights, second.weights, first.mass
        plan = within_marginals(plan, a, b)[0]
        if not math.isfinite(moved := total(plan.marginals[0])):
            return math.inf
        if moved >= mass * (1 - _ROUNDING):
            return float(self._objective(plan._scaled(full(a.shape, mass / moved, a), full(b.shape, 1.0, b))))
        xp, room = namespace(a), 2 * (mass - moved)
        a, b = (xp.minimum(own, have + room) for own, have in zip((a, b), plan.marginals, strict=True))
        fuller = rerouted(self.geometry, a, b, plan, math.inf)
        if fuller is None or (most := total(fuller.marginals[0])) < mass * (1 - _ROUNDING):
            return math.inf
        share = min((mass - moved) / (most - moved), 1.0)
        return (1 - share) * float(self._objective(plan)) + share * float(self._objective(fuller))

    def __repr__(self) -> str:
        return self._described(f"mass={self.mass:.6g}")


def level_gauge(f: Array, g: Array) -> tuple[Array, Array]:
    """The potentials shifted so that max f = max g, which is then half the price of a further unit of mass."""
    shift = (namespace(f).max(f) - namespace(g).max(g)) / 2
    return f - shift, g + shift
