"""Transport of a given share of the mass."""

from __future__ import annotations

import math
from typing import Any

from otframe.backends import Array, namespace
from otframe.backends.arrays import all_finite, full, precision, total
from otframe.backends.inputs import as_number
from otframe.errors import InputError
from otframe.geometry import Geometry
from otframe.plans.base import information
from otframe.problems.base import Solution
from otframe.problems.bounds import mass_tolerance, primal_bound
from otframe.problems.epsilon import Relative
from otframe.problems.implicit import Conditions
from otframe.problems.relaxed import RelaxedProblem
from otframe.problems.sides import Capped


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

    def _primal_bound(self, solution: Solution, lower: float) -> float:
        """Choose feasible marginals near the plan's, and round the plan to them as a balanced one."""
        (first, second), plan, one = self._sides(), solution.plan, full((), 1.0, self.like)
        a, b = _feasible(first, plan.marginals[0]), _feasible(second, plan.marginals[1])
        upper = primal_bound(self.geometry, a, b, plan, self.epsilon, solution._rounding, lower)
        # From KL(P | a⊗b) for those marginals to the same for the weights.
        change = float(information(a, first.weights, one) + information(b, second.weights, one))
        return upper + self.epsilon * (change + total(first.weights) * total(second.weights) - first.mass**2)

    def __repr__(self) -> str:
        return self._described(f"mass={self.mass:.6g}")


def level_gauge(f: Array, g: Array) -> tuple[Array, Array]:
    """The potentials shifted so that max f = max g, which is then half the price of a further unit of mass."""
    shift = (namespace(f).max(f) - namespace(g).max(g)) / 2
    return f - shift, g + shift


def _feasible(side: Capped, marginal: Array) -> Array:
    xp = namespace(marginal)
    kept = xp.minimum(marginal if all_finite(marginal) else xp.zeros_like(marginal), side.weights)
    missing = side.mass - total(kept)
    if missing <= 2.0**-50 * side.mass:
        return kept * (side.mass / total(kept))
    room = side.weights - kept
    in_use = xp.minimum(room, kept)  # an atom that the plan avoids may be far away
    if total(in_use) >= missing:
        room = in_use
    return kept + room * (missing / max(total(room), missing))
