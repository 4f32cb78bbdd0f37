"""What certificates share: all the digits there are, and a plan that exceeds no marginal."""

from __future__ import annotations

import math
from typing import TypeVar

from otframe.backends import Array, Place, move, namespace
from otframe.backends.arrays import divide, masked_product, precision, total
from otframe.backends.node import first_array
from otframe.plans import GibbsPlan, Plan

T = TypeVar("T")


def widened(value: T) -> T:
    """`value` with its arrays in float64 where the device has it: a duality gap drowns in float32."""
    return move(value, Place.of(first_array(value)).widened())


def within_marginals(plan: Plan, a: Array, b: Array) -> tuple[Plan, Array, Array]:
    """`plan` scaled down until no marginal is exceeded, and what each marginal then lacks."""
    xp = namespace(a)
    plan = plan._scaled(_shrinkage(plan.marginals[0], a), xp.ones_like(b))
    plan = plan._scaled(xp.ones_like(a), _shrinkage(plan.marginals[1], b))
    unsent, unmet = (xp.clip(want - have, min=0.0) for want, have in zip((a, b), plan.marginals, strict=True))
    return plan, unsent, unmet


def entry_rounding(plan: Plan) -> float:
    """The relative error of the entries that make up the value, at most 1. Each is an exponential of f / ε."""
    if not isinstance(plan, GibbsPlan):
        return 0.0
    xp = namespace(plan.f)
    sizes = abs(xp.concat([plan.f, plan.g]))
    shares = masked_product(xp.concat(plan.marginals), sizes)
    if not 0 < (whole := total(shares)) < math.inf:
        return 0.0
    return min(2 * precision(plan.f) * total(masked_product(shares / whole, sizes)) / plan.epsilon, 1.0)


def _shrinkage(have: Array, want: Array) -> Array:
    """min(want / have, 1), which cannot overflow."""
    return divide(namespace(have).minimum(want, have), have, 1.0)
