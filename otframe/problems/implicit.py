"""Differentiate optimal entropic potentials through their optimality conditions, not through the iterations.

With K = exp((f + g − C) / ε), the conditions are (K b)ᵢ = ψ(fᵢ) and (Kᵀa)ⱼ = ψ(gⱼ), where ψ = 1 for an exact
marginal. A backward pass solves one linear system in their Jacobian, which is the dual's Hessian.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

from otframe.backends import Array, Place, adapter_of, move, namespace
from otframe.backends.arrays import divide, dot, full, masked_product, on_cpu, precision, total
from otframe.backends.gradients import constant_work, deferred, detach
from otframe.errors import GradientError
from otframe.plans import DensePlan, GibbsPlan, Plan

_DIRECT_SIZE = 300  # up to here, factoring the system is cheaper than iterating
_DEVICE_STRIDE = 10
_MOST_DAMPED = 0.02  # the share of the right side that only the damping may answer


class Conditions(NamedTuple):
    """How the optimality conditions depart from exact marginals.

    Attributes:
        row_curvature: −ε ψ′(fᵢ), for each unit of weight, where a marginal penalty asks for the row sums
            aᵢ ψ(fᵢ). It is 0 for an exact marginal, and `inf` for a potential that rests on a bound.
        column_curvature: The same for g.
        mass_shares: If the plan's mass is prescribed, the parts of its multiplier that are in f and in g.
    """

    row_curvature: Array | float = 0.0
    column_curvature: Array | float = 0.0
    mass_shares: tuple[float, float] | None = None


def implicit_plan(plan: GibbsPlan, residual: float, conditions: Conditions | None = None) -> GibbsPlan:
    """`plan`, whose optimal potentials now follow its live geometry and weights. It costs nothing until used.

    The linear system is solved somewhat more tightly than `residual`, which the solver reached.
    """
    terms, fixed = conditions or Conditions(), detach(plan)

    def adjoint(u: Array, v: Array) -> list[Array]:
        place = Place.of(u)
        with constant_work(place):
            _require_resolved(fixed)
            wide = move((fixed, terms, u, v), place.widened())
            tol = min(max(residual / 10, 1e-12), 1e-5)
            found = _multipliers(*wide, damping=max(1e-13, 4 * precision(u)), tol=tol)
        return [-plan.epsilon * place.receive(multiplier) for multiplier in found]

    def through_conditions(live: GibbsPlan) -> tuple[Array, ...]:
        rows, columns = _densities(live), _densities(live.T)
        sides = [rows, columns, dot(live.a, rows)][: 3 if terms.mass_shares else 2]
        return adapter_of(rows).with_backward(
            [fixed.f, fixed.g], sides, lambda *seeds: adjoint(*seeds)[: len(sides)]
        )

    f, g = deferred([fixed.f, fixed.g], through_conditions, plan._replace(f=fixed.f, g=fixed.g))
    return plan._replace(f=f, g=g)


def _require_resolved(plan: GibbsPlan) -> None:
    size = sum(
        total(masked_product(w, abs(f))) / (total(w) or 1.0) for w, f in ((plan.a, plan.f), (plan.b, plan.g))
    )
    if precision(plan.f) * size > plan.epsilon:
        raise GradientError(
            f"epsilon={plan.epsilon:.3g} is lost in the rounding of potentials of size {size:.3g}, so the plan has "
            "no gradient. Raise epsilon, or use float64."
        )


def _densities(plan: GibbsPlan) -> Array:
    """K b: the row sums for each unit of weight."""
    ones = namespace(plan.f).ones_like
    return plan._replace(a=ones(plan.f))._product(ones(plan.g)[:, None])[:, 0]


def _multipliers(
    plan: GibbsPlan, terms: Conditions, u: Array, v: Array, *, damping: float, tol: float
) -> tuple[Array, Array, Array]:
    """The adjoints of the row, column and mass conditions, for gradients `u` and `v` of the potentials."""
    if plan.shape[1] > plan.shape[0]:  # the system is on the columns
        shares = terms.mass_shares and terms.mass_shares[::-1]
        flipped = Conditions(terms.column_curvature, terms.row_curvature, shares)
        columns, rows, mass = _multipliers(plan.T, flipped, v, u, damping=damping, tol=tol)
        return rows, columns, mass
    xp, shares = namespace(u), terms.mass_shares or (0.0, 0.0)
    w = shares[0] * xp.sum(u) + shares[1] * xp.sum(v)
    # An empty atom's potential follows the others, and acts on none.
    idle_rows, onto_columns = _empty_atoms(plan, terms.row_curvature, u)
    idle_columns, onto_rows = _empty_atoms(plan.T, terms.column_curvature, v)
    w = w - xp.sum(onto_rows) - xp.sum(onto_columns)
    p, q, t = _solve_hessian(plan, terms, (u - onto_rows, v - onto_columns, w), damping, tol)
    return plan.a * p + idle_rows, plan.b * q + idle_columns, t


def _empty_atoms(plan: GibbsPlan, curvature: Array | float, u: Array) -> tuple[Array, Array]:
    """The adjoints of the empty rows, and what they take from the gradient of g."""
    xp, empty = namespace(u), plan.a == 0
    if not bool(xp.any(empty)):
        return xp.zeros_like(u), xp.zeros_like(plan.g)
    adjoints = xp.where(empty, divide(u, _densities(plan) + curvature), 0.0)
    return adjoints, plan._replace(a=xp.astype(empty, u.dtype)).T._product(adjoints[:, None])[:, 0]


def _solve_hessian(
    plan: GibbsPlan, terms: Conditions, right: tuple[Array, Array, Array], damping: float, tol: float
) -> tuple[Array, Array, Array]:
    """Eliminate f, whose block is diagonal, and solve for g and the mass's multiplier, scaled to unit diagonal."""
    xp, (n, m), geometry = namespace(plan.f), plan.shape, plan.geometry
    stored = geometry._cheap_subsets and 16 * n * m <= geometry.memory_budget
    forward: Plan = DensePlan(plan._dense()) if stored else plan
    backward = forward.T
    rows, columns = (marginal[:, None] for marginal in forward.marginals)
    u, v, w = right[0][:, None], right[1][:, None], xp.reshape(right[2], (1, 1))
    row_inverse = _inverse_stiffness(rows[:, 0], plan.a, terms.row_curvature)[:, None]
    column_inverse = _inverse_stiffness(columns[:, 0], plan.b, terms.column_curvature)[:, None]
    mass = xp.sum(rows, axis=0, keepdims=True)
    unit = xp.sqrt(xp.concat([column_inverse, (1.0 if terms.mass_shares else 0.0) / mass]))

    def row_part(z: Array) -> Array:
        return row_inverse * (forward._product(z[:m, :]) + rows * z[m:, :])

    def from_rows(p: Array) -> Array:
        return xp.concat([backward._product(p), rows.mT @ p])

    def apply(scaled: Array) -> Array:
        z = unit * scaled
        coupling = xp.concat([columns * z[m:, :], columns.mT @ z[:m, :]])
        return (1 + damping) * scaled + unit * (coupling - from_rows(row_part(z)))

    target = unit * (xp.concat([v, w]) - from_rows(row_inverse * u))
    size = math.sqrt(float(xp.sum(row_inverse * u * u) + xp.sum(column_inverse * v * v)))
    if stored and m <= _DIRECT_SIZE:
        scaled = xp.linalg.solve(apply(xp.eye(m + 1, dtype=u.dtype, device=u.device)), target)
    else:
        scaled = _conjugate_gradients(apply, target, tol * size)
    if damping * math.sqrt(float(xp.sum(scaled * scaled))) > _MOST_DAMPED * size:
        raise GradientError(
            "This gradient is not determined: the plan splits into blocks that exchange no mass at this precision, "
            "and the loss depends on the offsets between their potentials. Raise epsilon, or use float64."
        )
    z = unit * scaled
    return (row_inverse * u - row_part(z))[:, 0], z[:m, 0], z[m, 0]


def _inverse_stiffness(marginal: Array, weights: Array, curvature: Array | float) -> Array:
    """1 / (the Hessian's diagonal), and 0 for a potential that is pinned or has next to no mass."""
    xp = namespace(marginal)
    stiffness = marginal + xp.where(weights > 0, weights * curvature, 0.0)
    felt = stiffness > xp.finfo(marginal.dtype).smallest_normal ** 0.75
    return xp.where(felt, 1 / xp.where(felt, stiffness, 1.0), 0.0)


def _conjugate_gradients(apply: Callable[[Array], Array], target: Array, tol: float) -> Array:
    xp = namespace(target)
    solution, residual, direction = full(target.shape, 0.0, target), target, target
    square, stride = xp.sum(target * target), 1 if on_cpu(target) else _DEVICE_STRIDE
    limit = min(1000 + 20 * target.shape[0], 20_000)
    for iteration in range(limit):
        # A NaN gradient from upstream is passed on, as any other operation would.
        if iteration % stride == 0 and not float(square) > tol * tol:
            return solution + 0 * square
        image = apply(direction)
        length = divide(square, xp.sum(direction * image))
        solution, residual = solution + length * direction, residual - length * image
        square, previous = xp.sum(residual * residual), square
        direction = residual + divide(square, previous) * direction
    raise GradientError(
        f"The linear system of the implicit gradient did not converge in {limit} iterations: the plan is nearly "
        "that of exact transport. Raise epsilon, or differentiate only the value."
    )
