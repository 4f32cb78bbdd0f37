"""The true barycenter: the weighted means of the tuples in an optimal coupling of all the inputs."""

from __future__ import annotations

import math

from otframe.geometry.joint import require_tensor_fits
from otframe.plans.joint import SparseJoint
from otframe.problems.balanced import Balanced
from otframe.problems.barycenter import TrueBarycenter
from otframe.problems.base import Problem, Result, Solution
from otframe.solvers.base import Solver
from otframe.solvers.loop import Run
from otframe.solvers.registry import register


@register
class QuantileAverage(Solver[TrueBarycenter]):
    """The closed form on the line: the barycenter's quantiles are the means of the inputs'."""

    name = "quantile_average"
    problem_type = TrueBarycenter
    takes_numpy_views = True

    def declines(self, problem: TrueBarycenter) -> str | None:
        return None if problem._dimension == 1 or len(problem._inputs) == 1 else "it needs points on the line"

    def estimate(self, problem: TrueBarycenter) -> float:
        return 1e-4 + 1e-7 * sum(map(len, problem._inputs))

    def solve(self, problem: TrueBarycenter, run: Run) -> Result:
        plan, potentials = problem._matched_quantiles()
        return Result(plan, tuple(potentials))


@register
class BarycentricCoupling(Solver[TrueBarycenter]):
    """Solves `MultiMarginal` with the `Barycentric` cost; for two inputs that is `Balanced`, at any size."""

    name = "barycentric_coupling"
    problem_type = TrueBarycenter
    host_work = "the pivots"
    takes_numpy_views = True

    def declines(self, problem: TrueBarycenter) -> str | None:
        return None if len(problem._inputs) > 1 else "it needs two inputs of positive weight"

    def estimate(self, problem: TrueBarycenter) -> float:
        return 1e-2 + 5e-7 * math.prod(float(len(measure)) for measure in problem._inputs)

    def solve(self, problem: TrueBarycenter, run: Run) -> Result:
        shape = tuple(map(len, problem._inputs))
        if len(shape) == 2:
            pair = _delegated(run, Balanced(*problem._inputs))
            *indices, masses = pair.plan._entries()
            factor = problem._shares[0] * problem._shares[1]
            return Result(SparseJoint(indices, masses, shape), tuple(factor * f for f in pair.potentials))
        require_tensor_fits(
            shape, "The true barycenter needs it. Pass support=, as points or a number of free atoms."
        )
        joint = _delegated(run, problem._joint_problem())
        return Result(joint.plan, joint.potentials)


def _delegated(run: Run, problem: Problem) -> Solution:
    """Solve an equivalent problem within this run's bounds, and count its iterations as this run's."""
    solution = run.solve(problem, tol=run.tol, max_iter=run.remaining)
    run.iterations += solution.iterations
    return solution
