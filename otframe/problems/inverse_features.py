"""Costs that are linear in their parameters, and how an entropic plan responds to them.

Terms that depend on the row alone or on the column alone change no plan, so they are removed, and each
feature is scaled to unit spread. The parameters θ of this module, held on the host, are in those units.
"""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from otframe.backends import Array, HostArray, adapter_of, from_host, namespace, to_host
from otframe.backends.arrays import divide, precision, total


class Features(ABC):
    """The matrices C⁽ʳ⁾.

    Attributes:
        spreads: Each feature's root mean square under a⊗b once centred; infinite if that is only rounding.
    """

    spreads: HostArray

    @abstractmethod
    def costs(self, theta: HostArray) -> Array:
        """Σ θᵣ C⁽ʳ⁾."""

    @abstractmethod
    def moments(self, matrix: Array) -> HostArray:
        """⟨C⁽ʳ⁾, matrix⟩ for each r."""


class Matrices(Features):
    def __init__(self, matrices: Array, a: Array, b: Array, rounding: float) -> None:
        xp, a, b = namespace(a), a / total(a), b / total(b)
        centred = matrices - (matrices @ b)[:, :, None]
        centred = centred - (a @ centred)[:, None, :]
        centred, given = (xp.reshape(part, (matrices.shape[0], -1)) for part in (centred, matrices))
        self._flat, self.spreads = _denoised(centred, given, xp.reshape(a[:, None] * b, (-1,)), rounding)
        self._shape = tuple(matrices.shape[1:])

    def costs(self, theta: HostArray) -> Array:
        return namespace(self._flat).reshape(
            from_host(theta / self.spreads, self._flat) @ self._flat, self._shape
        )

    def moments(self, matrix: Array) -> HostArray:
        return to_host(self._flat @ namespace(matrix).reshape(matrix, (-1,))) / self.spreads


class Products(Features):
    """The features yₖxₗ of ⟨Ax, y⟩, never stored."""

    def __init__(self, x: Array, y: Array, a: Array, b: Array, rounding: float) -> None:
        sides = []
        for points, weights in ((x, a / total(a)), (y, b / total(b))):
            centred, spreads = _denoised((points - weights @ points).T, points.T, weights, rounding)
            sides.append((centred.T, spreads))
        (self._x, across), (self._y, down) = sides
        self.spreads = np.outer(down, across).ravel()

    def costs(self, theta: HostArray) -> Array:
        matrix = from_host((theta / self.spreads).reshape(self._y.shape[1], -1), self._x)
        return self._x @ matrix.T @ self._y.T

    def moments(self, matrix: Array) -> HostArray:
        return to_host((self._x.T @ matrix @ self._y).T).ravel() / self.spreads


def _denoised(centred: Array, given: Array, weights: Array, rounding: float) -> tuple[Array, HostArray]:
    """The features, one a row, and their spreads.

    Features that are dependent up to single precision are made exactly so, or a huge θ would fit their rounding.
    """
    spreads, sizes = (np.sqrt(to_host(part**2 @ weights)) for part in (centred, given))
    spreads = np.where(spreads > 8 * rounding * sizes, spreads, np.inf)
    if rounding < 1e-10:
        return centred, spreads
    values, directions = np.linalg.eigh(to_host((centred * weights) @ centred.T) / np.outer(spreads, spreads))
    noise = directions[:, values < (2 * rounding * sizes / spreads) ** 2 @ directions**2]
    removal = np.where(np.isfinite(spreads), spreads, 0.0)[:, None] * (noise @ noise.T) / spreads
    return centred - from_host(removal, centred) @ centred, spreads


class Response:
    """The features under a plan P, less their best fit by uᵢ + vⱼ: what moves P and keeps its marginals.

    Attributes:
        covariance: Of those residual features under P. Over ε, it is the Hessian of the Fenchel-Young loss.
    """

    def __init__(self, features: Features, plan: Array) -> None:
        xp = namespace(plan)
        self._features, self._plan = features, plan
        rows, columns, products = [], [], []
        for unit in np.eye(len(features.spreads)):
            weighted = plan * features.costs(unit)
            rows.append(xp.sum(weighted, axis=1))
            columns.append(xp.sum(weighted, axis=0))
            products.append(features.moments(weighted))
        sums = xp.stack(rows, axis=1), xp.stack(columns, axis=1)
        self._u, self._v = _additive_fit(plan, *sums)
        covariance = np.array(products) - to_host(sums[0].T @ self._u + sums[1].T @ self._v)
        self.covariance = (covariance + covariance.T) / 2

    def moved(self, shift: HostArray) -> Array:
        """A matrix close to the plan, with its marginals, whose moments are greater by `shift`."""
        theta = np.linalg.lstsq(self.covariance, shift, rcond=1e-13)[0]
        sent = from_host(theta, self._plan)
        return self._plan * (1 + self._features.costs(theta) - (self._u @ sent)[:, None] - self._v @ sent)


def _additive_fit(plan: Array, rows: Array, columns: Array) -> tuple[Array, Array]:
    """u and v such that P·(uᵢ + vⱼ) has these row sums and column sums."""
    if plan.shape[1] > plan.shape[0]:
        v, u = _additive_fit(plan.T, columns, rows)
        return u, v
    xp = namespace(plan)
    a, roots = xp.sum(plan, axis=1, keepdims=True), xp.sqrt(xp.sum(plan, axis=0))
    scaled = divide(plan, roots)
    identity = xp.eye(plan.shape[1], dtype=plan.dtype, device=plan.device) * (1 + 64 * precision(plan))
    system = identity - scaled.T @ divide(scaled, a) + roots[:, None] * roots / total(a)
    right = divide(columns - plan.T @ divide(rows, a), roots[:, None])
    v = divide(adapter_of(plan).solve_regular(system, right), roots[:, None])
    return divide(rows - plan @ v, a), v
