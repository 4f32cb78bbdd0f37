"""The term that debiasing subtracts: half the entropic transport of the barycenter to itself.

With K = exp(−C/ε), minus that half is ε times the minimum over d of ½ (dᵀKd − mass) − ⟨a, log d⟩. If K is positive
semidefinite, it is convex in a.
"""

from __future__ import annotations

import math

import numpy as np

from otframe.backends import Array, Place, from_host, namespace, to_host
from otframe.backends.arrays import arange, exp, inner_product, log, precision, total
from otframe.backends.gradients import constant_work
from otframe.costs import Power
from otframe.costs.base import is_builtin
from otframe.errors import InputError
from otframe.geometry import Geometry, PointCloud
from otframe.geometry.base import ALL
from otframe.plans import GibbsPlan

_MOST_EIGENVALUES = 2_000
_MARGINS = (math.inf, 1e-2, 1e-3, 1e-4, 1e-5)


def require_symmetric(geometry: Geometry, epsilon: float) -> None:
    """Compares K and its transpose on one random vector."""
    if _power_of(geometry) is not None:
        return
    with constant_work(Place.of(geometry.like)):
        probe = from_host(epsilon * np.random.default_rng(0).normal(size=geometry.shape[0]), geometry.like)
        rows, columns = (to_host(own.softmin(probe, epsilon)) for own in (geometry, geometry.T))
        rounding = math.sqrt(precision(probe))
        if not np.allclose(rows, columns, rtol=rounding, atol=rounding * epsilon):
            raise InputError(
                "debiased needs symmetric costs, c(x, y) = c(y, x). Average the two, or leave it out."
            )


def self_term_above(own: GibbsPlan, a: Array) -> float:
    """At least minus half the self term of `a`."""
    h = own._exponents()[0]
    return _excess(h, own.geometry.softmin(h, own.epsilon), total(a), own.epsilon) - float(
        inner_product(a, h)
    )


def least_with_self_term(own: GibbsPlan, prices: Array, mass: float) -> float:
    """At most ⟨a, prices⟩ less half the self term, for every a of this mass; −inf if that is not convex.

    Every d gives a bound, which suffers from the atom where Kd falls furthest short of exp(−prices/ε). That is often
    one with next to no mass, so d is also tried with each shortfall beyond a margin made up.
    """
    xp, geometry, epsilon, h = namespace(prices), own.geometry, own.epsilon, own._exponents()[0]
    if not _has_positive_kernel(geometry, epsilon):
        return -math.inf
    atoms, softmin, bounds = arange(prices.shape[0], prices), geometry.softmin(h, epsilon), [-math.inf]
    staying = geometry.entries(atoms, atoms)
    for margin in _MARGINS:
        short = (prices - softmin) / epsilon + margin
        added = xp.where(short < 0, (staying - prices) / epsilon - margin + log(1 - exp(short)), -math.inf)
        raised = epsilon * xp.logaddexp(h / epsilon, added)
        smoothed = geometry.softmin(raised, epsilon)
        slack = xp.where(xp.isinf(prices), math.inf, prices - smoothed)
        bounds.append(mass * float(xp.min(slack)) - _excess(raised, smoothed, mass, epsilon))
    return float(np.nanmax(bounds))


def _excess(h: Array, softmin: Array, mass: float, epsilon: float) -> float:
    """ε (dᵀKd − mass) / 2, for d = exp(h / ε)."""
    return epsilon * (total(exp((h - softmin) / epsilon)) - mass) / 2


def _power_of(geometry: Geometry) -> Power | None:
    """The cost, if it is a power of a norm between some points and themselves."""
    if not (
        isinstance(geometry, PointCloud) and isinstance(geometry.cost, Power) and is_builtin(geometry.cost)
    ):
        return None
    return geometry.cost if np.array_equal(to_host(geometry.x), to_host(geometry.y)) else None


def _has_positive_kernel(geometry: Geometry, epsilon: float) -> bool:
    if (cost := _power_of(geometry)) is not None and cost.p <= cost.norm <= 2:
        return True
    if geometry.shape[0] > _MOST_EIGENVALUES:
        return False
    costs = to_host(geometry.block(ALL, ALL))
    values = np.linalg.eigvalsh(np.exp((costs.min() - costs) / epsilon))
    return bool(values[0] >= -1e-12 * values[-1])
