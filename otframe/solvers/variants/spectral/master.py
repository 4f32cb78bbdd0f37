"""min γ(Σ wₖ Mₖ) over the simplex, for a few small matrices, by a barrier method on the host."""

from __future__ import annotations

import numpy as np

from otframe.backends import HostArray
from otframe.gauges.norms import Gauge, Smoothed

_NEWTON_STEPS = 60


def centre(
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
        change = -np.linalg.solve(hessian, gradient)
        decrement = -gradient @ change
        if not decrement > 1e-4:
            break
        change[pivot] = -shares @ change
        length = min(1.0, 0.9 / max(-change.min(), 1e-300))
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
