"""Give a joint plan its marginals without using forbidden or prohibitive tuples, by linear programs on the host."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from otframe.backends import Array, HostArray, from_host, to_host
from otframe.geometry.joint import outer_sum
from otframe.geometry.tuples import lowest_tuples, tuple_incidence
from otframe.plans.joint import DenseJoint, JointPlan

_FIRST_CANDIDATES, _GROWTH, _MOST_TUPLES = 8, 4, 2**18
_PASSES = 3  # each settles some seven more digits
_SLACK_PRICE = 1e3


def repaired(
    costs: Array, weights: Sequence[Array], plan: JointPlan, potentials: Sequence[Array], rounding: float
) -> JointPlan | None:
    """A coupling that differs from `plan` on a few tuples of low reduced cost; `None` if none is found."""
    wanted = [to_host(own) for own in weights]
    folded = [np.where(a > 0, to_host(f), -math.inf) for f, a in zip(potentials, wanted, strict=True)]
    reduced, masses = to_host(costs) - outer_sum(folded), np.array(to_host(plan._dense()))
    count, keys = _FIRST_CANDIDATES, np.flatnonzero(masses > 0)
    keys = keys if len(keys) <= sum(plan.shape) else keys[:0]
    while count < _GROWTH * masses.size and count * sum(plan.shape) <= _MOST_TUPLES:
        keys = np.unique(np.r_[keys, lowest_tuples(reduced, count), lowest_tuples(-masses, count)])
        keys = keys[np.isfinite(reduced.flat[keys])]
        prices = np.maximum(reduced.flat[keys], 0)
        modest = prices <= 1e6 * np.abs(to_host(costs).flat[keys][masses.flat[keys] > 0]).max(initial=0.0)
        for usable in [modest] + [np.ones_like(modest)] * (not modest.all()):
            if all(_adjust(masses, keys[usable], prices[usable], wanted, rounding) for _ in range(_PASSES)):
                return DenseJoint(from_host(masses, weights[0]))
        count *= _GROWTH
    return None


def _adjust(
    masses: HostArray, keys: HostArray, prices: HostArray, weights: list[HostArray], rounding: float
) -> bool:
    """Add to and take from these entries, in place, so that the marginals are right up to their rounding."""
    from scipy import sparse
    from scipy.optimize import linprog

    wanted = np.concatenate(weights)
    missing, slack = wanted - np.concatenate(DenseJoint(masses).marginals), 4 * rounding * wanted
    if np.abs(missing).sum() <= slack.sum():
        return True
    unit, count = np.abs(missing).max(), len(keys)
    matrix, identity = tuple_incidence(keys, masses.shape), sparse.eye_array(len(wanted))
    prices = prices / (prices.max(initial=0.0) or 1.0)
    room = np.minimum(np.r_[np.full(count, math.inf), masses.flat[keys], slack, slack] / unit, 1e6)
    found = linprog(
        np.r_[prices + 1e-3, np.full(count, 1e-3), np.full(2 * len(wanted), _SLACK_PRICE)],
        A_eq=sparse.hstack([matrix, -matrix, identity, -identity], format="csc"),
        b_eq=missing / unit,
        bounds=np.c_[np.zeros(len(room)), room],
        options={"presolve": False},
    )
    if found.status == 0:
        change = unit * (found.x[:count] - found.x[count : 2 * count])
        masses.flat[keys] = np.maximum(masses.flat[keys] + change, 0)
    return bool(found.status == 0)
