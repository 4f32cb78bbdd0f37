"""The declaration, value, certificate and gradient of the robust problem."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from otframe.backends import Array, Place, adapter_of, from_host, move, namespace
from otframe.backends.arrays import (
    divide,
    dot,
    full,
    largest,
    precision,
    quietly,
    take,
    total,
)
from otframe.backends.gradients import with_gradient_of
from otframe.backends.inputs import as_floats, as_number, common_place, require_finite
from otframe.costs import Euclidean
from otframe.errors import InputError
from otframe.measures.measure import Measure, as_measure, as_points, atoms, points_of
from otframe.problems.base import Result, Solution
from otframe.problems.pairwise import PairwiseProblem, declare_pair
from otframe.problems.precise import widened
from otframe.problems.report import Certificate
from otframe.problems.robust.ball import Ball


class RobustSolution(Solution):
    """Its one potential is fᵢ = maxⱼ lossⱼ − λ dᵢⱼᵖ, the worst that atom i can do at the multiplier's price.

    Attributes:
        measure: The worst case, on the candidates.
        multiplier: λ, the slope of the value in radiusᵖ. It is 0 for p = ∞, where the value moves in jumps.
    """

    measure: Measure
    multiplier: Array
    _price: float  # the multiplier in the ball's units


class Robust(PairwiseProblem):
    """max Σ βⱼ lossⱼ over the measures β on the candidates with W_p(source, β) ≤ radius.

    Args:
        source: The centre of the ball: atoms, or a bare `(n, d)` cloud.
        losses: One number for each candidate, or a function that gives them from the `(m, d)` candidates.
        candidates: The points that mass may move to; by default the source's own.
        radius: The size of the ball, as a distance.
        p: The order, from 1 to `math.inf`.
        distance: A `Cost`, a function, a matrix or a geometry; Euclidean by default. `inf` forbids a move.
    """

    def __init__(
        self,
        source: Any,
        losses: Any,
        candidates: Any = None,
        *,
        radius: float,
        p: float = 2,
        distance: Any = None,
    ) -> None:
        self.radius, self.epsilon = as_number(radius, "radius"), 0.0
        self.p = math.inf if p == math.inf else as_number(p, "p", least=1)
        positioned = distance is None or callable(distance)
        source = as_measure(source, "source", flat=None if positioned else "histogram")
        points = None if candidates is None else as_points(candidates, "candidates", source.weights)
        if points is None and (positioned or callable(losses)):
            points = points_of(source, "Robust with no distance matrix")
        losses = _as_losses(losses, points, source.weights)
        target = atoms(points, full(losses.shape[0], 1 / losses.shape[0], losses))
        pair = declare_pair(source, target, Euclidean() if distance is None else distance, None)
        declared = move((*pair, losses), common_place([pair[0].weights, losses]))
        self.source, self.target, self.geometry, self.losses = declared
        self._rounding = precision(self.like)

    def _ball(self) -> Ball:
        return Ball(self.like, self.losses, self.geometry, self.radius, self.p, self._rounding)

    @quietly
    def evaluate(self, result: Result) -> Solution:
        ball, price, weights = widened(self)._ball(), result.extras["price"], result.plan.marginals[1]
        f, upper = ball.dual(price)
        # Measured from the least loss, so that a large constant in the losses does not magnify rounding.
        least = float(ball.xp.min(ball.losses))
        gap = upper - least * total(ball.a) - total(widened(weights) * (ball.losses - least))
        residual = max(gap - 8 * precision(f) * abs(upper), 0.0) / ball.scale
        potentials = (Place.of(weights).receive(f),)
        return RobustSolution(self, dot(weights, self.losses), result.plan, potentials, residual)._replace(
            measure=atoms(self.target.points, weights),
            multiplier=from_host(price and np.float64(price) / ball.unit_cost, weights),
            _price=price,
        )

    def certify(self, solution: Any) -> Certificate:
        """Below, the plan mixed with the closest measure until it is inside the ball."""
        ball, xp, a = self._ball(), namespace(self.like), self.like
        plan = solution.plan._scaled(divide(a, solution.plan.marginals[0]), xp.ones_like(self.losses))
        nearest, share = ball.nearest(), 1.0
        safe, least = total(a * take(self.losses, nearest.columns)), float(nearest.cost)
        rows, columns, masses = plan._entries()
        costs = ball.costs.entries(rows, columns)
        if total(masses) < total(a) * (1 - 1e-12) or not bool(xp.all(ball.allows(costs))):
            share = 0.0
        elif (cost := total(masses * costs)) > max(ball.budget, least) * ball.margin:
            share = max(ball.budget - least, 0.0) / (cost - least)
        lower = safe + share * (total(plan.marginals[1] * self.losses) - safe)
        rounding = (
            16 * solution._rounding * (min(ball.scale, 2 * total(a) * largest(self.losses)) + abs(lower))
        )
        return Certificate(lower - rounding, ball.dual(solution._price)[1] + rounding)

    def differentiate(self, solution: Any) -> Solution:
        xp, f = namespace(self.like), solution.potentials[0]
        lagrangian = dot(solution.measure.weights, self.losses) + dot(
            xp.where(xp.isinf(f), 0.0, f), self.like
        )
        lagrangian = lagrangian - solution._price * solution.plan._cost(self._ball().costs)
        return self._guarded(solution, value=with_gradient_of(solution.value, lagrangian))

    @quietly
    def _transport_cost(self, solution: Solution) -> Array:
        ball = self._ball()
        return solution.plan._cost(ball.costs) * ball.unit_cost

    def __repr__(self) -> str:
        n, m = self.geometry.shape
        return f"Robust({n} atoms, {m} candidates, radius={self.radius:g}, p={self.p:g})"


def _as_losses(losses: Any, candidates: Array | None, like: Array) -> Array:
    """One finite number for each candidate. With a distance matrix, the candidates may have no positions."""
    losses = as_floats(losses(candidates) if callable(losses) else losses, "losses", like)
    count = tuple(losses.shape[:1] if candidates is None else candidates.shape[:1])
    if losses.ndim != 1 or tuple(losses.shape) != count or not count[0]:
        raise InputError(
            f"losses has shape {tuple(losses.shape)}, but needs one number for each candidate: {count}."
        )
    require_finite(losses, "losses")
    return adapter_of(losses).snapshot(losses)
