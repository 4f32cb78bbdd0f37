"""min γ(Σ wₖ Mₖ) over the simplex, for a few small matrices, by a barrier method on the host."""

from __future__ import annotations

from typing import Any

import numpy as np

from otframe.backends import HostArray
from otframe.gauges.norms import Gauge, Smoothed
from otframe.solvers.scaling.newton import newton_solve
from otframe.solvers.variants.mixing import mixed

_NEWTON_STEPS = 60
_MOST_PLANS, _FEWEST_PLANS = 300, 8
_MOST_NUMBERS = 2**26  # in the plans' covariances


class Mixture:
    """Plans, as SciPy arrays, with their covariances and weights."""

    def __init__(self, gauge: Gauge, dimension: int) -> None:
        self._gauge, self._covariances, self._weights = (
            gauge,
            np.empty((0, dimension, dimension)),
            np.empty(0),
        )
        self._plans: list[Any] = []

    def add(self, plan: Any, covariance: HostArray) -> None:
        if len(self._plans) == min(_MOST_PLANS, max(_FEWEST_PLANS, _MOST_NUMBERS // covariance.size)):
            self._merge_lighter_half()
        self._plans.append(plan)
        self._covariances = np.concatenate([self._covariances, covariance[None]])
        weights = np.r_[self._weights, self._weights.min(initial=1.0)]
        self._weights = weights / weights.sum()

    def _merge_lighter_half(self) -> None:
        light, heavy = np.array_split(np.argsort(self._weights), 2)
        shares = self._weights[light] / self._weights[light].sum()
        self._plans = [mixed([self._plans[k] for k in light], shares), *(self._plans[k] for k in heavy)]
        mean = np.tensordot(shares, self._covariances[light], 1)
        self._covariances = np.concatenate([mean[None], self._covariances[heavy]])
        self._weights = np.r_[self._weights[light].sum(), self._weights[heavy]]

    def centre(self, gap: float) -> HostArray:
        """Improve the weights, smoothing γ by a share of `gap`, and return the metric that is then worst."""
        width = 0.2 * gap / sum(self._covariances.shape[:2])
        self._weights, metric = _centre(self._gauge, self._covariances, self._weights, width)
        return metric

    @property
    def value(self) -> float:
        return self._value(self._weights)

    def _value(self, weights: HostArray) -> float:
        return float(self._gauge(np.tensordot(weights / weights.sum(), self._covariances, 1)))

    @property
    def plan(self) -> Any:
        """Without the plans that only the barrier keeps in, as far as that costs nothing."""
        weights, value = self._weights, self.value
        pruned = (
            np.where(weights >= least * weights.max(), weights, 0.0) for least in 0.1 ** np.arange(1, 9)
        )
        kept = next((own for own in pruned if self._value(own) <= value), weights)
        return mixed(self._plans, kept / kept.sum())


def _centre(
    gauge: Gauge, matrices: HostArray, weights: HostArray, width: float
) -> tuple[HostArray, HostArray]:
    """The weights that minimise the smoothed γ − width Σ log w, and the gradient of the smoothed γ there."""

    def at(weights: HostArray) -> tuple[float, HostArray, HostArray, Smoothed]:
        values, vectors = np.linalg.eigh(np.tensordot(weights, matrices, 1))
        smoothed = gauge._smoothed(values, width)
        return smoothed.value / width - np.log(weights).sum(), values, vectors, smoothed

    merit, values, vectors, smoothed = at(weights)
    for _ in range(_NEWTON_STEPS):
        # In relative changes of all weights but the largest, which makes up the sum.
        pivot = int(weights.argmax())
        turned = vectors.T @ (matrices - matrices[pivot]) @ vectors * weights[:, None, None]
        shares = weights / weights[pivot]
        shares[pivot] = 0
        gradient = np.einsum("kii,i->k", turned, smoothed.slopes) / width - 1 + shares
        gradient[pivot] = 0
        hessian = _hessian(turned, values, smoothed, width) / width + np.outer(shares, shares)
        hessian[np.diag_indices_from(hessian)] += 1 + 1e-15 * hessian.diagonal()
        change = -newton_solve(hessian, gradient)
        decrement = -gradient @ change
        if not decrement > 1e-4:
            break
        change[pivot] = -shares @ change
        length = 0.9 / max(-change.min(), 0.9)
        while length > 1e-8:
            trial = at(weights * (1 + length * change))
            if trial[0] <= merit - 0.1 * length * decrement + 1e-15 * abs(merit):
                break
            length /= 2
        else:
            break
        weights, (merit, values, vectors, smoothed) = weights * (1 + length * change), trial
    return weights / weights.sum(), (vectors * smoothed.slopes) @ vectors.T


def _hessian(turned: HostArray, values: HostArray, smoothed: Smoothed, width: float) -> HostArray:
    """Of a function of eigenvalues, along matrices given in the eigenbasis (Daleckii and Krein's formula)."""
    flat = (turned * np.sqrt(turning_rates(values, smoothed, width))).reshape(len(turned), -1)
    diagonals = np.einsum("kii->ki", turned)
    return flat @ flat.T + diagonals @ smoothed.curvature @ diagonals.T


def turning_rates(values: HostArray, smoothed: Smoothed, width: float) -> HostArray:
    """The curvature in each entry off the diagonal."""
    _, slopes, curvature = smoothed
    gaps = values[:, None] - values
    tied = np.abs(gaps) < 1e-3 * width
    turning = np.where(
        tied, curvature.diagonal() - curvature, (slopes[:, None] - slopes) / np.where(tied, 1.0, gaps)
    )
    return np.maximum(turning, 0)
