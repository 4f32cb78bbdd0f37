"""min γ(Σ pₑ zₑzₑᵀ) over the couplings on a list of pairs, by a barrier method on the host.

Where many eigenvalues tie, a mixture needs hundreds of plans, while their pairs soon hold an optimal one.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from otframe.backends import HostArray
from otframe.gauges.norms import Gauge, Smoothed
from otframe.solvers.variants.spectral.master import turning_rates

_NEWTON_STEPS = 40
_RIDGE = 1e-13


class Pairs:
    """Its plan, a SciPy array, keeps the marginals that it starts with and is positive on every pair."""

    def __init__(self, gauge: Gauge, x: HostArray, y: HostArray, unit: float, plan: Any) -> None:
        self._gauge, self._x, self._y, self._unit, self.plan = gauge, x, y, unit, plan.tocoo()
        self._marginals = np.r_[plan.sum(axis=1), plan.sum(axis=0)]
        self._duals = np.zeros_like(self._marginals)

    def add(self, plan: Any, share: float) -> None:
        self.plan = ((1 - share) * self.plan + share * plan).tocoo()

    def _steps(self) -> HostArray:
        return (self._x[self.plan.row] - self._y[self.plan.col]) / np.sqrt(self._unit)

    @property
    def covariance(self) -> HostArray:
        steps = self._steps()
        return (steps.T * self.plan.data) @ steps

    def centre(self, width: float) -> HostArray:
        """Minimise the smoothed γ − width Σ log p, and return the gradient of the smoothed γ there."""
        from scipy.sparse import csr_array

        steps, masses, count = self._steps(), self.plan.data, self.plan.nnz
        ends = np.r_[self.plan.row, len(self._x) + self.plan.col], np.tile(np.arange(count), 2)
        sums = csr_array((np.ones(2 * count), ends), shape=(len(self._duals), count))

        def at(masses: HostArray) -> tuple[HostArray, HostArray, Smoothed]:
            values, vectors = np.linalg.eigh((steps.T * masses) @ steps)
            return values, vectors, self._gauge._smoothed(values, width)

        values, vectors, smoothed = at(masses)
        for _ in range(_NEWTON_STEPS):
            turned = steps @ vectors
            gradient = masses * (turned**2 @ smoothed.slopes - self._duals @ sums) / width - 1
            hessian = _Hessian(values, smoothed, width)
            roots = hessian.roots(turned) * (masses / np.sqrt(width))[:, None]
            change, duals, turn = _newton(gradient, roots, sums * masses, self._marginals - sums @ masses)
            self._duals = self._duals - width * duals
            # Among tied eigenvalues the gradient swings with the last digits of the masses; its forecast does not.
            metric = vectors @ (np.diag(smoothed.slopes) + hessian.matrix(np.sqrt(width) * turn)) @ vectors.T
            decrement = change @ change + np.sum((change @ roots) ** 2)
            if not decrement > 1e-3:
                break
            length, paid = min(1.0, 0.9 / max(-change.min(), 1e-300)), self._duals @ sums @ (masses * change)
            while length > 1e-8:
                trial = at(masses * (1 + length * change))
                rise = trial[2].value - smoothed.value - length * paid - 1e-15 * smoothed.value
                if rise / width - np.log1p(length * change).sum() <= -0.1 * length * decrement:
                    break
                length /= 2
            else:
                break
            masses, (values, vectors, smoothed) = masses * (1 + length * change), trial
        self.plan.data = masses
        values, vectors = np.linalg.eigh(metric)
        values = np.maximum(values, 0)
        return (vectors * values / self._gauge._polar(values)) @ vectors.T


class _Hessian:
    """A square root of the smoothed γ's Hessian, in the eigenbasis."""

    def __init__(self, values: HostArray, smoothed: Smoothed, width: float) -> None:
        self._above = np.triu_indices(len(values), 1)
        self._across = np.sqrt(2 * turning_rates(values, smoothed, width)[self._above])
        rates, axes = np.linalg.eigh(smoothed.curvature)
        self._along = axes * np.sqrt(np.maximum(rates, 0))

    def roots(self, steps: HostArray) -> HostArray:
        """Applied to z zᵀ, for each row z."""
        i, j = self._above
        return np.c_[steps[:, i] * steps[:, j] * self._across, steps**2 @ self._along]

    def matrix(self, root: HostArray) -> HostArray:
        """Its transpose, applied to one vector."""
        matrix = np.diag(self._along @ root[len(self._across) :])
        matrix[self._above] = matrix[self._above[::-1]] = self._across * root[: len(self._across)] / 2
        return matrix


def _newton(gradient: HostArray, roots: HostArray, sums: Any, missing: HostArray) -> tuple[HostArray, ...]:
    """The δ that minimises ⟨gradient, δ⟩ + ½ δᵀ(I + R Rᵀ)δ with sums·δ = missing, its multipliers, and Rᵀδ."""
    from scipy.linalg import lu_factor, lu_solve

    size, across = len(missing), sums @ roots
    system = np.block(
        [[(sums @ sums.T).toarray(), across], [across.T, roots.T @ roots + np.eye(roots.shape[1])]]
    )
    scales = np.where(system.diagonal() > 0, system.diagonal(), 1.0) ** -0.5
    system *= np.outer(scales, scales)
    system[np.diag_indices_from(system)] += _RIDGE
    factors, change, found = lu_factor(system, check_finite=False), -gradient, np.zeros(len(system))
    for _ in range(3):  # iterative refinement
        miss = np.r_[sums @ change - missing, change @ roots - found[size:]]
        step = scales * lu_solve(factors, scales * miss, check_finite=False)
        found, change = found + step, change - step[:size] @ sums - roots @ step[size:]
    return change, found[:size], found[size:]
