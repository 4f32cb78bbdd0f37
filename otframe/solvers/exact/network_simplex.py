"""The solver of exact balanced transport between atoms."""

from __future__ import annotations

from typing import Any

from otframe.backends import Array, from_host
from otframe.backends.arrays import total
from otframe.plans import SparsePlan
from otframe.problems.balanced import Balanced
from otframe.problems.base import Result
from otframe.solvers.base import Solver
from otframe.solvers.entropic.sinkhorn import warm_potentials
from otframe.solvers.exact.transport import ExactTransport
from otframe.solvers.loop import Run, Step
from otframe.solvers.proof import proven
from otframe.solvers.registry import register


@register
class NetworkSimplex(Solver[Balanced]):
    """A sparse network simplex, run coarse to fine, that proves optimality by searching all pairs.

    It holds a few candidate pairs for each atom, so its memory is linear in n + m. An iteration is a pivot.
    """

    name = "network_simplex"
    problem_type = Balanced
    warm_starts = True
    host_work = "the pivots"
    takes_numpy_views = True

    def declines(self, problem: Balanced) -> str | None:
        return "it solves only the exact problem, epsilon=0" if problem.epsilon else None

    def estimate(self, problem: Balanced) -> float:
        n, m = problem.geometry.shape
        return 1e-4 + 2e-7 * (n + m) ** 1.5 + 5e-9 * n * m

    def solve(self, problem: Balanced, run: Run) -> Result:
        start: Any = warm_potentials(run, problem.geometry.shape)
        transport = ExactTransport(problem.geometry, *problem.marginals, start)
        result = run_transport(transport, run, problem.geometry.like)
        if not transport.is_delicate:
            return result
        parts = zip(problem.marginals, result.potentials or (), strict=True)
        return proven(problem, result, run, sum(total(weights * abs(f)) for weights, f in parts))


def run_transport(transport: ExactTransport, run: Run, like: Array) -> Result:
    """Step `transport` in the run's loop, and send its plan and potentials to where `like` is."""

    def step() -> Step:
        pivots = transport.step(run.remaining)
        return Step(2 * transport.unplaced, pivots, transport.done)

    run.iterate(step)
    rows, columns, masses, f, g = (
        from_host(part, like) for part in (*transport.plan(), *transport.potentials())
    )
    return Result(SparsePlan(rows, columns, masses, transport.shape), (f, g))
