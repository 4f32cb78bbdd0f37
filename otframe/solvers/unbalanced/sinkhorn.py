"""Entropic unbalanced and partial transport."""

from __future__ import annotations

import math

from otframe.backends import Array, Place, namespace
from otframe.backends.arrays import dot, total
from otframe.geometry import Geometry
from otframe.geometry.moments import cost_spread
from otframe.plans import GibbsPlan
from otframe.problems.base import Result
from otframe.problems.partial import Partial, level_gauge
from otframe.problems.relaxed import RelaxedProblem, transform
from otframe.problems.sides import Penalised, Side
from otframe.problems.unbalanced import Unbalanced
from otframe.solvers.base import Solver
from otframe.solvers.entropic.sinkhorn import warm_potentials
from otframe.solvers.loop import Run
from otframe.solvers.registry import register
from otframe.solvers.scaling.iteration import scale
from otframe.solvers.support import Support, restricted
from otframe.solvers.unbalanced.gap import checked
from otframe.solvers.unbalanced.reach import within_reach
from otframe.solvers.unbalanced.scheme import RelaxedScheme

Found = tuple[GibbsPlan, tuple[Array, Array]]


@register
class UnbalancedSinkhorn(Solver[RelaxedProblem]):
    """Translation-invariant Sinkhorn sweeps, with ε-scaling, Anderson acceleration and a Newton finish."""

    name = "unbalanced_sinkhorn"
    problem_type = (Unbalanced, Partial)
    warm_starts = True
    takes_numpy_views = True

    def declines(self, problem: RelaxedProblem) -> str | None:
        return None if problem.epsilon else "it needs epsilon > 0"

    def estimate(self, problem: RelaxedProblem) -> float:
        return 3e-3 + 2e-8 * math.prod(problem.geometry.shape)

    def solve(self, problem: RelaxedProblem, run: Run) -> Result:
        geometry, sides, epsilon = problem.geometry.prepared(), problem._sides(), problem.epsilon
        if isinstance(problem, Partial) and geometry.forbids:
            run._require_feasible(problem._replace(epsilon=0.0))
        first, second = within_reach(geometry, *sides, epsilon)
        start = warm_potentials(run, geometry.shape)
        # Newton's matrix has a row for each column, so the columns are the smaller side.
        if geometry.shape[1] <= geometry.shape[0]:
            plan, potentials = _scaled(geometry, first, second, epsilon, run, start and start[1])
            marginals = plan.marginals
        else:
            flipped, (g, f) = _scaled(geometry.T, second, first, epsilon, run, start and start[0])
            plan, marginals, potentials = flipped.T, flipped.marginals[::-1], (f, g)
        if isinstance(problem, Partial):
            potentials = level_gauge(*potentials)
        a, b = problem.source.weights, problem.target.weights
        plan = plan._replace(geometry=problem.geometry, a=a, b=b, marginals=marginals)
        result = Result(plan, potentials, sides=sides)
        if isinstance(problem, Unbalanced):
            return checked(problem, result, run, epsilon * total(marginals[0]))
        return result


def _scaled(
    geometry: Geometry, first: Side, second: Side, epsilon: float, run: Run, g: Array | None
) -> Found:
    """Scale until `run` ends, from the columns' potential `g` if there is one."""
    xp, wide = namespace(first.weights), Place.of(first.weights)
    rows, columns = Support(first.weights), Support(second.weights)
    if rows.is_whole and columns.is_whole:
        return _iterated(geometry, first, second, epsilon, run, g)
    if not total(first.weights):  # every pair is forbidden
        f, g = xp.zeros_like(first.weights), xp.zeros_like(second.weights)
    elif geometry._cheap_subsets:
        present = first.on(rows.restrict(first.weights)), second.on(columns.restrict(second.weights))
        start = None if g is None else columns.restrict(wide.receive(g))
        _, (f, g) = _iterated(restricted(geometry, rows, columns), *present, epsilon, run, start)
        f, g = rows.pad(f), columns.pad(g)
    else:
        _, (f, g) = _iterated(geometry, first, second, epsilon, run, g)
    return _extended(geometry, first, second, f, g, epsilon)


def _iterated(
    geometry: Geometry, first: Side, second: Side, epsilon: float, run: Run, g: Array | None
) -> Found:
    scheme = RelaxedScheme(geometry, first, second, accuracy=run.tol / 10)
    start = namespace(second.weights).zeros_like(second.weights) if g is None else g
    spread = cost_spread(geometry, epsilon)
    if geometry.forbids and isinstance(first, Penalised) and isinstance(second, Penalised):
        # Parts that cannot trade mass settle their imbalance by the penalty alone.
        spread = max(spread, min(first.dual.weight, second.dual.weight))
    start = Place.of(second.weights).receive(start)
    return scheme.result(scale(scheme, start, epsilon, spread, run, warm=g is not None), epsilon)


def _extended(geometry: Geometry, first: Side, second: Side, f: Array, g: Array, epsilon: float) -> Found:
    """The plan, and the potentials with the best response at the atoms that took no part."""
    xp, place, (a, b) = namespace(f), Place.of(geometry.like), (first.weights, second.weights)
    h, k = transform(geometry, second, g, epsilon), transform(geometry.T, first, f, epsilon)
    f, g = first.extended(f, h, epsilon), second.extended(g, k, epsilon)
    arrives = xp.where(b > 0, b * xp.exp((g - k) / epsilon), 0.0)
    offset = dot(g, arrives) / total(arrives) if 0 < total(arrives) < math.inf else 0.0
    u, v = xp.where(xp.isinf(h), 0.0, f + offset), xp.where(xp.isinf(k), 0.0, g - offset)
    a, b, u, v = map(place.receive, (a, b, u, v))
    return GibbsPlan(geometry, a, b, u, v, epsilon), (f, g)
