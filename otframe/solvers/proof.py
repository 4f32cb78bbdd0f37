"""A last check for solvers whose residual cannot see every error in the value."""

from __future__ import annotations

from otframe.problems.base import Problem, Result
from otframe.problems.report import Status
from otframe.solvers.loop import Run

_GAP_PER_TOL, _LEAST_GAP = 30.0, 1e-5


def allowed_gap(run: Run, size: float) -> float:
    return max(_GAP_PER_TOL * run.tol, _LEAST_GAP) * size


def closes(problem: Problem, result: Result, run: Run, size: float) -> bool:
    """Whether the certificate's gap is small beside the value, or beside `size`."""
    solution = problem.evaluate(result)
    return solution.certificate().gap <= allowed_gap(run, max(abs(float(solution.value)), size))


def proven(problem: Problem, result: Result, run: Run, size: float) -> Result:
    """`result`. The run ends as unproven unless its certificate `closes`."""
    if run.status is Status.CONVERGED and not closes(problem, result, run, size):
        run.status = Status.UNPROVEN
    return result
