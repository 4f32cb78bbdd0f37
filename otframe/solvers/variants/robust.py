"""The worst case over a Wasserstein ball, by a search on its one multiplier."""

from __future__ import annotations

import math
from typing import NamedTuple

from otframe.backends import Array, Place, move, namespace
from otframe.backends.arrays import arange, precision
from otframe.plans import SparsePlan
from otframe.problems.base import Result
from otframe.problems.precise import widened
from otframe.problems.robust import Robust
from otframe.solvers.base import Solver
from otframe.solvers.loop import Run, Step
from otframe.solvers.registry import register


class _Choice(NamedTuple):
    """One candidate for each atom, with the loss that this gains and the budget that it spends."""

    columns: Array
    loss: float
    cost: float


@register
class MultiplierSearch(Solver[Robust]):
    """Keeps one choice of candidates within the budget and one beyond it, and prices at the rate between them.

    The dual is piecewise linear in the multiplier, so this ends at the exact answer. Each step is one
    matrix-free pass.
    """

    name = "multiplier_search"
    problem_type = Robust
    takes_numpy_views = True

    def estimate(self, problem: Robust) -> float:
        return 1e-3 + 5e-8 * math.prod(problem.geometry.shape)

    def solve(self, problem: Robust, run: Run) -> Result:
        place, problem = Place.of(problem.like), widened(problem)
        a, xp = problem.like, namespace(problem.like)
        scale, multiplier = problem._scale, 0.0

        def choice(columns: Array) -> _Choice:
            return _Choice(columns, *problem._totals(columns))

        near, far = choice(problem._nearest()), choice(problem._responses(0.0))
        budget = max(problem._budget, near.cost)
        if far.cost <= budget:
            near = far

        def share() -> float:
            return (budget - near.cost) / (far.cost - near.cost) if far.cost > budget else 0.0

        def step() -> Step:
            nonlocal near, far, multiplier
            if far.cost <= budget or far.loss <= near.loss:
                far, multiplier = near, 0.0
                return Step(0.0)
            multiplier = (far.loss - near.loss) / (far.cost - near.cost)
            found = choice(problem._responses(multiplier))
            gap = (found.loss - near.loss - multiplier * (found.cost - near.cost)) / scale
            done = gap <= 16 * precision(a)
            if not done:
                near, far = (found, far) if found.cost <= budget else (near, found)
            return Step(max(gap, 0.0), done=done)

        run.iterate(step, patience=200)
        rows, moved = arange(a.shape[0], a), xp.where(near.columns != far.columns, a * share(), 0.0)
        masses = xp.concat([a - moved, moved])
        kept = masses > 0
        rows, columns = xp.concat([rows, rows])[kept], xp.concat([near.columns, far.columns])[kept]
        plan = SparsePlan(rows, columns, masses[kept], problem.geometry.shape)
        return Result(move(plan, place), multiplier=multiplier)
