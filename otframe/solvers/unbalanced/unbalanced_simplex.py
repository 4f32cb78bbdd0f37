"""Exact unbalanced transport."""

from __future__ import annotations

import math
from contextlib import suppress

import numpy as np

from otframe.backends import to_host
from otframe.backends.arrays import total
from otframe.errors import InfeasibleError, InputError
from otframe.geometry import Geometry
from otframe.geometry.moments import cost_spread, cost_step
from otframe.plans import SparsePlan
from otframe.problems.base import Result
from otframe.problems.sides import Penalised
from otframe.problems.unbalanced import Unbalanced
from otframe.solvers.base import Solver
from otframe.solvers.entropic.sinkhorn import warm_potentials
from otframe.solvers.loop import Run
from otframe.solvers.registry import register
from otframe.solvers.unbalanced.gap import checked, overpays
from otframe.solvers.unbalanced.reach import within_reach
from otframe.solvers.unbalanced.refinement import Refinement

_BLUR = 0.005  # the ε of the entropic first guess, relative to the costs' spread or the penalty
_GUESS_TOL = 1e-3
_STEPS = 1e5  # a spread of more steps than this is made of prohibitive costs


@register
class UnbalancedSimplex(Solver[Unbalanced]):
    """Solves piecewise-linear penalties exactly, and refines them around the answer until they fit.

    The plan is a forest, and the potentials are feasible on all pairs. An iteration is a pivot.
    """

    name = "unbalanced_simplex"
    problem_type = Unbalanced
    warm_starts = True
    host_work = "the pivots"
    takes_numpy_views = True

    def declines(self, problem: Unbalanced) -> str | None:
        return "it solves only the exact problem, epsilon=0" if problem.epsilon else None

    def estimate(self, problem: Unbalanced) -> float:
        n, m = problem.geometry.shape
        return 2e-2 + 2e-6 * (n + m) ** 1.5 + 5e-8 * n * m

    def solve(self, problem: Unbalanced, run: Run) -> Result:
        geometry, sides = problem.geometry._widened().prepared(), problem._sides()
        first, second = within_reach(geometry, *sides, 0.0)
        _require_bounded(geometry, first, second)
        weight = min(first.dual.weight, second.dual.weight)
        spread = cost_spread(geometry, weight)
        scale = min(spread, weight) or weight
        spacing = _BLUR * max(scale, 1e-6 * weight)
        start = warm_potentials(run, geometry.shape)
        if start is None:
            with suppress(InfeasibleError):  # only without ε can an empty atom be a partner
                blurred = problem._replace(epsilon=spacing)
                start = run.solve(blurred, required=False, tol=_GUESS_TOL, max_iter=200).potentials
        g = np.zeros(geometry.shape[1]) if start is None else np.asarray(to_host(start[1]), np.float64)
        g, plan = np.where(np.isfinite(g), g, 0.0), run.init and run.init.plan
        earlier = plan if isinstance(plan, SparsePlan) else None
        refinement = Refinement(geometry, (first, second), g, spacing, scale, run, earlier)

        def result() -> Result:
            return Result(*refinement.result(sides), sides=sides)

        # Stands in for a value near zero.
        size = run.tol * min(spread, weight, _STEPS * cost_step(geometry)) * total(first.weights)
        run.iterate(lambda: refinement.step(lambda: overpays(problem, result(), run, size)))
        return checked(problem, result(), run, size)


def _require_bounded(geometry: Geometry, first: Penalised, second: Penalised) -> None:
    if (limit := first.floor + second.floor) > -math.inf:
        least = float(to_host(geometry.best(0 * second.weights, 1)[0]).min())
        if least < limit:
            raise InputError(
                f"The problem has no minimum: a cost of {least:.6g} pays for creating mass at both ends, which "
                f"the penalties price at {-limit:.6g}. Raise their weights, or set epsilon > 0."
            )
