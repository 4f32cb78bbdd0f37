"""Transport that may create and destroy mass, at a price."""

from __future__ import annotations

import math
from typing import Any

from otframe.backends import Array, Place, move, namespace
from otframe.backends.arrays import divide, full, precision, total
from otframe.backends.gradients import detach, tracked_arrays
from otframe.backends.node import holds_user_code
from otframe.divergences import Divergence
from otframe.errors import InputError
from otframe.geometry import Geometry
from otframe.problems.balanced import Balanced
from otframe.problems.base import Solution
from otframe.problems.epsilon import Relative
from otframe.problems.implicit import Conditions
from otframe.problems.relaxed import RelaxedProblem
from otframe.problems.sides import Penalised

Penalties = tuple[Divergence | None, Divergence | None]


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

    def _sides(self) -> tuple[Penalised, Penalised]:
        first = Penalised(self.source.weights, self.penalty[0])
        if self.penalty[1] is self.penalty[0]:
            return first, first.on(Place.of(first.weights).receive(self.target.weights))
        return first, Penalised(self.target.weights, self.penalty[1])

    def _penalties(self, rows: Array, columns: Array) -> Array | float:
        weights = move(detach((self.source.weights, self.target.weights)), Place.of(rows))
        return sum(
            divergence._total(marginal, own)
            for divergence, marginal, own in zip(self.penalty, (rows, columns), weights, strict=True)
            if divergence is not None
        )

    def _primal_bound(self, solution: Solution, lower: float) -> float:
        plan, weights = solution.plan, (self.source.weights, self.target.weights)
        xp, factors = namespace(self.like), [full(own.shape, 1.0, own) for own in weights]
        for k, own in enumerate(weights):
            if self.penalty[k] is None:
                if total(xp.where(plan.marginals[k] > 0, 0.0, own)) > 2.0**-50 * total(own):
                    return math.inf
                factors[k] = divide(own, plan.marginals[k])
                plan = plan._scaled(*factors)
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
        own = (each for each in self.penalty if each is not None and holds_user_code(each))
        return tuple(each.phi(full((1,), 1.0, self.like)) for each in own)

    def __repr__(self) -> str:
        first, second = self.penalty
        return self._described(f"penalty={first if first is second else self.penalty!r}")
