"""A cost's features, in the form in which they are fitted.

Terms that depend on the row alone or on the column alone change no plan, so they are removed, and each
feature is scaled to unit spread. The parameters θ of this module, held on the host, are in those units.
"""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from otframe.backends import Array, HostArray, from_host, namespace, to_host

_DEPENDENT = 1e-6  # a combination of unit features with a smaller spread counts as zero


class Features(ABC):
    """The matrices C⁽ʳ⁾, under weights a and b of mass 1.

    Attributes:
        spreads: Each feature's root mean square under a⊗b once centred; infinite if that is only rounding.
        whitening: Its columns are parameters whose costs are orthonormal, and span all the costs.
    """

    spreads: HostArray
    whitening: HostArray

    @abstractmethod
    def costs(self, theta: HostArray) -> Array:
        """Σ θᵣ C⁽ʳ⁾."""

    @abstractmethod
    def moments(self, matrix: Array) -> HostArray:
        """⟨C⁽ʳ⁾, matrix⟩ for each r."""

    @abstractmethod
    def weighted(self, plan: Array) -> tuple[Array, Array, Array]:
        """Of P·C⁽ʳ⁾ before it is scaled: the row sums `(n, R)`, the column sums `(m, R)`, and ⟨C⁽ˢ⁾, ·⟩."""


class Matrices(Features):
    def __init__(self, matrices: Array, a: Array, b: Array, rounding: float) -> None:
        xp, self._shape = namespace(a), tuple(matrices.shape[1:])
        centred = matrices - (matrices @ b)[:, :, None]
        centred = centred - (a @ centred)[:, None, :]
        centred, given = (xp.reshape(part, (matrices.shape[0], -1)) for part in (centred, matrices))
        weights = xp.reshape(a[:, None] * b, (-1,))
        self._flat, self.spreads, self.whitening = _denoised(centred, given, weights, rounding)

    def costs(self, theta: HostArray) -> Array:
        flat = from_host(theta / self.spreads, self._flat) @ self._flat
        return namespace(flat).reshape(flat, self._shape)

    def moments(self, matrix: Array) -> HostArray:
        return to_host(self._flat @ namespace(matrix).reshape(matrix, (-1,))) / self.spreads

    def weighted(self, plan: Array) -> tuple[Array, Array, Array]:
        xp = namespace(plan)
        flat = self._flat * xp.reshape(plan, (-1,))
        matrices = xp.reshape(flat, (-1, *self._shape))
        return xp.sum(matrices, axis=2).T, xp.sum(matrices, axis=1).T, flat @ self._flat.T


class Products(Features):
    """The features yₖxₗ of ⟨Ax, y⟩, never stored."""

    def __init__(self, x: Array, y: Array, a: Array, b: Array, rounding: float) -> None:
        x_rows, x_spreads, x_whitening = _denoised((x - a @ x).T, x.T, a, rounding)
        y_rows, y_spreads, y_whitening = _denoised((y - b @ y).T, y.T, b, rounding)
        self._x, self._y = x_rows.T, y_rows.T
        self.spreads, self.whitening = np.kron(y_spreads, x_spreads), np.kron(y_whitening, x_whitening)

    def costs(self, theta: HostArray) -> Array:
        matrix = from_host((theta / self.spreads).reshape(self._y.shape[1], -1), self._x)
        return self._x @ matrix.T @ self._y.T

    def moments(self, matrix: Array) -> HostArray:
        return to_host((self._x.T @ matrix @ self._y).T).ravel() / self.spreads

    def weighted(self, plan: Array) -> tuple[Array, Array, Array]:
        xp, x, y = namespace(plan), self._x, self._y
        squares = _outer_rows(y, y).T @ (plan.T @ _outer_rows(x, x))
        squares = xp.reshape(squares, (y.shape[1], y.shape[1], x.shape[1], x.shape[1]))
        products = xp.reshape(xp.permute_dims(squares, (0, 2, 1, 3)), (len(self.spreads), -1))
        return _outer_rows(plan @ y, x), _outer_rows(y, plan.T @ x), products


def _outer_rows(first: Array, second: Array) -> Array:
    """The outer product of each pair of rows, flattened."""
    return namespace(first).reshape(first[:, :, None] * second[:, None, :], (first.shape[0], -1))


def _denoised(
    centred: Array, given: Array, weights: Array, rounding: float
) -> tuple[Array, HostArray, HostArray]:
    """The features, one a row, their spreads, and their whitening.

    Features that are nearly dependent are made exactly so, or a huge θ would fit their rounding.
    """
    spreads, sizes = (np.sqrt(to_host(part**2 @ weights)) for part in (centred, given))
    spreads = np.where(spreads > 8 * rounding * sizes, spreads, np.inf)
    values, directions = np.linalg.eigh(to_host((centred * weights) @ centred.T) / spreads / spreads[:, None])
    real = values > _DEPENDENT**2 + (2 * rounding * sizes / spreads) ** 2 @ directions**2
    if not real.all():
        noise = directions[:, ~real]
        removal = np.where(np.isfinite(spreads), spreads, 0.0)[:, None] * (noise @ noise.T) / spreads
        centred = centred - from_host(removal, centred) @ centred
    return centred, spreads, directions[:, real] / np.sqrt(values[real])
