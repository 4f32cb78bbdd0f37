"""Weak transport by a primal-dual interior-point method on the conditional laws."""

from __future__ import annotations

import math
from typing import NamedTuple

from otframe.backends import Array, Place, adapter_of, move, namespace
from otframe.backends import hermitian as h
from otframe.backends.arrays import clip, dot, full, precision, total
from otframe.errors import require_fits
from otframe.problems.base import Result
from otframe.problems.precise import widened
from otframe.problems.weak import Weak
from otframe.problems.weak.objective import Barycentric, Objective
from otframe.solvers.base import Solver
from otframe.solvers.loop import Run, Step
from otframe.solvers.registry import register
from otframe.solvers.support import Support
from otframe.solvers.unread import either, read, surely
from otframe.solvers.variants.weak.rows import BarycentricRows, DenseRows, Rows

_HALVINGS = 20
_LEAST_SLACK = 0.03  # of the last


@register
class WeakInteriorPoint(Solver[Weak]):
    """Mehrotra's predictor and corrector. The rows decouple, which leaves one m×m system a step."""

    name = "weak_interior_point"
    problem_type = Weak
    takes_numpy_views = True

    def estimate(self, problem: Weak) -> float:
        return 1e-2 + 1e-8 * len(problem.source) * len(problem.target) ** 2

    def solve(self, problem: Weak, run: Run) -> Result:
        n, m = len(problem.source), len(problem.target)
        depth = problem._points[1].shape[1] if problem.cost is None else 2 * m
        size = 8.0 * m * (n * (4 * depth + 14) + 4 * m)
        require_fits(f"Weak transport between {n} and {m} atoms", size, "Reduce them with Quantization.")
        path = _CentralPath(widened(problem)._objective(), run.tol / 2)

        def step() -> Step:
            count = run.stride
            for _ in range(count):
                path.advance()
            residual, broken = read(path.residual, path.broken)
            if broken:
                run.stall()
            return Step(2 * residual, count)

        run.iterate(step, default_max_iter=300, patience=25)
        laws, g = move(path.best, Place.of(problem.like))
        return Result(laws=laws, g=g)


class _Point(NamedTuple):
    """On the heavy targets; also a direction from such a point."""

    laws: Array
    slack: Array
    g: Array

    def moved(self, length: Array, direction: _Point) -> _Point:
        """The slack only scales the steps, so one entry that would turn negative need not hold the rest back."""
        laws, slack, g = (own + length * change for own, change in zip(self, direction, strict=True))
        return _Point(laws, namespace(slack).maximum(slack, _LEAST_SLACK * self.slack), g)


class _CentralPath:
    """Follows lawᵢⱼ · slackᵢⱼ = μ bⱼ. A row's equations do not involve its weight, which may be zero.

    Attributes:
        best: The laws and g, on all targets, that had the least residual.
        residual: That of the last point; if rounding has `broken` the path, of the best one.
    """

    def __init__(self, objective: Objective, goal: float) -> None:
        xp = self._xp = objective.xp
        self._objective, self._goal = objective, goal
        self._columns = Support(xp.where(objective.heavy, objective.b, 0.0))
        self._light = xp.where(objective.heavy, 0.0, objective.shares)
        self._a, b = objective.a / total(objective.a), self._columns.restrict(objective.b)
        self._b = b / total(b)
        laws = xp.ones_like(self._a)[:, None] * self._b
        slopes = self._slopes(laws)
        excess = slopes - xp.min(slopes, axis=1, keepdims=True)
        slack = excess + dot(excess, self._b)[:, None] + (objective.scale / objective.mass or 1.0)
        self._point = _Point(laws, slack, xp.zeros_like(b))
        self.best, self._least = self._whole(self._point), full((), math.inf, b)

    def advance(self) -> None:
        """Once done or broken, it repeats its last step, which is known to factor, and keeps nothing of it."""
        xp, point = self._xp, self._stepped(self._point)
        whole = self._whole(point)
        residual = self._objective.residual(*whole)
        self.best, self._least = either(residual < self._least, (whole, residual), (self.best, self._least))
        self.broken = ~xp.isfinite(residual + xp.max(point.laws / point.slack))
        self.residual = xp.where(self.broken, self._least, residual)
        self._point = either(self.broken | (residual <= self._goal), self._point, point)

    def _padded(self, laws: Array) -> Array:
        """Every row sends each light target its own share."""
        return laws if self._columns.is_whole else self._columns.pad(laws.T).T + self._light

    def _whole(self, point: _Point) -> tuple[Array, Array]:
        laws, g = self._padded(point.laws), self._columns.pad(point.g)
        return laws, g if self._columns.is_whole else self._objective.extended(laws, g)

    def _slopes(self, laws: Array) -> Array:
        return self._columns.restrict(self._objective.slopes(self._padded(laws)).T).T

    def _rows(self, point: _Point) -> Rows:
        if isinstance(self._objective, Barycentric):
            return BarycentricRows(self._columns.restrict(self._objective.y), point.laws / point.slack)
        return DenseRows(self._slopes, point.laws, point.laws / point.slack)

    def _stepped(self, point: _Point) -> _Point:
        xp, b = self._xp, self._b
        newton = _Newton(point, self._slopes(point.laws), self._rows(point), self._a, b)

        predictor = newton.toward(0.0)
        length = self._reach(point, predictor)
        gap, predicted = (
            dot(self._a, dot(at.laws, at.slack)) for at in (point, point.moved(length, predictor))
        )
        mu = gap * clip((predicted / gap) ** 2, 0.01, 0.9)

        direction = newton.toward(mu * b - length * predictor.laws * predictor.slack)
        length = self._reach(point, direction)
        if not isinstance(self._objective, Barycentric):  # a step on a quadratic cost needs no test
            descends = self._descends(point, length * direction.laws, mu)
            if not surely(descends):
                length, direction = either(descends, (length, direction), self._cautious(point, newton, mu))
        laws, slack, g = point.moved(length, direction)
        return _Point(laws / xp.sum(laws, axis=1, keepdims=True), slack, g)

    def _reach(self, point: _Point, direction: _Point) -> Array:
        """The length, at most 1, that keeps the laws positive."""
        return 1 / clip(-self._xp.min(direction.laws / point.laws) / 0.99, least=1.0)

    def _cautious(self, point: _Point, newton: _Newton, mu: Array) -> tuple[Array, _Point]:
        """A step with no correction, halved until it descends."""
        direction = newton.toward(mu * self._b)
        length = self._reach(point, direction)
        for _ in range(_HALVINGS):
            descends = self._descends(point, length * direction.laws, mu)
            if surely(descends):
                break
            length = self._xp.where(descends, length, length / 2)
        return length, direction

    def _descends(self, point: _Point, change: Array, mu: Array) -> Array:
        """Whether the barrier function falls."""
        a, costs = self._a, self._objective.costs
        before, after = (dot(a, costs(self._padded(laws))) for laws in (point.laws, point.laws + change))
        barrier = dot(a, dot(self._xp.log1p(change / point.laws), self._b))
        return after - before - mu * barrier - dot(a @ change, point.g) <= 1e-13 * abs(before)


class _Newton:
    """The equations at one point, reduced to an m×m system in g that is scaled to a unit diagonal."""

    def __init__(self, point: _Point, slopes: Array, rows: Rows, a: Array, b: Array) -> None:
        self._point, self._rows, self._a, self._b = point, rows, a, b
        sizes = self._sizes = (a @ (point.laws / point.slack)) ** 0.5
        gauge = sizes[:, None] * sizes / dot(sizes, sizes)  # fixes the constant in g
        self._system = h.shifted(rows.summed(a) / sizes / sizes[:, None] + gauge, 16 * precision(a))
        reduced = slopes - point.g
        self._reduced = reduced - dot(reduced, point.laws)[:, None]

    def toward(self, target: Array | float) -> _Point:
        """The direction toward law · slack = target."""
        laws, slack, _ = self._point
        change, prices = self._rows.apply(target / laws - self._reduced), 0.0
        for _ in range(2):  # the second round takes out the first one's rounding
            lacking = (self._b - self._a @ (laws + change)) / self._sizes
            more = adapter_of(laws).solve_regular(self._system, lacking[:, None])[:, 0] / self._sizes
            change, prices = change + self._rows.apply(more[None, :]), prices + more
        return _Point(change, (target - slack * change) / laws - slack, prices)
