"""The best mixture of the plans that a conditional gradient has met.

Line searches alone zigzag toward an optimum inside a face, which graphs and relaxed marginals often have.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from otframe.backends import Array, HostArray, from_host, to_host
from otframe.plans import DensePlan, Plan, SparsePlan
from otframe.solvers.gromov.linearised import Landscape

_TINY = 1e-300


def mixed(plans: Sequence[Plan], shares: Sequence[float] | HostArray) -> Plan:
    """Σ share · plan; sparse if all are."""
    sparse = [plan for plan in plans if isinstance(plan, SparsePlan)]
    if not sparse or len(sparse) < len(plans):
        return DensePlan(sum(float(share) * plan._dense() for plan, share in zip(plans, shares, strict=True)))
    shape, like = sparse[0].shape, sparse[0].masses
    pairs = np.concatenate([to_host(plan.rows) * shape[1] + to_host(plan.columns) for plan in sparse])
    masses = np.concatenate(
        [share * to_host(plan.masses) for plan, share in zip(sparse, shares, strict=True)]
    )
    pairs, slots = np.unique(pairs, return_inverse=True)
    masses = np.bincount(slots, masses, len(pairs))
    rows, columns = np.divmod(pairs[masses != 0], shape[1])
    return SparsePlan(
        from_host(rows, like), from_host(columns, like), from_host(masses[masses != 0], like), shape
    )


class Hull:
    """Plans with their shares, and the objective as a function of the shares."""

    def __init__(self, landscape: Landscape, plan: Plan, quadratic: float) -> None:
        self._landscape, self.plans, self.shares = landscape, [plan], np.ones(1)
        self._gram, self._linear = np.array([[quadratic]]), np.array([landscape.linear(plan)])

    def add(self, plan: Plan, moments: Array, step: float) -> None:
        """Give `plan` the share `step`, then improve all the shares."""
        from scipy.optimize import minimize

        landscape = self._landscape
        self.plans.append(plan)
        self._gram = np.pad(self._gram, (0, 1))
        self._gram[-1] = self._gram[:, -1] = [landscape.pair(moments, other) for other in self.plans]
        self._linear = np.append(self._linear, landscape.linear(plan))
        sides = [
            (
                rho,
                np.stack([to_host(each.marginals[k]) for each in self.plans]),
                to_host(landscape.weights[k]),
            )
            for k, rho in landscape.margins.soft
        ]
        start = np.append((1 - step) * self.shares, step)
        options = {"ftol": 1e-16, "gtol": 1e-11, "maxiter": 100}
        bounds = [(0, None)] * len(start)
        found = minimize(self._objective, start, (sides,), "L-BFGS-B", True, bounds=bounds, options=options).x
        shares = found if self._objective(found, sides)[0] <= self._objective(start, sides)[0] else start
        (kept,) = np.nonzero(shares > 0 if shares.any() else start > 0)
        self.shares = (shares if shares.any() else start)[kept]
        self.shares /= 1.0 if landscape.margins.mass is None else self.shares.sum()
        self.plans, self._linear = [self.plans[k] for k in kept], self._linear[kept]
        self._gram = self._gram[np.ix_(kept, kept)]

    def _objective(
        self, w: HostArray, sides: list[tuple[float, HostArray, HostArray]]
    ) -> tuple[float, HostArray]:
        """With its gradient. Where the mass is fixed, the shares are w / Σw."""
        fixed = self._landscape.margins.mass is not None
        size = max(w.sum(), _TINY) if fixed else 1.0
        w = w / size
        pull = self._gram @ w
        value, slope = w @ (pull + self._linear), 2 * pull + self._linear
        for rho, marginals, weights in sides:
            p = w @ marginals
            logs = np.log(np.maximum(p, _TINY)) - np.log(np.maximum(weights, _TINY))
            mass, entropy = p.sum(), p @ logs
            value += rho * mass * (2 * entropy - mass)
            slope += 2 * rho * (marginals @ (entropy + mass * logs))
        slope = (slope - slope @ w) / size if fixed else slope
        return value / self._landscape.scale, slope / self._landscape.scale
