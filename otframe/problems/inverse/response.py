"""How an entropic plan responds to a change of the parameters."""

from __future__ import annotations

import numpy as np

from otframe.backends import Array, HostArray, adapter_of, from_host, namespace, to_host
from otframe.backends import hermitian as h
from otframe.backends.arrays import divide, precision
from otframe.problems.inverse.features import Features


class Response:
    """The features under a plan P, less their best fit by uᵢ + vⱼ: what moves P and keeps its marginals.

    Attributes:
        covariance: Of those residual features under P. Over ε, it is the Hessian of the Fenchel-Young loss.
    """

    def __init__(self, features: Features, plan: Array) -> None:
        self._features, self._plan = features, plan
        rows, columns, products = features.weighted(plan)
        self._u, self._v = _additive_fit(plan, rows, columns)
        covariance = to_host(products - rows.T @ self._u - columns.T @ self._v)
        self.covariance = h.hermitian(covariance / features.spreads / features.spreads[:, None])

    def moved(self, shift: HostArray, which: HostArray) -> Array:
        """A matrix close to the plan, with its marginals, whose moments at `which` are greater by `shift`."""
        theta = np.zeros(len(shift))
        theta[which] = np.linalg.lstsq(self.covariance[np.ix_(which, which)], shift[which], rcond=1e-13)[0]
        sent = from_host(theta / self._features.spreads, self._plan)
        return self._plan * (1 + self._features.costs(theta) - (self._u @ sent)[:, None] - self._v @ sent)


def _additive_fit(plan: Array, rows: Array, columns: Array) -> tuple[Array, Array]:
    """u and v such that P·(uᵢ + vⱼ) has these row sums and column sums, for a plan of mass 1."""
    if plan.shape[1] > plan.shape[0]:
        v, u = _additive_fit(plan.T, columns, rows)
        return u, v
    xp = namespace(plan)
    a, roots = xp.sum(plan, axis=1, keepdims=True), xp.sqrt(xp.sum(plan, axis=0))
    scaled = divide(plan, roots)
    system = h.shifted(roots[:, None] * roots - scaled.T @ divide(scaled, a), 1 + 64 * precision(plan))
    right = divide(columns - plan.T @ divide(rows, a), roots[:, None])
    v = divide(adapter_of(plan).solve_regular(system, right), roots[:, None])
    return divide(rows - plan @ v, a), v
