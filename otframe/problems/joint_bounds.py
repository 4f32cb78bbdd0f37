"""The two ends of a multi-marginal certificate."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import combinations

import numpy as np

from otframe.backends import Array, namespace
from otframe.backends.arrays import all_finite, divide, log, logsumexp, masked_product, total
from otframe.geometry.joint import JointGeometry, outer_sum
from otframe.plans.joint import JointPlan, staircase
from otframe.problems.joint_repair import repaired


def soft_minimum(values: Array, axis: int, epsilon: float) -> Array:
    """For each index along `axis`, −ε log Σ exp(−values / ε) over the other axes; their minimum if ε = 0."""
    xp = namespace(values)
    rows = xp.reshape(xp.moveaxis(values, axis, 0), (values.shape[axis], -1))
    return -epsilon * logsumexp(rows / -epsilon) if epsilon else xp.min(rows, axis=1)


def weighted(potential: Array, weights: Array, epsilon: float) -> Array:
    """The potential with its weights folded in: −inf at an empty atom."""
    return (
        potential + epsilon * log(weights)
        if epsilon
        else namespace(weights).where(weights > 0, potential, -math.inf)
    )


def joint_transform(costs: Array, folded: Sequence[Array], axis: int, epsilon: float) -> Array:
    """The best potential along `axis`, given the `weighted` potentials of the others."""
    others = [namespace(own).zeros_like(own) if s == axis else own for s, own in enumerate(folded)]
    return soft_minimum(costs - outer_sum(others), axis, epsilon)


def finite(potential: Array) -> Array:
    """An empty atom may be forbidden every partner; any potential is then right for it."""
    xp = namespace(potential)
    return xp.where(xp.isfinite(potential), potential, 0.0)


def joint_dual_bound(
    costs: Array, weights: Sequence[Array], potentials: Sequence[Array], epsilon: float
) -> tuple[float, float]:
    """The dual value after the potentials are made feasible, and the size of the terms in it."""
    potentials, mass = [finite(potential) for potential in potentials], total(weights[0])
    folded = [weighted(f, a, epsilon) for f, a in zip(potentials, weights, strict=True)]
    potentials[0] = joint_transform(costs, folded, 0, epsilon)
    terms = namespace(costs).concat(list(map(masked_product, weights, potentials)))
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
    errors = [total(abs(have - want)) for have, want in zip(plan.marginals, weights, strict=True)]
    return float(np.max(errors)) / total(weights[0])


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
    """
    if not all_finite(plan.marginals[0]):
        return math.inf
    xp, shrunk = namespace(weights[0]), plan
    for axis, want in enumerate(weights):
        shrunk = shrunk._scaled(axis, xp.clip(divide(want, shrunk._marginal(axis), 1.0), max=1.0))
    missing = [xp.clip(want - have, min=0.0) for want, have in zip(weights, shrunk.marginals, strict=True)]
    rounded = float(joint_objective(geometry, weights, shrunk._plus(staircase(missing)), epsilon))
    given = float(joint_objective(geometry, weights, plan, epsilon))
    ordinary = rounded - given <= 1e3 * joint_error(plan, weights) * (
        abs(given) + epsilon * total(weights[0])
    )
    if ordinary:
        return rounded
    found = repaired(geometry.tensor(), weights, plan, list(map(finite, potentials)), rounding)
    if found is None or joint_error(found, weights) > 16 * len(weights) * rounding:
        return rounded
    return min(rounded, float(joint_objective(geometry, weights, found, epsilon)))


def overlaps(plan: JointPlan) -> Array:
    """The block matrix of the plan's pairwise marginals: how a tilt of its entries moves its marginals."""
    xp, count = namespace(plan._like), len(plan.shape)
    blocks = {
        (s, s): xp.eye(own.shape[0], dtype=own.dtype, device=own.device) * own
        for s, own in enumerate(plan.marginals)
    }
    for i, j in combinations(range(count), 2):
        blocks[i, j] = plan._pair(i, j)._dense()
        blocks[j, i] = blocks[i, j].T
    return xp.concat([xp.concat([blocks[i, j] for j in range(count)], axis=1) for i in range(count)])
