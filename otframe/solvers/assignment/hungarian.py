"""The Hungarian method, through SciPy."""

from __future__ import annotations

import numpy as np

from otframe.backends import HostArray, from_host, to_host
from otframe.errors import require_fits
from otframe.geometry.base import ALL
from otframe.problems.balanced import Balanced
from otframe.problems.base import Result
from otframe.solvers.assignment.matching import no_assignment, permutation_plan, unless_assignment
from otframe.solvers.base import Solver
from otframe.solvers.loop import Run
from otframe.solvers.registry import register


@register
class Hungarian(Solver[Balanced]):
    """Shortest augmenting paths on the dense cost matrix, by `scipy.optimize.linear_sum_assignment`."""

    name = "hungarian"
    problem_type = Balanced
    automatic = False
    host_work = "the whole solve"
    takes_numpy_views = True

    def declines(self, problem: Balanced) -> str | None:
        return unless_assignment(problem)

    def estimate(self, problem: Balanced) -> float:
        return 1e-4 + 3e-10 * len(problem.source) ** 3

    def solve(self, problem: Balanced, run: Run) -> Result:
        from scipy.optimize import linear_sum_assignment

        n, like = len(problem.source), problem.like
        require_fits(f"The {n}×{n} cost matrix", 8 * n * n, "Leave out solver: the default stores no matrix.")
        geometry, costs = problem.geometry.prepared(), np.empty((n, n))
        for rows in geometry.strips():
            costs[rows] = to_host(geometry.block(rows, ALL))
        try:
            columns = linear_sum_assignment(costs)[1]
        except ValueError:
            raise no_assignment() from None
        f, g = (from_host(potential, like) for potential in _potentials(costs, columns))
        return Result(permutation_plan(problem, from_host(columns, like)), (f, g))


def _potentials(costs: HostArray, columns: HostArray) -> tuple[HostArray, HostArray]:
    """SciPy keeps its dual variables to itself. They are shortest-path lengths, found by Bellman and Ford."""
    n = len(columns)
    own, g, pending = costs[np.arange(n), columns], np.zeros(n), np.arange(n)
    for _ in range(n):
        before = g.copy()
        for row in pending:
            np.minimum(g, costs[row] - own[row] + g[columns[row]], out=g)
        pending = np.flatnonzero((before - g)[columns] > 1e-15 * (np.abs(g[columns]) + np.abs(own)))
        if not len(pending):
            break
    return own - g[columns], g
