"""Transport that may create and destroy mass, at a price."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

from otframe.backends import Array, Place, move, namespace
from otframe.backends.arrays import clip, divide, precision, total
from otframe.backends.gradients import detach, tracked_arrays
from otframe.divergences import Divergence
from otframe.divergences.base import probes
from otframe.errors import InputError
from otframe.geometry import Geometry
from otframe.plans import Plan
from otframe.problems.balanced import Balanced
from otframe.problems.base import Solution
from otframe.problems.epsilon import Relative
from otframe.problems.implicit import Conditions
from otframe.problems.precise import within_marginals
from otframe.problems.relaxed import CLOSED, RelaxedProblem
from otframe.problems.repair import rerouted
from otframe.problems.sides import NEGLIGIBLE, Penalised, restored

Penalties = tuple[Divergence | None, Divergence | None]
Sides = tuple[Penalised, Penalised]


def as_penalties(penalty: Any) -> Penalties:
    """A divergence or `None` for each marginal."""
    pair = tuple(penalty) if isinstance(penalty, tuple | list) else (penalty, penalty)
    if len(pair) != 2 or not all(each is None or isinstance(each, Divergence) for each in pair):
        raise InputError(
            "penalty must be a divergence such as otframe.divergences.KL(1.0), or a pair of them in which "
            f"None keeps a marginal exact; got {penalty!r}."
        )
    return pair[0], pair[1]


class Unbalanced(RelaxedProblem):
    """min ⟨C, P⟩ + D₁(P1 | a) + D₂(Pᵀ1 | b) + ε KL(P | a⊗b) over all P ≥ 0.

    Args:
        source: A measure. A bare 2-D array is a uniform cloud; a 1-D one is a histogram if the cost is a matrix.
        target: Likewise, of any mass.
        cost: A `Cost`, a function or a matrix; ‖x − y‖² by default.
        penalty: One divergence for both marginals, or a pair. `None` keeps a marginal exact; with both kept
            exact, this builds a `Balanced`.
        geometry: The costs given outright, in place of `cost`.
        epsilon: 0 for the exact problem, a positive number, or `Relative(r)`.

    Attributes:
        penalty: The pair (D₁, D₂).
    """

    def __new__(cls, *arguments: Any, **options: Any) -> Any:
        if "penalty" in options and as_penalties(options["penalty"]) == (None, None):
            return Balanced(
                *arguments, **{name: given for name, given in options.items() if name != "penalty"}
            )
        return super().__new__(cls)

    def __init__(
        self,
        source: Any,
        target: Any,
        cost: Any = None,
        *,
        penalty: Divergence | Penalties | None,
        geometry: Geometry | None = None,
        epsilon: float | Relative = 0,
    ) -> None:
        self._declare(source, target, cost, geometry, epsilon)
        self.penalty = as_penalties(penalty)

    def _sides(self) -> Sides:
        return Penalised.pair(self.source.weights, self.target.weights, *self.penalty)

    def _penalties(self, rows: Array, columns: Array) -> Array | float:
        weights = move(detach((self.source.weights, self.target.weights)), Place.of(rows))
        return sum(
            divergence._total(restored(marginal, own), own)
            for divergence, marginal, own in zip(self.penalty, (rows, columns), weights, strict=True)
            if divergence is not None
        )

    def _primal_bound(self, solution: Solution, sides: Sides, lower: float) -> float:
        upper = math.inf
        for bound in self._primal_bounds(solution, sides, lower):
            if (upper := min(upper, bound)) - lower <= CLOSED * abs(lower):
                break
        return upper

    def _primal_bounds(self, solution: Solution, sides: Sides, lower: float) -> Iterator[float]:
        """From the plan, and then from its roundings: at a kink of a heavy penalty, any error is dear."""
        plan = solution.plan
        yield self._feasible_objective(plan)
        potentials = [
            clip(f, side.floor, side.far) for side, f in zip(sides, solution.potentials, strict=True)
        ]
        parts = zip(sides, potentials, plan.marginals, strict=True)
        asked = [side.asked(f, marginal, self.epsilon) for side, f, marginal in parts]
        if None not in self.penalty:
            yield from (self._feasible_objective(_fitted(plan, k, asked[k])) for k in (0, 1))
        for goals in (asked, [side.weights for side in sides]):
            if (marginals := _of_one_mass(sides, potentials, goals)) is None:
                continue
            if not self.geometry.forbids:
                yield self._bound_at(solution, *marginals, lower)
            elif found := rerouted(
                self.geometry, *marginals, within_marginals(plan, *marginals)[0], math.inf
            ):
                yield self._feasible_objective(found)

    def _feasible_objective(self, plan: Plan) -> float:
        """The objective, once the plan is scaled to the marginal that is kept exactly, if one is."""
        if None in self.penalty:
            k = self.penalty.index(None)
            weights = (self.source, self.target)[k].weights
            unserved = total(namespace(weights).where(plan.marginals[k] > 0, 0.0, weights))
            plan, mass = _fitted(plan, k, weights), total(weights)
            # The scaling is itself rounded, and is lost altogether where ε is far below the potentials.
            if unserved > NEGLIGIBLE * mass or not total(abs(plan.marginals[k] - weights)) <= 1e-3 * mass:
                return math.inf
        return float(self._objective(plan))

    def _conditions(self, f: Array, g: Array) -> Conditions:
        place, curvatures = Place.of(f), []
        for side, potential in zip(self._sides(), move((f, g), place.widened()), strict=True):
            xp, blur = namespace(potential), 4 * precision(f) * abs(potential)
            held = (potential - blur <= side.floor) | (potential + blur >= side.far)
            curvatures.append(
                place.receive(xp.where(held, math.inf, self.epsilon * side.dual.curvature(potential)))
            )
        return Conditions(curvatures[0], curvatures[1])

    def _tunes_penalties(self) -> bool:
        return bool(tracked_arrays(self.penalty, self._probes()))

    def _probes(self) -> tuple[Array, ...]:
        return probes(self.penalty, self.like)

    def __repr__(self) -> str:
        first, second = self.penalty
        return self._described(f"penalty={first if first is second else self.penalty!r}")


def _fitted(plan: Plan, k: int, marginal: Array) -> Plan:
    """The plan scaled so that its k-th marginal is this one."""
    factors = [namespace(own).ones_like(own) for own in plan.marginals]
    factors[k] = divide(marginal, plan.marginals[k])
    return plan._scaled(*factors)


def _of_one_mass(sides: Sides, potentials: list[Array], asked: list[Array]) -> tuple[Array, Array] | None:
    """The two marginals, brought to one mass by the atoms that mind a change least."""
    xp, excess, ease = namespace(asked[0]), total(asked[0]) - total(asked[1]), []
    nudge = math.copysign(1e-6 * min(side.dual.weight for side in sides), excess)
    for side, f, marginal, sign in zip(sides, potentials, asked, (1, -1), strict=True):
        change = abs(divide(side.wanted(f + sign * nudge), marginal, 1.0) - 1)
        ease.append(
            marginal * (0.0 if side.is_exact else clip(xp.where(change > 0, change, 0.0), 1e-20, 1.0))
        )
    share = excess / (xp.sum(ease[0]) + xp.sum(ease[1]))
    rows, columns = asked[0] - share * ease[0], asked[1] + share * ease[1]
    return (rows, columns) if bool(xp.all(xp.concat([rows, columns]) >= 0) & (xp.sum(rows) > 0)) else None
