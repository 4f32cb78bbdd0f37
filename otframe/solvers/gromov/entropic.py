"""Gromov-Wasserstein with ε > 0."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator

from otframe.backends.arrays import precision, total
from otframe.plans import Plan
from otframe.problems.base import Result
from otframe.problems.gromov.problem import GromovWasserstein
from otframe.solvers.gromov.conditional_gradient import GromovConditionalGradient
from otframe.solvers.gromov.gibbs_descent import GibbsDescent
from otframe.solvers.gromov.linearised import Landscape
from otframe.solvers.gromov.search import (
    Descent,
    MultiStart,
    cheap_restarts,
    is_close_match,
    is_huge,
    step_seconds,
)
from otframe.solvers.gromov.starts import Starts
from otframe.solvers.loop import HIGHEST_FLOOR, Run
from otframe.solvers.registry import register

_EXACT_STEPS = 400
_RESTARTS_FOR_ONE = 8  # an entropic descent costs about this many exact ones


@register
class GromovSinkhorn(MultiStart):
    """Warm-started entropic transport on successive tangents. An iteration is one such problem.

    It starts from the unregularised solution, and from the product plan.

    Args:
        restarts: How many seeded starts the unregularised search makes; one in eight is made here too. By
            default, as many as are cheap.
        seed: Of those starts.
    """

    name = "gromov_sinkhorn"
    host_work = "the choice of starts, and the extrapolation between inner solves"
    _descent = GibbsDescent

    def declines(self, problem: GromovWasserstein) -> str | None:
        return None if problem.epsilon else "it needs epsilon > 0"

    def estimate(self, problem: GromovWasserstein) -> float:
        return 0.2 + 100 * step_seconds(problem)

    def solve(self, problem: GromovWasserstein, run: Run) -> Result:
        result = super().solve(problem, run)
        if result.potentials is not None:  # the plan is about to be held in the problem's precision
            plan = result.plan
            size = (total(abs(plan.f) * plan.a) + total(abs(plan.g) * plan.b)) / total(plan.a)
            run.allow_rounding(min(3 * precision(problem.like) * size / problem.epsilon, HIGHEST_FLOOR))
        return result

    def _starts(self, landscape: Landscape, run: Run, best: Callable[[], Descent]) -> Iterator[Plan]:
        problem = landscape.problem
        restarts = cheap_restarts(problem) if self.restarts is None else self.restarts
        exact = GromovConditionalGradient(restarts=self.restarts, seed=self.seed)
        sharp = run.solve(
            problem._replace(epsilon=0.0), exact, required=False, tol=1e-3, max_iter=_EXACT_STEPS
        )
        if math.isfinite(float(sharp.value)):
            yield sharp.plan
            hasty = self.restarts is None and restarts == 0
            if hasty and (is_huge(problem) or is_close_match(landscape, float(sharp.value))):
                return
        yield landscape.product
        starts = Starts(landscape, self.seed)
        for _ in range(restarts // _RESTARTS_FOR_ONE):
            yield starts.anchored(None)
