"""The dual gap, which is piecewise linear in the parameters, by a level method."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from otframe.backends import HostArray, Place, move, to_host
from otframe.problems.base import Result, Solution
from otframe.problems.inverse import Inverse
from otframe.problems.precise import widened
from otframe.solvers.base import Solver
from otframe.solvers.loop import Run
from otframe.solvers.registry import register
from otframe.solvers.variants.mixing import mixed

_LEVEL = 0.4  # how far from the model's minimum to the best loss the next point aims
_TIGHT = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}


@register
class InverseCuts(Solver[Inverse]):
    """Each exact solve gives a plan that the observed one should not cost more than: a linear cut.

    The next parameters are the closest to the best ones at which the cuts promise a lower loss.
    """

    name = "inverse_cuts"
    problem_type = Inverse
    host_work = "the linear programs in the parameters"
    takes_numpy_views = True

    def declines(self, problem: Inverse) -> str | None:
        return "it solves only the exact problem, epsilon=0" if problem.epsilon else None

    def estimate(self, problem: Inverse) -> float:
        return 5e-2 + 1e-6 * math.prod(problem.observed.shape)

    def solve(self, problem: Inverse, run: Run) -> Result:
        model = _Model(widened(problem), run)
        run.iterate(model.step, default_max_iter=5000, patience=200)
        if problem.l1 and run.remaining:
            model.visit(model.vertex, ties=run.tol / 4)  # its zeros are exact
        plan = mixed(model.plans, model.weights, problem.like)
        return Result(plan, move(model.found.potentials, Place.of(problem.like)), theta=model.theta)


class _Model:
    """Per unit of mass. Its variables are θ and, with a penalty, bounds s ≥ |θ|."""

    found: Solution

    def __init__(self, problem: Inverse, run: Run) -> None:
        from scipy.sparse import csr_array

        self.problem, self.run = problem, run
        self.normal = problem._advantage / problem._mass
        self.penalties = problem._penalties / problem._mass if problem.l1 else np.empty(0)
        self.theta = self.query = self.vertex = self.normal / (self.normal @ self.normal)
        self.plans: list[Any] = [csr_array(to_host(problem.observed))]
        self.cuts, self.weights = [np.zeros_like(self.normal)], np.ones(1)
        self.loss = math.inf
        size, bounds = len(self.normal), np.eye(len(self.penalties), len(self.normal))
        self.absolutes = np.block([[bounds, -bounds[:, : len(bounds)]], [-bounds, -bounds[:, : len(bounds)]]])
        self.equation = np.r_[self.normal, np.zeros(self.absolutes.shape[1] - size)]

    def visit(self, theta: HostArray, ties: float = 0.0) -> Solution:
        found = self.run.solve(self.problem._forward(theta))
        loss = self.problem._loss(theta, float(found.value)) / self.problem._mass
        if not loss >= self.loss + ties:
            self.theta, self.loss, self.found = theta, loss, found
        return found

    def step(self) -> float:
        from scipy.optimize import linprog

        plan = self.visit(self.query).plan
        self.plans.append(plan.sparse())
        self.cuts.append(self.problem._mismatch(plan.dense()) / self.problem._mass)
        # With no penalty, aiming below zero lands inside the cone of perfect fits and not on its edge.
        floor = 0.0 if self.problem.l1 else -self.loss
        rows = np.block(
            [[np.array(self.cuts), np.tile(self.penalties, (len(self.cuts), 1))], [self.absolutes]]
        )
        is_cut, room = np.arange(len(rows)) < len(self.cuts), np.zeros(len(rows))
        room[0] = -floor
        objective, equation = np.r_[0 * self.equation, 1], np.r_[self.equation, 0][None]
        program = linprog(
            objective, np.c_[rows, -1.0 * is_cut], room, equation, [1], (None, None), options=_TIGHT
        )
        self.weights = np.r_[1.0, np.zeros(len(self.cuts) - 1)]
        if not program.success:
            self.run.stall()
            return self.loss
        if program.fun > 0:
            weights = np.maximum(-program.ineqlin.marginals[is_cut], 0)
            self.weights = weights / weights.sum()
        self.vertex = program.x[: len(self.theta)]
        level = program.fun + _LEVEL * (self.loss - program.fun)
        self.query = self._projected(rows, room + level * is_cut)
        return 4 * max(self.loss - max(program.fun, 0.0), 0.0) / max(self.loss, 1.0)

    def _projected(self, rows: HostArray, limits: HostArray) -> HostArray:
        """The nearest point to the best one with rows·z ≤ limits, by Lawson and Hanson's reduction to NNLS."""
        from scipy.optimize import nnls

        start = np.r_[self.theta, np.abs(self.theta)[: len(self.penalties)]]
        excess = rows @ start - limits
        rows = rows - np.outer(rows @ self.equation, self.equation) / (self.equation @ self.equation)
        lengths = np.linalg.norm(rows, axis=1)
        rows, excess, lengths = (part[lengths > 1e-14] for part in (rows, excess, lengths))
        unit = (excess / lengths).max(initial=0.0)
        if unit <= 0:
            return self.vertex
        matrix, goal = np.r_[-rows.T, excess[None] / unit] / lengths, np.r_[np.zeros(len(start)), 1.0]
        miss = matrix @ nnls(matrix, goal, maxiter=50 * sum(matrix.shape))[0] - goal
        if miss[-1] > -1e-12:
            return self.vertex
        theta = (start - unit * miss[:-1] / miss[-1])[: len(self.theta)]
        return theta / (theta @ self.normal)
