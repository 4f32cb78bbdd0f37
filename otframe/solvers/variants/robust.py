"""The worst case over a Wasserstein ball, by a search on its one multiplier."""

from __future__ import annotations

import math

from otframe.backends import Place, move
from otframe.backends.arrays import arange, divide, full, precision
from otframe.plans import SparsePlan
from otframe.problems.base import Result
from otframe.problems.precise import widened
from otframe.problems.robust import Robust
from otframe.problems.robust.ball import Ball
from otframe.solvers.base import Solver
from otframe.solvers.loop import Run, Step
from otframe.solvers.registry import register
from otframe.solvers.unread import either, read


@register
class MultiplierSearch(Solver[Robust]):
    """Keeps one choice of candidates within the budget and one beyond it, and prices at the rate between them.

    The dual is piecewise linear in the multiplier, so this ends at the exact answer. Each step is one
    pass over the pairs.
    """

    name = "multiplier_search"
    problem_type = Robust
    takes_numpy_views = True

    def estimate(self, problem: Robust) -> float:
        return 1e-3 + 5e-8 * len(problem.source) * problem.losses.shape[0]

    def solve(self, problem: Robust, run: Run) -> Result:
        bracket = _Bracket(widened(problem)._ball())

        def step() -> Step:
            count = run.stride
            for _ in range(count):
                bracket.narrow()
            gap, done = read(bracket.gap, bracket.done)
            return Step(gap, count, done=bool(done))

        if not bool(bracket.done):
            run.iterate(step, patience=1000)
        return Result(move(bracket.plan(), Place.of(problem.like)), price=float(bracket.price))


class _Bracket:
    def __init__(self, ball: Ball) -> None:
        self._ball, self._scale = ball, ball.scale
        near, far = ball.nearest(), ball.worst()
        self._budget = max(ball.budget, float(near.cost))
        affordable = float(far.cost) <= self._budget
        self.done = affordable | (far.gain <= near.gain)
        self._near = far if affordable else near
        self._far = either(self.done, self._near, far)
        self.price, self.gap = full((), 0.0, ball.a), full((), math.inf, ball.a)

    def narrow(self) -> None:
        """Once done, it changes nothing."""
        ball, near, far = self._ball, self._near, self._far
        # If rounding hides the difference in gain, the price at which `far` was found proves `near` best.
        rate = (far.gain - near.gain) / (far.cost - near.cost)
        self.price = ball.xp.where(rate > 0, rate, self.price)
        found = ball.responses(ball.xp.where(rate > 0, rate, 1.0))
        gap = (found.gain - near.gain - self.price * (found.cost - near.cost)) / self._scale
        self.gap = ball.xp.where((gap > 0) & (rate > 0), gap, 0.0)
        self.done = (gap <= 16 * precision(gap)) | (rate <= 0)
        narrower = either(found.cost <= self._budget, (found, far), (near, found))
        self._near, self._far = either(self.done, (near, far), narrower)

    def plan(self) -> SparsePlan:
        """The mixture of the two choices that spends the budget."""
        xp, a, near, far = self._ball.xp, self._ball.a, self._near, self._far
        share = divide(self._budget - near.cost, far.cost - near.cost)
        moved = xp.where(near.columns != far.columns, a * share, 0.0)
        rows, masses = arange(a.shape[0], a), xp.concat([a - moved, moved])
        kept = masses > 0
        rows, columns = xp.concat([rows, rows])[kept], xp.concat([near.columns, far.columns])[kept]
        return SparsePlan(rows, columns, masses[kept], self._ball.costs.shape)
