"""The worst expected loss over a Wasserstein ball."""

from __future__ import annotations

import math
from typing import Any

from otframe.backends import Array, Place, adapter_of, cached, move, namespace
from otframe.backends.arrays import arange, divide, dot, full, masked_product, power, precision, take, total
from otframe.backends.gradients import with_gradient_of
from otframe.backends.inputs import as_floats, as_number, common_place, require_finite
from otframe.costs import Power
from otframe.errors import InfeasibleError, InputError
from otframe.geometry import Geometry
from otframe.geometry.base import ALL
from otframe.measures.measure import Measure, as_measure, as_points, atoms, points_of
from otframe.problems.base import Result, Solution
from otframe.problems.pairwise import PairwiseProblem, declare_pair
from otframe.problems.precise import widened
from otframe.problems.report import Certificate


class RobustSolution(Solution):
    """Its one potential is fᵢ = maxⱼ lossⱼ − λ dᵢⱼᵖ, the worst that atom i can do at the multiplier's price.

    Attributes:
        measure: The worst case, on the candidates.
        multiplier: λ, the slope of the value in radiusᵖ. It is 0 for p = ∞, where the value moves in jumps.
    """

    measure: Measure
    multiplier: Array


class Robust(PairwiseProblem):
    """max Σ βⱼ lossⱼ over the measures β on the candidates with W_p(measure, β) ≤ radius.

    Args:
        measure: The centre of the ball: atoms, or a bare `(n, d)` cloud.
        losses: One number for each candidate, or a function that gives them from the `(m, d)` candidates.
        candidates: The points that mass may move to; by default the measure's own.
        radius: The size of the ball, as a distance.
        p: The order, from 1 to `math.inf`.
        distance: A `Cost`, a function, a matrix or a geometry; Euclidean by default. `inf` forbids a move.
    """

    def __init__(
        self,
        measure: Any,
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
        measure = as_measure(measure, "measure", flat=None if positioned else "histogram")
        points = None if candidates is None else as_points(candidates, "candidates", measure.weights)
        if points is None and (positioned or callable(losses)):
            points = points_of(measure, "Robust with no distance matrix")
        losses = as_floats(losses(points) if callable(losses) else losses, "losses", measure.weights)
        count = losses.shape[:1] if points is None else points.shape[:1]
        if losses.ndim != 1 or tuple(losses.shape) != tuple(count) or not count[0]:
            raise InputError(
                f"losses has shape {tuple(losses.shape)}, but needs one number for each candidate: {tuple(count)}."
            )
        require_finite(losses, "losses")
        exponent = 1.0 if self.p == math.inf else self.p
        target = atoms(points, full(count[0], 1 / count[0], losses))
        source, target, geometry = declare_pair(
            measure, target, Power(exponent) if distance is None else distance, None
        )
        geometry = geometry if distance is None else _Powered(geometry, exponent)
        declared = source, target, geometry, adapter_of(losses).snapshot(losses)
        place = common_place([source.weights, losses])
        self.source, self.target, self.geometry, self.losses = move(declared, place)
        # A candidate that rounding alone puts outside the ball is inside.
        self._margin = 1 + 4 * exponent * precision(self.like)

    @property
    def _budget(self) -> float:
        """What ⟨dᵖ, P⟩ may reach. For p = ∞ the radius limits each move instead."""
        return math.inf if self.p == math.inf else self.radius**self.p

    @cached
    def _scale(self) -> float:
        xp = namespace(self.losses)
        return total(self.like) * (float(xp.max(self.losses) - xp.min(self.losses)) or 1.0)

    def _moves(self, columns: Array) -> Array:
        return self.geometry.entries(arange(len(self.source), columns), columns)

    def _totals(self, columns: Array) -> tuple[float, float]:
        """The expected loss above the least, and the cost, when each atom goes to its one column."""
        gains = take(self.losses, columns) - namespace(columns).min(self.losses)
        return total(self.like * gains), total(masked_product(self.like, self._moves(columns)))

    def _nearest(self) -> Array:
        """The cheapest candidate for each atom; raises if even that is outside the ball."""
        xp, a = namespace(self.like), self.like
        columns = self.geometry.prepared().best(xp.zeros_like(self.losses), 1)[1][:, 0]
        if self.p == math.inf:
            least = float(xp.max(xp.where(a > 0, self._moves(columns), 0.0)))
        else:
            least = self._totals(columns)[1] ** (1 / self.p)
        if least > self.radius * self._margin:
            raise InfeasibleError(
                f"No measure on the candidates is within {self.radius:.6g}: the closest is at {least:.6g}. "
                "Raise the radius, or add the measure's own points to the candidates."
            )
        return columns

    def _responses(self, multiplier: float) -> Array:
        """For each atom, the allowed candidate that maximises loss − multiplier · dᵖ."""
        xp, geometry = namespace(self.like), self.geometry
        if multiplier:
            return geometry.best((self.losses - xp.max(self.losses)) / multiplier, 1)[1][:, 0]
        found = []
        for rows in geometry.strips():
            costs = geometry.block(rows, ALL)
            allowed = costs <= self.radius * self._margin if self.p == math.inf else xp.isfinite(costs)
            losses = xp.where(allowed, self.losses, -math.inf)
            worst = losses == xp.max(losses, axis=1, keepdims=True)
            found.append(xp.argmin(xp.where(worst, costs, math.inf), axis=1))
        return xp.concat(found)

    def _dual(self, multiplier: float) -> tuple[Array, float]:
        columns = self._responses(multiplier)
        f = take(self.losses, columns)
        if not multiplier:
            return f, total(self.like * f)
        f = f - multiplier * self._moves(columns)
        return f, total(masked_product(self.like, f)) + multiplier * self._budget

    def evaluate(self, result: Result) -> Solution:
        plan, multiplier = result.plan, result.extras["multiplier"]
        wide, weights = widened(self), plan.marginals[1]
        f, upper = wide._dual(multiplier)
        least = float(namespace(f).min(wide.losses))
        gap = upper - least * total(self.like) - total(widened(weights) * (wide.losses - least))
        rounding = 8 * precision(f) * abs(upper)
        solution = RobustSolution(
            self,
            dot(weights, self.losses),
            plan,
            (Place.of(weights).receive(f),),
            max(gap - rounding, 0.0) / wide._scale,
        )
        solution.measure, solution.multiplier = (
            atoms(self.target.points, weights),
            full((), multiplier, weights),
        )
        return solution

    def certify(self, solution: Any) -> Certificate:
        xp, a = namespace(self.like), self.like
        plan = solution.plan._scaled(divide(a, solution.plan.marginals[0]), xp.ones_like(self.losses))
        nearest = self._nearest()
        safe, least = total(a * take(self.losses, nearest)), self._totals(nearest)[1]
        cost, share = float(plan._cost(self.geometry)), 1.0
        if self.p == math.inf:
            share = float(xp.max(self.geometry.entries(*plan._entries()[:2])) <= self.radius * self._margin)
        elif cost > max(self._budget, least) * self._margin:
            share = max(self._budget - least, 0.0) / (cost - least)
        share *= total(plan.marginals[0]) >= total(a) * (1 - 1e-12)
        lower = safe + share * (total(plan.marginals[1] * self.losses) - safe)
        rounding = 16 * solution._rounding * (self._scale + abs(lower))
        return Certificate(lower - rounding, self._dual(float(solution.multiplier))[1] + rounding)

    def differentiate(self, solution: Any) -> Solution:
        xp, f = namespace(self.like), solution.potentials[0]
        lagrangian = dot(solution.measure.weights, self.losses) + dot(
            xp.where(xp.isinf(f), 0.0, f), self.like
        )
        lagrangian = lagrangian - solution.multiplier * solution.plan._cost(self.geometry)
        return self._guarded(solution, value=with_gradient_of(solution.value, lagrangian))

    def __repr__(self) -> str:
        n, m = self.geometry.shape
        return f"Robust({n} atoms, {m} candidates, radius={self.radius:g}, p={self.p:g})"


class _Powered(Geometry):
    """A user's distances, raised to a power."""

    def __init__(self, distances: Geometry, exponent: float) -> None:
        self.distances, self.exponent = distances, exponent

    @property
    def shape(self) -> tuple[int, int]:
        return self.distances.shape

    @property
    def like(self) -> Array:
        return self.distances.like

    @property
    def _numbers_per_entry(self) -> int:
        return self.distances._numbers_per_entry

    def block(self, rows: slice, columns: slice) -> Array:
        return power(self.distances.block(rows, columns), self.exponent)

    def entries(self, rows: Array, columns: Array) -> Array:
        return power(self.distances.entries(rows, columns), self.exponent)

    def prepared(self) -> Geometry:
        xp, distances = namespace(self.like), self.distances.prepared()
        if float(xp.min(distances.best(full(self.shape[1], 0.0, self.like), 1)[0])) < 0:
            raise InputError("distance has a negative entry. Distances are zero or more.")
        return self._replace(distances=distances)
