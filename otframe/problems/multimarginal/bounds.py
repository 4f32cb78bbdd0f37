"""The two ends of a multi-marginal certificate."""

from __future__ import annotations

import math
from collections.abc import Sequence

from otframe.backends import Array, namespace
from otframe.backends.arrays import all_finite, clip, divide, finite, masked_product, total
from otframe.geometry.joint import JointGeometry, joint_transform
from otframe.plans.joint import JointPlan, staircase
from otframe.problems.bounds import rounded_down, shortfall_cost
from otframe.problems.multimarginal.repair import repaired
from otframe.problems.several import largest_error, weighted

_ORDINARY = 1e3  # the most that mending a plan may cost, for each unit of mass, beside the plan itself


def feasible_potentials(
    costs: Array, weights: Sequence[Array], potentials: Sequence[Array], epsilon: float
) -> list[Array]:
    """One transform is enough. At ε = 0 each axis has one, since a linear program overlooks very light atoms."""
    xp, potentials = namespace(costs), [finite(potential) for potential in potentials]
    for axis in range(1 if epsilon else len(weights)):
        folded = [weighted(f, a, epsilon) for f, a in zip(potentials, weights, strict=True)]
        f = joint_transform(costs, folded, axis, epsilon)
        potentials[axis] = f if epsilon else rounded_down(f)
        if not all_finite(xp.where(weights[axis] > 0, f, 0.0)):
            break
    return potentials


def joint_dual_bound(
    weights: Sequence[Array], potentials: Sequence[Array], epsilon: float
) -> tuple[float, float]:
    """The dual value of `feasible_potentials`, and the size of the terms in it."""
    terms, mass = (
        namespace(weights[0]).concat(list(map(masked_product, weights, potentials))),
        total(weights[0]),
    )
    constant = epsilon * (mass ** len(weights) - mass)
    return total(terms) + constant, total(abs(terms)) + abs(constant) + epsilon * mass


def joint_objective(
    geometry: JointGeometry, weights: Sequence[Array], plan: JointPlan, epsilon: float
) -> Array:
    cost = plan._cost(geometry)
    if not epsilon:
        return cost
    masses = total(weights[0]) ** len(weights) - total(plan.marginals[0])
    return cost + epsilon * (plan._information(weights) + masses)


def joint_error(plan: JointPlan, weights: Sequence[Array]) -> float:
    """The largest L1 distance of a marginal from its target, relative to the mass."""
    return float(largest_error(plan.marginals, weights)) / total(weights[0])


def joint_primal_bound(
    geometry: JointGeometry,
    weights: Sequence[Array],
    plan: JointPlan,
    potentials: Sequence[Array],
    epsilon: float,
    rounding: float,
) -> float:
    """The objective of a coupling close to `plan`.

    The plan is scaled down until no marginal is exceeded, and what is then missing is sent by the north-west
    corner rule. Where that would use prohibitive tuples, a linear program moves mass among the others instead.
    The little that either leaves behind is charged at the feasible `potentials`.
    """
    if not all_finite(plan.marginals[0]):
        return math.inf
    shrunk = plan
    for axis, want in enumerate(weights):
        shrunk = shrunk._scaled(axis, clip(divide(want, shrunk._marginal(axis), 1.0), most=1.0))
    missing = [clip(want - have, 0.0) for want, have in zip(weights, shrunk.marginals, strict=True)]

    def charged(coupling: JointPlan) -> float:
        objective = float(joint_objective(geometry, weights, coupling, epsilon))
        return objective + shortfall_cost(potentials, weights, coupling.marginals)

    rounded = charged(shrunk._plus(staircase(missing)))
    given = float(joint_objective(geometry, weights, plan, epsilon))
    size = abs(given) + epsilon * total(weights[0])
    if rounded - given <= _ORDINARY * size * joint_error(plan, weights):
        return rounded
    found = repaired(geometry.tensor(), weights, plan, list(map(finite, potentials)), rounding)
    if found is None or joint_error(found, weights) > 16 * len(weights) * rounding:
        return rounded
    return min(rounded, charged(found))
