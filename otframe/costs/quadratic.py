"""Costs with a matrix parameter."""

from __future__ import annotations

from typing import Any

import numpy as np

from otframe.backends import Array, Place, adapter_of, cached, from_host, namespace, to_host
from otframe.backends.arrays import dot
from otframe.backends.inputs import as_floats, require_finite
from otframe.costs.base import AxisSum, BuiltinCost
from otframe.errors import InputError


class _MatrixCost(BuiltinCost):
    def __init__(self, A: Any) -> None:
        A = as_floats(A, "A")
        if A.ndim != 2:
            raise InputError(f"A must be a matrix, not of shape {tuple(A.shape)}.")
        require_finite(A, "A")
        self.A = adapter_of(A).snapshot(A)

    def _check(self, x: Array, y: Array) -> None:
        if tuple(self.A.shape) != (y.shape[1], x.shape[1]):
            raise InputError(
                f"A has shape {tuple(self.A.shape)}, but a source of shape {tuple(x.shape)} and a target of "
                f"shape {tuple(y.shape)} need {(y.shape[1], x.shape[1])}."
            )

    def _apply(self, x: Array) -> Array:
        return x @ Place.of(x).receive(self.A).T

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.A.shape[0]}×{self.A.shape[1]})"


class Bilinear(_MatrixCost):
    """⟨Ax, y⟩. `A` has shape (target dimension, source dimension); `A = −I` matches as ‖x − y‖² does."""

    def __call__(self, x: Array, y: Array) -> Array:
        return dot(self._apply(x), y)

    def _axis_sum(self, x: Array, y: Array) -> AxisSum:
        return AxisSum(self._apply(x), y, "products")


class Mahalanobis(_MatrixCost):
    """(x − y)ᵀA(x − y)."""

    def __init__(self, A: Any) -> None:
        super().__init__(A)
        if self.A.shape[0] != self.A.shape[1]:
            raise InputError(f"A must be square, not of shape {tuple(self.A.shape)}.")

    def __call__(self, x: Array, y: Array) -> Array:
        step = x - y
        return dot(self._apply(step), step)

    def _axis_sum(self, x: Array, y: Array) -> AxisSum | None:
        # The factor is a constant, and a parameter may have been stepped since it was taken.
        if adapter_of(self.A).tracks_gradient(self.A):
            return None
        factor = _factor(self.A) if getattr(self.A, "requires_grad", False) else self._constant_factor
        if factor is None:
            return None
        root = from_host(factor, x)
        centre = adapter_of(x).detach(namespace(x).mean(x, axis=0))  # far from the origin, products cancel
        return AxisSum((x - centre) @ root, (y - centre) @ root, "squares")

    @cached
    def _constant_factor(self) -> Any:
        return _factor(self.A)


def _factor(A: Array) -> Any:
    """L with LLᵀ = the symmetric part of A, or `None` if that is indefinite."""
    matrix = to_host(A).astype(np.float64)
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    if values[0] < -1e-14 * abs(values[-1]):
        return None
    return vectors * np.sqrt(np.maximum(values, 0))
