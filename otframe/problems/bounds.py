"""The two ends of a balanced certificate: a feasible dual point, and a feasible plan."""

from __future__ import annotations

import math
from collections.abc import Sequence

from otframe.backends import Array, namespace
from otframe.backends.arrays import (
    all_finite,
    clip,
    divide,
    finite,
    full,
    log,
    masked_product,
    precision,
    total,
)
from otframe.geometry import Geometry
from otframe.plans import Plan
from otframe.plans.base import information
from otframe.problems.precise import within_marginals
from otframe.problems.repair import rerouted

_UNNOTICED = 1e-6  # a share of an atom's weight


def mass_tolerance(rounding: float) -> float:
    """How far apart, relatively, two masses may be and still count as equal. Weights often began in float32."""
    return 2e-6 if rounding < 1e-10 else 1e-5


def c_transform(geometry: Geometry, g: Array, b: Array, epsilon: float) -> Array:
    """The best potential on the rows, given `g` on the columns that have weight: soft if ε > 0."""
    if epsilon:
        return geometry.softmin(g + epsilon * log(b), epsilon)
    return geometry.best(namespace(g).where(b > 0, g, -math.inf), 1)[0][:, 0]


def rounded_down(f: Array) -> Array:
    """A huge c-transform swallows the other potential, and must not have been rounded up for it."""
    return f * (1 - 2 * precision(f) * namespace(f).sign(f))


def dual_bound(geometry: Geometry, a: Array, b: Array, g: Array, epsilon: float) -> tuple[float, float]:
    """The dual value after `g` is made feasible, and the size of the terms in it."""
    xp = namespace(g)
    f = c_transform(geometry, finite(g), b, epsilon)
    f = xp.where(a > 0, f, 0.0)
    f = f if epsilon else rounded_down(f)
    g = c_transform(geometry.T, f, a, epsilon)
    terms, mass = xp.concat([masked_product(a, f), masked_product(b, g)]), total(a)
    return total(terms) + epsilon * mass * (mass - 1), total(abs(terms)) + epsilon * mass * max(mass, 1)


def primal_bound(
    geometry: Geometry,
    a: Array,
    b: Array,
    plan: Plan,
    epsilon: float,
    rounding: float,
    lower: float,
    potentials: Sequence[Array] | None = None,
) -> float:
    """At least the objective of a coupling close to `plan`.

    The plan is scaled down until no marginal is exceeded, and what is then missing is sent as a product
    (Altschuler, Weed and Rigollet's rounding). Where that would use prohibitive pairs, it is rerouted.
    The little that is left behind is charged at the `potentials`.
    """
    xp, mass = namespace(a), total(a)
    if not (all_finite(plan.marginals[0]) and all_finite(plan.marginals[1])):
        plan = plan._scaled(xp.zeros_like(a), xp.zeros_like(b))
    plan, unsent, unmet = within_marginals(plan, a, b)
    missing = min(total(unsent), total(unmet))
    kept = _objective(geometry, a, b, plan, epsilon)
    if missing <= 8 * 2.0**-52 * mass:
        if epsilon:
            return kept
        starved = _starved_cost(geometry, unsent, a, b) + _starved_cost(geometry.T, unmet, b, a)
        return kept + max(starved, shortfall_cost(potentials, (a, b), plan.marginals))
    unmet = unmet / total(unmet)
    added = total(masked_product(unsent, geometry.cost_product(unmet[:, None])[:, 0]))
    if epsilon:
        added += epsilon * _added_information(plan, unsent, unmet, a, b)
    scale = abs(kept) + abs(lower) + epsilon * mass
    if added <= 1e3 * scale * missing / mass:
        return kept + added
    if (repaired := rerouted(geometry, a, b, plan, mass_tolerance(rounding) * mass)) is None:
        return kept + added
    charge = shortfall_cost(potentials, (a, b), repaired.marginals)
    return min(kept + added, _objective(geometry, a, b, repaired, epsilon) + charge)


def shortfall_cost(
    potentials: Sequence[Array] | None, weights: Sequence[Array], marginals: Sequence[Array]
) -> float:
    """The mass that the marginals lack, priced by the potentials."""
    if potentials is None:
        return 0.0
    parts = zip(potentials, weights, marginals, strict=True)
    return sum(total(abs(finite(f)) * clip(want - have, 0.0)) for f, want, have in parts)


def _starved_cost(geometry: Geometry, unsent: Array, a: Array, b: Array) -> float:
    """What is negligible in all can be most of a light atom. It goes to atoms so heavy that they do not notice."""
    xp = namespace(a)
    starved = xp.where(unsent > _UNNOTICED * a, unsent, 0.0)
    if not (mass := total(starved)):
        return 0.0
    prices = c_transform(geometry, xp.zeros_like(b), xp.where(_UNNOTICED * b > mass, b, 0.0), 0.0)
    return total(masked_product(starved, prices))


def _objective(geometry: Geometry, a: Array, b: Array, plan: Plan, epsilon: float) -> float:
    """With the mass terms of KL taken for a full coupling."""
    cost, mass = float(plan._cost(geometry)), total(a)
    return cost + epsilon * (float(plan._information(a, b)) + mass * (mass - 1)) if epsilon else cost


def _added_information(plan: Plan, unsent: Array, unmet: Array, a: Array, b: Array) -> float:
    """At least what Σ P log(P / a⊗b) gains when unsent ⊗ unmet is added.

    The log-sum inequality gives one bound. The tangent at the sum, averaged by Jensen's, gives a tighter one if
    the plan is blurred.
    """
    one, missing = full((), 1.0, a), total(unsent)
    own = float(information(unsent, a, one)) + missing * float(information(unmet, b, one))
    shares = (missing, total(a) - missing)
    mixed = own - sum(share * math.log(share / total(a)) for share in shares if share > 0)
    u, v = divide(unsent / missing, a), divide(unmet, b)
    density = total(u * plan._product(v[:, None])[:, 0]) + total(u * unsent) * total(v * unmet)
    return min(mixed, missing * (1 + math.log(density))) if density > 0 else mixed
