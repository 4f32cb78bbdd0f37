"""The Fenchel-Young loss, by proximal Newton steps on the parameters."""

from __future__ import annotations

import math

import numpy as np

from otframe.backends import HostArray
from otframe.backends.arrays import precision
from otframe.problems.base import Result, Solution
from otframe.problems.inverse import Inverse
from otframe.problems.inverse.loss import Loss
from otframe.problems.inverse.response import Response
from otframe.solvers.base import Solver
from otframe.solvers.loop import Run, Step
from otframe.solvers.proof import closes
from otframe.solvers.registry import register

_TRIALS = 30


@register
class InverseNewton(Solver[Inverse]):
    """Each step solves the entropic problem for the present cost, and then a small lasso exactly."""

    name = "inverse_newton"
    problem_type = Inverse
    host_work = "the step in the parameters, between whole entropic solves"
    takes_numpy_views = True

    def declines(self, problem: Inverse) -> str | None:
        return None if problem.epsilon else "it needs epsilon > 0"

    def estimate(self, problem: Inverse) -> float:
        return 1e-2 + 1e-6 * math.prod(problem.plan.shape)

    def solve(self, problem: Inverse, run: Run) -> Result:
        descent = _Descent(problem._loss, run)

        def result() -> Result:
            return problem._result(descent.theta, descent.found.plan, descent.found.potentials[1])

        def step() -> Step:
            # If the features nearly decide the plan, the loss is almost flat while still far from its minimum.
            residual, size = descent.step(), problem.epsilon * problem._loss.mass
            return Step(residual, done=residual <= run.tol and closes(problem, result(), run, size))

        run.iterate(step, default_max_iter=200, patience=20)
        return result()


class _Descent:
    """Its quadratic model holds only while the costs move by a few ε, which `radius` counts."""

    def __init__(self, loss: Loss, run: Run) -> None:
        self.loss, self.run, self.radius = loss, run, 4.0
        self.tol = max(1e-3 * min(run.tol, 1e-6), 1e3 * precision(loss.a))
        theta = np.zeros(len(loss.advantage))
        self.accept(theta, *self.forward(theta, None))

    def forward(self, theta: HostArray, init: Solution | None) -> tuple[float, Solution]:
        found = self.run.solve(self.loss.forward(theta), tol=self.tol, init=init, required=False)
        return self.loss.value(theta, float(found.value)) if found.converged else math.inf, found

    def accept(self, theta: HostArray, value: float, found: Solution) -> None:
        self.theta, self.value, self.found, self.plan = theta, value, found, found.plan.dense()
        self.gradient = self.loss.mismatch(self.plan)

    def step(self) -> float:
        loss, theta = self.loss, self.theta
        hessian = Response(loss.features, self.plan).covariance / loss.epsilon
        change = _lasso(hessian, self.gradient, theta, loss.penalties) - theta
        length = min(1.0, self.radius * loss.epsilon / (float(np.linalg.norm(change)) or 1.0))
        rounding = 1e-12 * (abs(self.value) + loss.epsilon + np.abs(theta).sum())
        for _ in range(_TRIALS):
            value, found = self.forward(theta + length * change, self.found)
            if value <= self.value + rounding:
                self.accept(theta + length * change, value, found)
                self.radius *= 2
                break
            length, self.radius = length / 3, self.radius / 3
        else:
            self.run.stall()
        return 2 * loss.stationarity(self.theta, self.gradient)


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
