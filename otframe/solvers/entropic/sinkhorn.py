"""Entropic balanced transport."""

from __future__ import annotations

import math

from otframe.backends import Array, Place, namespace
from otframe.backends.arrays import finite
from otframe.errors import InputError
from otframe.geometry import Geometry
from otframe.geometry.moments import cost_spread
from otframe.plans import GibbsPlan
from otframe.problems.balanced import Balanced, in_gauge
from otframe.problems.base import Result
from otframe.problems.bounds import c_transform
from otframe.solvers.base import Solver
from otframe.solvers.entropic.balanced_scheme import BalancedScheme
from otframe.solvers.entropic.stacks import SinkhornStacks
from otframe.solvers.loop import Run
from otframe.solvers.registry import register
from otframe.solvers.scaling.iteration import scale
from otframe.solvers.support import Support, restricted


@register
class Sinkhorn(SinkhornStacks, Solver[Balanced]):
    """Stabilised Sinkhorn sweeps with ε-scaling, Anderson acceleration and a Newton finish."""

    name = "sinkhorn"
    problem_type = Balanced
    warm_starts = True
    takes_numpy_views = True

    def declines(self, problem: Balanced) -> str | None:
        return None if problem.epsilon else "it needs epsilon > 0"

    def estimate(self, problem: Balanced) -> float:
        return 2e-3 + 2e-8 * math.prod(problem.geometry.shape)

    def solve(self, problem: Balanced, run: Run) -> Result:
        geometry, (a, b) = problem.geometry.prepared(), problem.marginals
        if geometry.forbids:
            run._require_feasible(Balanced(a, b, geometry=geometry))
        start = warm_potentials(run, geometry.shape)
        # Newton's matrix has a row for each column, so the columns are the smaller side.
        if geometry.shape[1] <= geometry.shape[0]:
            plan = entropic_plan(geometry, a, b, problem.epsilon, run, start and start[1])
            marginals = plan.marginals
        else:
            flipped = entropic_plan(geometry.T, b, a, problem.epsilon, run, start and start[0])
            plan, marginals = flipped.T, flipped.marginals[::-1]
        return Result(plan._replace(geometry=problem.geometry, marginals=marginals), (plan.f, plan.g))


def warm_potentials(run: Run, shape: tuple[int, ...]) -> tuple[Array, ...] | None:
    """The potentials of `run.init`, checked against the sizes of the problem."""
    if run.init is None:
        return None
    potentials = run.init.potentials or ()
    # The potentials of a continuous measure are functions, with no shape.
    found = tuple(size for potential in potentials for size in getattr(potential, "shape", ()))
    if found != tuple(shape):
        raise InputError(
            f"init has potentials of sizes {found}, but this problem needs {shape}. Leave out init."
        )
    return tuple(map(finite, potentials))


def entropic_plan(
    geometry: Geometry, a: Array, b: Array, epsilon: float, run: Run, g: Array | None
) -> GibbsPlan:
    """Scale until `run` ends, from the columns' potential `g` if there is one."""
    rows, columns = Support(a), Support(b)
    if geometry._cheap_subsets and not (rows.is_whole and columns.is_whole):
        start = None if g is None else columns.restrict(g)
        inner = entropic_plan(
            restricted(geometry, rows, columns), rows.restrict(a), columns.restrict(b), epsilon, run, start
        )
        return with_empty_atoms(inner, geometry, a, b)
    scheme = BalancedScheme(geometry, a, b, accuracy=run.tol / 10)
    start = namespace(b).zeros_like(scheme.weights) if g is None else Place.of(scheme.weights).receive(g)
    found = scale(scheme, start, epsilon, cost_spread(geometry, epsilon), run, warm=g is not None)
    return scheme.plan(found, epsilon)


def with_empty_atoms(plan: GibbsPlan, geometry: Geometry, a: Array, b: Array) -> GibbsPlan:
    """A plan between the atoms that have mass, as one between all of them."""
    f, g, epsilon = Support(a).pad(plan.f), Support(b).pad(plan.g), plan.epsilon
    f, g = _extended(geometry, f, a, g, b, epsilon), _extended(geometry.T, g, b, f, a, epsilon)
    return GibbsPlan(geometry, a, b, *in_gauge(f, g, a, b), epsilon)


def _extended(geometry: Geometry, f: Array, a: Array, g: Array, b: Array, epsilon: float) -> Array:
    """`f`, with the soft c-transform of `g` at the empty atoms."""
    xp, transform = namespace(f), c_transform(geometry, g, b, epsilon)
    return xp.where((a > 0) | xp.isinf(transform), f, transform)
