"""The two ends of a Gromov-Wasserstein certificate."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from otframe.backends import Array, from_host, namespace, to_host
from otframe.backends.arrays import all_finite, full, total
from otframe.geometry import Geometry
from otframe.geometry.base import ALL, spans
from otframe.geometry.cost_matrix import stored_costs
from otframe.plans import Plan
from otframe.problems.bounds import dual_bound
from otframe.problems.gromov.profiles import profile_costs
from otframe.problems.precise import entry_rounding

if TYPE_CHECKING:
    from otframe.problems.gromov.problem import GromovWasserstein

#: Proposes the columns' potential of a linear problem (costs, a, b). It is checked, so any answer is safe.
Adviser = Callable[[Geometry, Array, Array], Array]

_PROFILE_WORK = 2e9  # pairs of atoms, times bins
_MOST_NOISE = 1e-2


def bounding_costs(problem: GromovWasserstein, bins: int) -> Geometry:
    """Costs C with E(P) ≥ ⟨C, P⟩ for every coupling P, if the loss is regular."""
    profiles = profile_costs(
        problem.source, problem.target, problem._loss, bins, problem.alpha * total(problem.like)
    )
    if problem.features is None:
        return profiles
    return stored_costs(profiles.block(ALL, ALL) + problem._linear_costs())


def lower_bound(problem: GromovWasserstein, adviser: Adviser | None) -> float:
    """The profile bound where it holds; elsewhere, each term at its least."""
    (a, b), mass, (n, m) = problem._weights, problem._margins.mass, problem._shape
    least_loss = 0.0 if problem._loss.regular else problem.alpha * _least_loss(problem)
    linear = problem._linear_costs() + full((1, 1), 0.0, a)
    least_linear = float(namespace(a).min(linear))
    if mass is None:
        return 0.0 if min(least_loss, least_linear) >= 0 else -math.inf
    reference = total(a) * total(b)
    bound = least_loss * mass**2 + problem.epsilon * (mass * math.log(mass / reference) - mass + reference)
    if not problem._margins.balanced or not (problem._loss.regular or problem.features is not None):
        return bound + least_linear * mass
    bins = int(_PROFILE_WORK / (n * m))
    costs = bounding_costs(problem, bins).prepared() if problem._loss.regular else stored_costs(linear)
    g = full(m, 0.0, b) if adviser is None else adviser(costs, a, b)
    value, magnitude = dual_bound(costs, a, b, g, 0.0)
    return bound + max(value - 1e-14 * magnitude, least_linear * mass)


def _least_loss(problem: GromovWasserstein) -> float:
    u, v = (from_host(np.unique(to_host(s.matrix)), problem.like) for s in (problem.source, problem.target))
    xp, strips = namespace(u), spans(u.shape[0], 2**20 // v.shape[0])
    return min(float(xp.min(problem._loss(u[span, None], v[None, :]))) for span in strips)


def upper_bound(problem: GromovWasserstein, plan: Plan) -> float:
    """At least the objective of a feasible plan close to `plan`, or of the product plan if it is too imprecise."""
    product, noise = problem._product_plan(), entry_rounding(plan)
    if noise > _MOST_NOISE or not (all_finite(plan.marginals[0]) and all_finite(plan.marginals[1])):
        return _rounded_objective(problem, product)
    upper = _rounded_objective(problem, plan)
    return upper + (noise and 4 * noise * (abs(upper) + abs(float(problem._energy(product)))))


def _rounded_objective(problem: GromovWasserstein, plan: Plan) -> float:
    weights, margins = problem._weights, problem._margins
    kept, added = margins.rounded(plan, weights)
    if added is None:
        return float(problem._energy(kept) + problem._regularisation(kept))
    form = problem._distortion()
    moments = form.moments(added)
    growth = problem.alpha * (2 * form.pair(moments, kept) + form.pair(moments, added))
    growth = growth + problem._linear(added)
    marginals = kept.marginals[0] + added.marginals[0], kept.marginals[1] + added.marginals[1]
    value = float(problem._energy(kept) + growth + margins.penalty(marginals, weights))
    if not problem.epsilon:
        return value
    # By the log-sum inequality, adding two plans adds at most the entropy of their shares of the mass.
    shares = total(kept.marginals[0]), total(added.marginals[0])
    mixing = -sum(share * math.log(share / sum(shares)) for share in shares if share > 0)
    information = float(kept._information(*weights) + added._information(*weights)) + mixing
    return value + problem.epsilon * (information - sum(shares) + total(weights[0]) * total(weights[1]))
