"""The dual gap, which is piecewise linear in the parameters, by a level method."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from otframe.backends import HostArray, to_host
from otframe.problems.base import Result, Solution
from otframe.problems.inverse import Inverse
from otframe.problems.inverse.loss import Loss
from otframe.solvers.base import Solver
from otframe.solvers.loop import Run
from otframe.solvers.proof import proven
from otframe.solvers.registry import register
from otframe.solvers.variants.inverse.level import Cuts
from otframe.solvers.variants.mixing import as_plan, mixed

_LEVEL = 0.4  # how far from the model's minimum to the best loss the next point aims


@register
class InverseCuts(Solver[Inverse]):
    """Each exact solve gives a plan that the observed one should not cost more than: a linear cut.

    The next parameters are the closest to the best ones at which the cuts promise a lower loss.
    """

    name = "inverse_cuts"
    problem_type = Inverse
    host_work = "the exact solves, and the linear programs in the parameters"
    takes_numpy_views = True

    def declines(self, problem: Inverse) -> str | None:
        return "it solves only the exact problem, epsilon=0" if problem.epsilon else None

    def estimate(self, problem: Inverse) -> float:
        return 5e-2 + 1e-6 * math.prod(problem.plan.shape)

    def solve(self, problem: Inverse, run: Run) -> Result:
        search = _Search(problem._loss, run)
        run.iterate(search.step, default_max_iter=5000, patience=200)
        if problem.l1 and run.remaining:
            search.visit(search.vertex, ties=run.tol / 4)  # its zeros are exact
        plan = as_plan(mixed(search.plans, search.weights), problem._loss.a)
        result = problem._result(search.basis @ search.best, plan, search.found.potentials[1])
        return proven(problem, result, run, problem._loss.mass)


class _Search:
    """Its points z stand for θ = basis · z, scaled so that the first has unit length.

    Attributes:
        weights: The mixture of the `plans` that proves the lower bound.
    """

    found: Solution

    def __init__(self, loss: Loss, run: Run) -> None:
        from scipy.sparse import csr_array

        self.loss, self.run, self.penalised = loss, run, bool(loss.penalties.any())
        basis = np.eye(len(loss.advantage)) if self.penalised else loss.features.whitening
        length = np.linalg.norm(loss.advantage @ basis)
        self.basis = basis / length
        self.best = self.query = self.vertex = loss.advantage @ self.basis
        self.cuts = Cuts(self.best, loss.penalties / length if self.penalised else np.empty(0))
        self.plans: list[Any] = [csr_array(to_host(loss.observed))]
        self.weights, self.least = np.ones(1), math.inf

    def visit(self, z: HostArray, ties: float = 0.0) -> Solution:
        theta = self.basis @ z
        found = self.run.solve(self.loss.forward(theta))
        value = self.loss.value(theta, float(found.value))
        if value < self.least + ties * max(value, 1.0):
            self.best, self.least, self.found = z, value, found
        return found

    def step(self) -> float:
        plan = self.visit(self.query).plan
        self.plans.append(plan.sparse())
        self.cuts.add(self.loss.mismatch(plan.dense()) @ self.basis)
        self.weights = np.r_[self.weights, 0.0]
        # With no penalty, aiming below zero lands inside the cone of perfect fits and not on its edge.
        floor, unit = 0.0 if self.penalised else -self.least, max(self.least, 1.0)
        if (minimum := self.cuts.minimum(floor, unit)) is None:
            self.run.stall()
            return self.least / unit
        lower, self.vertex, weights = minimum
        if lower > 0:
            self.weights = weights
        query = self.cuts.nearest(self.best, lower + _LEVEL * (self.least - lower), floor, unit)
        self.query = self.vertex if query is None else query
        return 4 * max(self.least - max(lower, 0.0), 0.0) / unit
