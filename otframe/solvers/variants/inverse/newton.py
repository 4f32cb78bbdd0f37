"""The Fenchel-Young loss, by proximal Newton steps on the parameters."""

from __future__ import annotations

import math

import numpy as np

from otframe.backends import HostArray, Place, move
from otframe.backends.arrays import precision
from otframe.problems.base import Result, Solution
from otframe.problems.inverse import Inverse
from otframe.problems.inverse_features import Response
from otframe.problems.precise import widened
from otframe.solvers.base import Solver
from otframe.solvers.loop import Run
from otframe.solvers.registry import register


@register
class InverseNewton(Solver[Inverse]):
    """Each step solves the entropic problem for the present cost, and then a small lasso exactly."""

    name = "inverse_newton"
    problem_type = Inverse
    host_work = "the step in the parameters"
    takes_numpy_views = True

    def declines(self, problem: Inverse) -> str | None:
        return None if problem.epsilon else "it needs epsilon > 0"

    def estimate(self, problem: Inverse) -> float:
        return 1e-2 + 1e-6 * math.prod(problem.observed.shape)

    def solve(self, problem: Inverse, run: Run) -> Result:
        place, problem = Place.of(problem.like), widened(problem)
        features, tol = problem._features, max(1e-3 * min(run.tol, 1e-6), 1e3 * precision(problem.like))

        def forward(theta: HostArray, init: Solution | None) -> tuple[float, Solution]:
            found = run.solve(problem._forward(theta), tol=tol, init=init, required=False)
            return problem._loss(theta, float(found.value)) if found.converged else math.inf, found

        theta, radius = np.zeros(len(features.spreads)), 4.0
        loss, found = forward(theta, None)

        def step() -> float:
            nonlocal theta, loss, found, radius
            plan = found.plan.dense()
            gradient = problem._mismatch(plan)
            hessian = Response(features, plan).covariance / problem.epsilon
            change = _lasso(hessian, gradient, theta, problem._penalties) - theta
            # The model holds only while the costs move by a few ε.
            length = min(1.0, radius * problem.epsilon / (float(np.linalg.norm(change)) or 1.0))
            for _ in range(30):
                trial, solved = forward(theta + length * change, found)
                if trial <= loss + 1e-12 * (abs(loss) + problem._mass * (problem.epsilon + abs(theta).sum())):
                    theta, loss, found, radius = theta + length * change, trial, solved, 2 * radius
                    break
                length, radius = length / 3, radius / 3
            else:
                run.stall()
            return 2 * problem._stationarity(theta, found.plan.dense())

        run.iterate(step, default_max_iter=200, patience=20)
        return Result(move(found.plan, place), move(found.potentials, place), theta=theta)


def _lasso(hessian: HostArray, gradient: HostArray, theta: HostArray, penalties: HostArray) -> HostArray:
    """The minimiser of the quadratic model at θ plus Σ penalties·|θ|, through its dual over a box."""
    from scipy.optimize import lsq_linear

    values, vectors = np.linalg.eigh(hessian)
    values = np.maximum(values, 0)
    if not penalties.any():  # directions that no plan can tell apart are left at zero
        seen = values > 1e-12 * values[-1]
        return theta - vectors[:, seen] @ (gradient @ vectors[:, seen] / values[seen])
    values = values + (1e-9 * values[-1] or 1.0)
    whiten = (vectors * np.sqrt(values[-1] / values)).T
    pull = vectors @ (values * (theta @ vectors)) - gradient
    unit = np.abs(pull).max() or 1.0
    box = penalties / unit
    dual = lsq_linear(whiten, whiten @ pull / unit, (-box, box), method="bvls", tol=1e-14)
    active = dual.active_mask != 0
    found, model = np.zeros_like(theta), (vectors * values) @ vectors.T
    found[active] = np.linalg.solve(model[np.ix_(active, active)], (pull - unit * dual.x)[active])
    return found
