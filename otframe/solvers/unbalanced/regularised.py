"""Balanced transport with a regulariser other than KL."""

from __future__ import annotations

import math

from otframe.backends import Array, Place, namespace
from otframe.backends.arrays import full, item_size, masked_product
from otframe.divergences.duals import Dual
from otframe.errors import InfeasibleError, require_fits
from otframe.geometry import Geometry
from otframe.geometry.base import ALL
from otframe.geometry.moments import cost_spread
from otframe.plans import DensePlan, Plan, SparsePlan
from otframe.problems.balanced import Balanced
from otframe.problems.base import Result
from otframe.problems.regularised import RegularisedBalanced, slacks
from otframe.solvers.base import Solver
from otframe.solvers.entropic.sinkhorn import warm_potentials
from otframe.solvers.loop import Run
from otframe.solvers.registry import register
from otframe.solvers.scaling.iteration import scale
from otframe.solvers.unbalanced.regularised_scheme import RegularisedScheme

_WAY_OUT = "Use the KL regularizer, whose plan is never stored, or ChiSquare with a smaller epsilon."


@register
class RegularisedSinkhorn(Solver[RegularisedBalanced]):
    """Sinkhorn's sweeps with a root search in place of the soft-min. The plan is stored, sparse where it can be."""

    name = "regularised_sinkhorn"
    problem_type = RegularisedBalanced
    warm_starts = True
    takes_numpy_views = True

    def estimate(self, problem: RegularisedBalanced) -> float:
        return 1e-2 + 3e-7 * math.prod(problem.geometry.shape)

    def solve(self, problem: RegularisedBalanced, run: Run) -> Result:
        (n, m), (a, b), epsilon = problem.geometry.shape, problem.marginals, problem.epsilon
        dual = problem.regularizer._dual(a)
        if dual.ceiling == math.inf:
            require_fits(f"A dense {n}×{m} plan", 2 * n * m * item_size(a), _WAY_OUT)
        geometry = problem.geometry._widened().prepared()
        if geometry.forbids:
            _require_feasible(problem, geometry, run)
        start = warm_potentials(run, geometry.shape)
        # Newton's matrix has a row for each column, so the columns are the smaller side.
        if m <= n:
            f, g = _potentials(geometry, a, b, dual, epsilon, run, start and start[1])
        else:
            g, f = _potentials(geometry.T, b, a, dual, epsilon, run, start and start[0])
        return Result(_plan(geometry, a, b, dual, f, g, epsilon), (f, g), dual=dual)


def _require_feasible(problem: RegularisedBalanced, geometry: Geometry, run: Run) -> None:
    (a, b), xp = problem.marginals, namespace(problem.like)
    run._require_feasible(Balanced(a, b, geometry=geometry))
    if problem.regularizer._at_zero(a) < math.inf:
        return
    if any(
        bool(xp.any(xp.isinf(geometry.block(rows, ALL)) & (a[rows, None] * b > 0)))
        for rows in geometry.strips()
    ):
        raise InfeasibleError(
            f"{problem.regularizer!r} is infinite unless every pair carries mass, and some pairs are forbidden. "
            "Allow them, or use a regularizer that is finite at zero."
        )


def _potentials(
    geometry: Geometry, a: Array, b: Array, dual: Dual, epsilon: float, run: Run, g: Array | None
) -> tuple[Array, Array]:
    scheme = RegularisedScheme(geometry, a, b, dual)
    start = full(b.shape, 0.0, b) if g is None else Place.of(b).receive(g)
    blur = epsilon * scheme.softness
    g = scale(scheme, start, blur, cost_spread(geometry, blur), run, warm=g is not None)
    return scheme.potentials(g, epsilon)


def _plan(geometry: Geometry, a: Array, b: Array, dual: Dual, f: Array, g: Array, epsilon: float) -> Plan:
    xp = namespace(a)
    blocks = (
        (rows, masked_product(a[rows, None] * b, dual.ratio(slack)))
        for rows, slack in slacks(geometry, dual, f, g, epsilon)
    )
    if dual.ceiling == math.inf:
        return DensePlan(xp.concat([block for _, block in blocks]))
    found, count = [], 0
    for span, block in blocks:
        rows, columns = xp.nonzero(block != 0)
        count += rows.shape[0]
        require_fits("The plan's entries", 2 * count * (item_size(a) + 16), _WAY_OUT)
        found.append((rows + span.start, columns, block[rows, columns]))
    rows, columns, masses = (xp.concat(part) for part in zip(*found, strict=True))
    return SparsePlan(rows, columns, masses, geometry.shape)
