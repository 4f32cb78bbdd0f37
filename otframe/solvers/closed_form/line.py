"""Convex costs on the line."""

from __future__ import annotations

from typing import Any

from otframe.backends import Array, Place, from_host, namespace, to_host
from otframe.backends.arrays import all_finite, precision, take, total
from otframe.geometry.line import line_kind, line_power, require_no_overflow, worth_compiling
from otframe.measures.quantiles import (
    Sweep,
    ascending_order,
    cumulative_levels,
    merge_levels,
    sweep_potentials,
)
from otframe.plans import SparsePlan
from otframe.problems.balanced import Balanced
from otframe.problems.base import Result
from otframe.solvers.base import Solver
from otframe.solvers.loop import Run
from otframe.solvers.registry import register

#: Where sums of weights nearly tie, a step below both this share of the mass and this share of its two atoms is
#: rounding error. Across a wide gap it would change the value.
_DUST = 2.0**-50, 2.0**-30


@register
class SortAndSweep(Solver[Balanced]):
    """Sorts both measures and matches their quantiles, which is optimal for a cost convex in x − y."""

    name = "sort_and_sweep"
    problem_type = Balanced
    takes_numpy_views = True

    def declines(self, problem: Balanced) -> str | None:
        return unless_exact(problem, "convex", "points in 1-D and a cost that is convex on the line")

    def estimate(self, problem: Balanced) -> float:
        return 5e-5 + 5e-8 * sum(problem.geometry.shape)

    def solve(self, problem: Balanced, run: Run) -> Result:
        geometry: Any = problem.geometry
        a, b, p = problem.source.weights, problem.target.weights, line_power(geometry)
        if p is not None:
            require_no_overflow(geometry)
        if p is not None and worth_compiling(geometry):
            from otframe.kernels.line import monotone

            x, y = to_host(geometry.x)[:, 0], to_host(geometry.y)[:, 0]
            found = monotone(x, to_host(a), y, to_host(b), p, _DUST)
            rows, columns, masses, f, g = (from_host(part, a) for part in found)
            return Result(SparsePlan(rows, columns, masses, geometry.shape), (f, g))
        steps = staircase(a, ascending_order(geometry.x[:, 0]), b, ascending_order(geometry.y[:, 0]))
        costs = geometry.entries(steps.rows, steps.columns)
        if not all_finite(costs):  # forbidden pairs break the chain of potentials
            general = run.solve(problem, "network_simplex")
            return Result(general.plan, general.potentials)
        return Result(staircase_plan(steps, a), sweep_potentials(steps, costs))


def unless_exact(problem: Balanced, kind: str, needs: str) -> str | None:
    """Why a solver of this kind of exact 1-D problem declines."""
    if line_kind(problem.geometry) != kind:
        return f"it needs {needs}"
    return "it solves only the exact problem, epsilon=0" if problem.epsilon else None


def staircase(a: Array, source_order: Array, b: Array, target_order: Array) -> Sweep:
    """The north-west corner rule on atoms in these orders, with wide masses."""
    xp, wide = namespace(a), Place.of(a).widened()
    first, second = total(a), total(b)
    a, b = wide.receive(take(a, source_order)) / first, wide.receive(take(b, target_order)) / second
    i, j, shares = merge_levels(cumulative_levels(a), cumulative_levels(b))
    # An atom that takes one step moves its own weight, which a difference of levels would round away.
    lighter = xp.minimum(take(a, i), take(b, j))
    for ranks in (i, j):
        changes = xp.concat([ranks[:1] >= 0, ranks[1:] > ranks[:-1], ranks[:1] >= 0])
        shares = xp.where(changes[1:] & changes[:-1], lighter, shares)
    dust = (shares <= 4 * precision(a)) & (shares <= _DUST[1] * lighter)
    return Sweep(source_order, target_order, i, j, xp.where(dust, 0.0, shares) * ((first + second) / 2))


def staircase_plan(steps: Sweep, like: Array) -> SparsePlan:
    masses = Place.of(like).receive(steps.masses)
    moved, shape = masses > 0, (steps.source_order.shape[0], steps.target_order.shape[0])
    return SparsePlan(steps.rows[moved], steps.columns[moved], masses[moved], shape)
