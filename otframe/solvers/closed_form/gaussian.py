"""Gaussians, and mixtures."""

from __future__ import annotations

from otframe.measures.bures import bures_map
from otframe.plans.gaussian import optimal_plan
from otframe.problems.base import Problem, Result, Solution
from otframe.problems.gaussian import GaussianBalanced
from otframe.problems.mixture import MixtureBalanced
from otframe.problems.report import Status
from otframe.solvers.base import Solver
from otframe.solvers.loop import Run
from otframe.solvers.registry import register


@register
class Bures(Solver[GaussianBalanced]):
    """The closed form between Gaussians, exact or entropic, from the singular values of A^½ B^½."""

    name = "bures"
    problem_type = GaussianBalanced
    takes_numpy_views = True

    def estimate(self, problem: GaussianBalanced) -> float:
        return 5e-4 + 3e-9 * problem.like.shape[0] ** 3

    def solve(self, problem: GaussianBalanced, run: Run) -> Result:
        A, B, epsilon = problem.source.cov, problem.target.cov, problem.epsilon
        slopes = bures_map(A, B, epsilon), bures_map(B, A, epsilon)
        return Result(optimal_plan(problem.source, problem.target, epsilon), slopes=slopes)


@register
class Componentwise(Solver[MixtureBalanced]):
    """Solves between each two components, then between the weights. The iterations are those of the last."""

    name = "componentwise"
    problem_type = MixtureBalanced
    warm_starts = True
    takes_numpy_views = True

    def estimate(self, problem: MixtureBalanced) -> float:
        return 1e-3 * (1 + len(problem._pairs))

    def solve(self, problem: MixtureBalanced, run: Run) -> Result:
        inner = tuple(_exactly(run, pair) for pair in problem._pairs)
        between, init = problem._between_weights(inner), getattr(run.init, "_outer", run.init)
        tol = None if run._tol_is_default else run.tol
        outer = run.solve(between, tol=tol, max_iter=run._max_iter, init=init)
        if outer.converged:
            run.allow_rounding(outer.residual)
        run.iterations = outer.iterations
        run._record(outer.residual)
        return Result(outer=outer, inner=inner)


def _exactly(run: Run, problem: Problem) -> Solution:
    solution = run.solve(problem)
    if solution.status is Status.INTERRUPTED:  # there is no outer problem yet, and so no solution to keep
        raise KeyboardInterrupt
    return solution
