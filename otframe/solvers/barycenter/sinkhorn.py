"""Entropic barycenters on a fixed support."""

from __future__ import annotations

import math

from otframe.geometry.moments import cost_spread
from otframe.problems.barycenter import FixedBarycenter, PenalisedBarycenter
from otframe.problems.base import Result
from otframe.solvers.barycenter.debiased import DebiasedScheme
from otframe.solvers.barycenter.penalised import PenalisedScheme
from otframe.solvers.barycenter.scheme import BarycenterScheme
from otframe.solvers.base import Solver
from otframe.solvers.loop import Run
from otframe.solvers.registry import register
from otframe.solvers.scaling.iteration import scale


@register
class BarycenterSinkhorn(Solver[FixedBarycenter]):
    """Iterative Bregman projections with ε-scaling and Anderson acceleration; plain, debiased or unbalanced."""

    name = "barycenter_sinkhorn"
    problem_type = FixedBarycenter
    warm_starts = True
    takes_numpy_views = True

    def declines(self, problem: FixedBarycenter) -> str | None:
        return None if problem.epsilon else "it needs epsilon > 0"

    def estimate(self, problem: FixedBarycenter) -> float:
        return 5e-3 + 4e-8 * sum(math.prod(geometry.shape) for geometry in problem._geometries)

    def solve(self, problem: FixedBarycenter, run: Run) -> Result:
        geometries, epsilon = [geometry.prepared() for geometry in problem._geometries], problem.epsilon
        scheme: BarycenterScheme
        if isinstance(problem, PenalisedBarycenter):
            problem._require_feasible()
            scheme = PenalisedScheme(problem, geometries, run.tol / 10)
        else:
            if any(own.forbids for own in geometries):
                run._require_feasible(problem._replace(epsilon=0.0, debiased=False, _self_geometry=None))
            scheme = (DebiasedScheme if problem.debiased else BarycenterScheme)(
                problem, geometries, run.tol / 10
            )
        start = 0 * scheme.weights if run.init is None else scheme.resumed(run.init)
        spread = max(cost_spread(geometry, epsilon) for geometry in geometries)
        return scheme.result(scale(scheme, start, epsilon, spread, run, warm=run.init is not None), epsilon)
