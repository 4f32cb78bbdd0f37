"""min γ(Σ pₑ zₑzₑᵀ) over the couplings on a list of pairs, by a barrier method on the host.

Where many eigenvalues tie, a mixture needs hundreds of plans, while their pairs soon hold an optimal one.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from otframe.backends import HostArray
from otframe.gauges.norms import Gauge, Smoothed
from otframe.solvers.variants.spectral.mixture import turning_rates
from otframe.solvers.variants.spectral.system import constrained_step

_NEWTON_STEPS = 40
_CENTRED = 3.0  # the squared Newton decrement at which the barrier's optimum is near enough
_NEGLIGIBLE = 1e-10  # of the mass
_LEAST_SLACK = 0.1  # of the last


class _Point(NamedTuple):
    """Masses, with the eigenvalues and eigenvectors of their covariance, and the smoothed γ there."""

    masses: HostArray
    values: HostArray
    vectors: HostArray
    smoothed: Smoothed


class Pairs:
    """Keeps the marginals of the SciPy plan that it starts with, and a positive mass on every pair.

    The pairs of very light atoms keep their first masses, which no barrier could tell from zero.
    """

    def __init__(self, gauge: Gauge, x: HostArray, y: HostArray, unit: float, plan: Any) -> None:
        self._gauge, self._x, self._y, self._unit = gauge, x, y, unit
        self._heavy = [sums > _NEGLIGIBLE * sums.sum() for sums in (plan.sum(axis=1), plan.sum(axis=0))]
        self._free = self._between_heavy(plan)
        self._dust = (plan - self._free).tocoo()
        self._marginals = np.r_[self._free.sum(axis=1), self._free.sum(axis=0)]
        self._potentials = np.zeros_like(self._marginals)

    def _between_heavy(self, plan: Any) -> Any:
        plan = plan.tocoo(copy=True)
        plan.data *= self._heavy[0][plan.row] & self._heavy[1][plan.col]
        plan.eliminate_zeros()
        return plan

    @property
    def plan(self) -> Any:
        return self._free + self._dust

    @property
    def value(self) -> float:
        return float(self._gauge(self._covariance(self.plan.tocoo())))

    def add(self, plan: Any, share: float) -> None:
        self._free = ((1 - share) * self._free + share * self._between_heavy(plan)).tocoo()

    def _steps(self, plan: Any) -> HostArray:
        return (self._x[plan.row] - self._y[plan.col]) / np.sqrt(self._unit)

    def _covariance(self, plan: Any) -> HostArray:
        steps = self._steps(plan)
        return (steps.T * plan.data) @ steps

    def _prices(self) -> HostArray:
        return self._potentials[self._free.row] + self._potentials[len(self._x) + self._free.col]

    def centre(self, gap: float) -> HostArray:
        """Minimise the smoothed γ − width Σ log p, and return the gradient of the smoothed γ there.

        The smoothing and the barrier each leave a share of `gap`. The barrier's curvature is taken from
        estimated slacks, as in a primal-dual method, which halves the steps.
        """
        steps, fixed = self._steps(self._free), self._covariance(self._dust)
        width, smoothing = 0.2 * gap / len(steps), 0.1 * gap / steps.shape[1]

        def at(masses: HostArray) -> _Point:
            values, vectors = np.linalg.eigh(fixed + (steps.T * masses) @ steps)
            return _Point(masses, values, vectors, self._gauge._smoothed(values, smoothing))

        point, slacks = at(self._free.data), width / self._free.data
        for _ in range(_NEWTON_STEPS):
            masses, values, vectors, smoothed = point
            turned, hessian = steps @ vectors, _Hessian(values, smoothed, smoothing)
            gradient = (turned**2 @ smoothed.slopes - self._prices()) / width - 1 / masses
            units = np.sqrt(width * masses / slacks)
            roots = hessian.roots(turned) * (units / np.sqrt(width))[:, None]
            scaled, turn = self._newton(masses, units, units * gradient, roots, width)
            # Among tied eigenvalues the gradient swings with the last digits of the masses; its forecast does not.
            metric = vectors @ (np.diag(smoothed.slopes) + hessian.matrix(np.sqrt(width) * turn)) @ vectors.T
            change, decrement = units * scaled / masses, scaled @ scaled + turn @ turn
            moved = self._searched(at, point, change, decrement, width) if decrement > _CENTRED else None
            if moved is None:
                break
            point, slacks = moved, np.maximum(width / masses - slacks * change, _LEAST_SLACK * slacks)
        self._free.data = point.masses
        return self._gauge._allowed(metric)

    def _newton(
        self, masses: HostArray, units: HostArray, gradient: HostArray, roots: HostArray, width: float
    ) -> tuple[HostArray, HostArray]:
        """The step δ in these units, and Rᵀδ. It also restores the marginals, and updates the potentials."""
        from scipy.sparse import csr_array

        ends = np.r_[self._free.row, len(self._x) + self._free.col], np.tile(np.arange(len(units)), 2)
        sums = csr_array((np.tile(units, 2), ends), shape=(len(self._marginals), len(units)))
        missing = self._marginals - sums @ (masses / units)
        change, multipliers, turn = constrained_step(gradient, roots, sums, missing)
        self._potentials = self._potentials - width * multipliers
        return change, turn

    def _searched(
        self,
        at: Callable[[HostArray], _Point],
        point: _Point,
        change: HostArray,
        decrement: float,
        width: float,
    ) -> _Point | None:
        """The longest step along these relative changes that gains a share of what it promises."""
        value, paid = point.smoothed.value, self._prices() @ (point.masses * change)
        length = 0.9 / max(-change.min(), 0.9)
        while length > 1e-8:
            trial = at(point.masses * (1 + length * change))
            rise = trial.smoothed.value - value - length * paid - 1e-15 * value
            if rise / width - np.log1p(length * change).sum() <= -0.1 * length * decrement:
                return trial
            length /= 2
        return None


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
