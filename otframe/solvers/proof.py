"""A last check for solvers whose residual cannot see every error in the value."""

from __future__ import annotations

from otframe.problems.base import Problem, Result
from otframe.problems.report import Status
from otframe.solvers.loop import Run

_GAP_PER_TOL, _LEAST_GAP = 30.0, 1e-5


def proven(problem: Problem, result: Result, run: Run, size: float) -> Result:
    """`result`. The run ends as unproven unless the certificate closes, beside the value or `size`."""
    if run.status is Status.CONVERGED:
        solution = problem.evaluate(result)
        allowed = max(_GAP_PER_TOL * run.tol, _LEAST_GAP) * max(abs(float(solution.value)), size)
        if not solution.certificate().gap <= allowed:
            run.status = Status.UNPROVEN
    return result
