"""Monotone norms of positive semidefinite matrices that depend on the eigenvalues alone."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from otframe.backends import Array, HostArray, Immutable, namespace
from otframe.backends.inputs import as_count, as_floats, as_number, require_finite
from otframe.errors import InputError


class Smoothed(NamedTuple):
    """A smooth stand-in for a gauge, as a function of the eigenvalues. Its slopes lie in the polar set."""

    value: float
    slopes: HostArray
    curvature: HostArray


class Gauge(Immutable, ABC):
    """γ(M) = max ⟨A, M⟩ over the matrices A of a polar set."""

    def __call__(self, matrix: Any) -> Array:
        """γ of a symmetric positive semidefinite matrix."""
        matrix = as_floats(matrix, "matrix")
        if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.shape[0]:
            raise InputError(f"A gauge takes a square matrix, not one of shape {tuple(matrix.shape)}.")
        require_finite(matrix, "matrix")
        xp = namespace(matrix)
        return self._norm(xp.flip(xp.abs(xp.linalg.eigvalsh((matrix + matrix.T) / 2))))

    def _allowed(self, metric: HostArray) -> HostArray:
        """A symmetric matrix made positive, and scaled to the edge of the polar set."""
        values, vectors = np.linalg.eigh(metric)
        values = np.maximum(values, 0)
        return (vectors * values / (self._polar(values) or 1.0)) @ vectors.T

    @abstractmethod
    def _norm(self, descending: Array) -> Array: ...

    @abstractmethod
    def _polar(self, values: HostArray) -> float:
        """The dual norm of non-negative eigenvalues: at most 1 on the polar set."""

    @abstractmethod
    def _smoothed(self, values: HostArray, width: float) -> Smoothed: ...


class KyFan(Gauge):
    """The sum of the `k` largest eigenvalues. From the dimension upward it is the trace, which gives W₂²."""

    def __init__(self, k: int) -> None:
        self.k = as_count(k, "k")

    def _norm(self, descending: Array) -> Array:
        return namespace(descending).sum(descending[: min(self.k, descending.shape[0])])

    def _polar(self, values: HostArray) -> float:
        return float(max(values.max(), values.sum() / self.k))

    def _smoothed(self, values: HostArray, width: float) -> Smoothed:
        return _smoothed_top(values, self.k, width)

    def __repr__(self) -> str:
        return f"KyFan({self.k})"


class Schatten(Gauge):
    """The ℓᵖ norm of the eigenvalues, 1 ≤ `p` ≤ ∞: the trace at 1, Frobenius at 2, the largest at ∞."""

    def __init__(self, p: float) -> None:
        self.p = math.inf if p == math.inf else as_number(p, "p", least=1)

    def _norm(self, descending: Array) -> Array:
        return _power_norm(descending, self.p)

    def _polar(self, values: HostArray) -> float:
        return float(_power_norm(values, math.inf if self.p == 1 else 1 / (1 - 1 / self.p)))

    def _smoothed(self, values: HostArray, width: float) -> Smoothed:
        if self.p in (1, math.inf):
            return _smoothed_top(values, len(values) if self.p == 1 else 1, width)
        values = np.maximum(values, 0) + width
        norm = float(_power_norm(values, self.p))
        slopes = (values / norm) ** (self.p - 1)
        curvature = (self.p - 1) * (np.diag(slopes / values) - np.outer(slopes, slopes) / norm)
        return Smoothed(norm, slopes, curvature)

    def __repr__(self) -> str:
        return f"Schatten({self.p:g})"


def _power_norm(values: Array, p: float) -> Array:
    xp = namespace(values)
    peak = xp.max(values)
    return peak if p == math.inf or not bool(peak > 0) else peak * xp.sum((values / peak) ** p) ** (1 / p)


def _smoothed_top(values: HostArray, k: int, width: float) -> Smoothed:
    """max ⟨s, values⟩ + width Σ log s(1 − s) over the shares s that sum to k."""
    from scipy.optimize import brentq

    d = len(values)
    if k >= d:
        return Smoothed(float(values.sum()), np.ones(d), np.zeros((d, d)))
    ordered = np.sort(values)
    heights = (values - ordered[-k]) / width

    def shares(level: float) -> tuple[HostArray, HostArray]:
        """Each s, and the smaller of s and 1 − s without cancellation."""
        excess = heights - level
        smaller = 2 / (2 + np.abs(excess) + np.hypot(excess, 2))
        return np.where(excess < 0, smaller, 1 - smaller), smaller

    lowest = (ordered[-k - 1] - ordered[-k]) / width
    slopes, smaller = shares(brentq(lambda level: shares(level)[0].sum() - k, lowest - 2 * d, 2 * d))
    rates = 1 / (width * (smaller**-2.0 + (1 - smaller) ** -2.0))
    value = k * ordered[-k] + width * (slopes @ heights + np.log(smaller * (1 - smaller)).sum())
    return Smoothed(float(value), slopes, np.diag(rates) - np.outer(rates, rates) / rates.sum())
