"""Entropic barycenters on a fixed support."""

from __future__ import annotations

import math

from otframe.backends import Array, namespace
from otframe.errors import InputError
from otframe.geometry.moments import cost_spread
from otframe.plans import GibbsPlan
from otframe.problems.barycenter import FixedBarycenter, PenalisedBarycenter
from otframe.problems.base import Result, Solution
from otframe.problems.several import finite, weighted
from otframe.solvers.barycenter.debiased import DebiasedScheme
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
        if any(own.forbids for own in geometries) and not isinstance(problem, PenalisedBarycenter):
            # Sweeps would diverge only slowly if it is infeasible.
            run.solve(problem._replace(epsilon=0.0, debiased=False, _self_geometry=None))
        scheme = (DebiasedScheme if problem.debiased else BarycenterScheme)(problem, geometries, run.tol / 10)
        start = 0 * scheme.weights if run.init is None else _resumed(scheme, problem, run.init)
        spread = max(cost_spread(geometry, epsilon) for geometry in geometries)
        return scheme.result(scale(scheme, start, epsilon, spread, run, warm=run.init is not None), epsilon)


def _resumed(scheme: BarycenterScheme, problem: FixedBarycenter, init: Solution) -> Array:
    """Where `init` left off. An input that had weight zero there starts afresh."""
    shapes = [geometry.shape for geometry in problem._geometries]
    fits = isinstance(init.plan, tuple) and len(init.plan) == len(problem.measures)
    plans = problem._among(init.plan) if fits else ()
    if not fits or any(
        plan is not None and plan.shape != shape for plan, shape in zip(plans, shapes, strict=True)
    ):
        raise InputError(f"init must be a barycenter with plans of shapes {shapes}. Leave out init.")
    if isinstance(scheme, DebiasedScheme) and isinstance(own := vars(init).get("_extra"), GibbsPlan):
        scheme.resume(own)
    xp, like = namespace(problem.like), scheme.weights
    folded = [
        xp.astype(weighted(0 * b if g is None else finite(g), b, problem.epsilon), like.dtype)
        for g, b in zip(problem._among(init.potentials), problem._marginals, strict=True)
    ]
    return finite(xp.reshape(scheme.softmins(folded, problem.epsilon), (-1,)))
