"""Exact partial transport, as a balanced problem with a spare atom on each side."""

from __future__ import annotations

from otframe.backends import Array, namespace
from otframe.backends.arrays import clip, full, precision, total
from otframe.errors import InfeasibleError
from otframe.geometry.bordered import Bordered
from otframe.plans import SparsePlan
from otframe.problems.base import Result
from otframe.problems.partial import Partial, level_gauge
from otframe.problems.relaxed import transform
from otframe.solvers.base import Solver
from otframe.solvers.entropic.sinkhorn import warm_potentials
from otframe.solvers.exact.network_simplex import run_transport
from otframe.solvers.exact.transport import ExactTransport
from otframe.solvers.loop import Run
from otframe.solvers.registry import register


@register
class PartialSimplex(Solver[Partial]):
    """The network simplex, with a spare atom on each side that takes what the other side does not move."""

    name = "partial_simplex"
    problem_type = Partial
    warm_starts = True
    host_work = "the pivots"
    takes_numpy_views = True

    def declines(self, problem: Partial) -> str | None:
        return "it solves only the exact problem, epsilon=0" if problem.epsilon else None

    def estimate(self, problem: Partial) -> float:
        n, m = problem.geometry.shape
        return 5e-4 + 4e-7 * (n + m) ** 1.5 + 5e-9 * n * m

    def solve(self, problem: Partial, run: Run) -> Result:
        geometry, (first, second) = problem.geometry._widened().prepared(), problem._sides()
        xp, (n, m), like = namespace(first.weights), geometry.shape, first.weights
        a, b = _with_spares(first.weights, second.weights, first.mass)
        start = None
        if (warm := warm_potentials(run, geometry.shape)) is not None:
            f, g = warm
            start = xp.concat([f, -xp.max(g, keepdims=True)]), xp.concat([g, -xp.max(f, keepdims=True)])
        try:
            found = run_transport(ExactTransport(Bordered.around(geometry, 0.0), a, b, start), run, like)
        except InfeasibleError:
            raise InfeasibleError(
                f"The allowed pairs cannot carry a mass of {problem.mass:.9g}. Lower mass, or allow more pairs."
            ) from None
        assert found.potentials is not None
        plan, g = found.plan, found.potentials[1][:m]
        moved = (plan.rows < n) & (plan.columns < m)
        plan = SparsePlan(plan.rows[moved], plan.columns[moved], plan.masses[moved], (n, m))
        f = first.respond(transform(geometry, second, g, 0.0), 0.0)
        g = second.respond(transform(geometry.T, first, f, 0.0), 0.0)
        # An empty atom may be tied to another empty one more tightly than to any with mass.
        f = xp.minimum(f, geometry.best(g, 1)[0][:, 0])
        return Result(plan, level_gauge(f, g))


def _with_spares(a: Array, b: Array, mass: float) -> tuple[Array, Array]:
    """Each side's weights, and then what the other side does not move."""
    # No atom can use this much, and more would leave a small mass too few of the simplex's digits.
    a, b = clip(a, most=2 * mass), clip(b, most=2 * mass)

    def extended(own: Array, other: Array) -> Array:
        unmoved = total(other) - mass
        spare = full((1,), unmoved if unmoved > 4 * precision(own) * mass else 0.0, own)
        return namespace(own).concat([own, spare])

    return extended(a, b), extended(b, a)
