"""Sweeps settle a potential's fine detail quickly and its broad shape slowly; a small Newton step does that."""

from __future__ import annotations

import math

import numpy as np

from otframe.backends import HostArray
from otframe.geometry import PointCloud
from otframe.geometry.patches import Patches
from otframe.solvers.entropic.balanced_scheme import BalancedScheme
from otframe.solvers.scaling.scheme import Sweep

_MOST_PATCHES = 600
_PLAN_ACCURACY = 1e-2
_DAMPING = 1e-2  # nearly separate clusters have almost no curvature, which must not set the step
_LONGEST_STEP = 4.0  # in units of ε
_LONER = 0.5  # the inertia of an atom that trades mostly with one partner
_STALE = 0.3  # the Hessian is made again once the potentials have moved by this many ε, in the mean


class TwoLevelScheme(BalancedScheme):
    """Each sweep ends with a Newton step among the functions that are affine on each patch of neighbours.

    A Hessian so restricted never understates the curvature, which keeps the step short at any ε. The arrays
    are NumPy's, and every atom has mass.

    ε rises past `spread`, the costs' typical variation, only for the sake of outliers. They then set the pace, and
    patches do not hasten them, so the sweeps are plain from there on.
    """

    def __init__(
        self, geometry: PointCloud, a: HostArray, b: HostArray, accuracy: float, spread: float
    ) -> None:
        super().__init__(geometry, a, b, accuracy)
        self._cloud, self._made_at = geometry, (math.nan, np.zeros(0))
        self._grouped, self._spread, self._has_outliers = np.ones(len(b), bool), spread, False

    def sweep(self, z: HostArray, epsilon: float) -> Sweep:
        plain = super().sweep(z, epsilon)
        move, (made_for, made_at) = plain.image - z, self._made_at
        self._has_outliers |= epsilon > self._spread
        if self._has_outliers or not (np.isfinite(move).all() and self._grouped.any()):
            return plain
        if made_for != epsilon or self._mean_deviation(z - made_at) > _STALE * epsilon:
            self._restrict_hessian(z, np.exp(self._log_b - move / epsilon), epsilon)
        parts = self._patches.project(move - np.average(move, weights=self._patches.weights))
        # The sweep itself has already made the step of the Hessian's diagonal.
        step = self._patches.expand(self._inverse @ parts - parts)
        longest = _LONGEST_STEP * epsilon
        return plain._replace(image=plain.image + step * (longest / max(np.abs(step).max(), longest)))

    def inertia(self, z: HostArray, epsilon: float) -> HostArray:
        """Loners get the larger step of their own, and leave the patches so as not to be moved twice."""
        inertia = super().inertia(z, epsilon)
        if self._has_outliers:
            return inertia
        grouped = ~(inertia > _LONER)
        if (grouped != self._grouped).any():
            self._grouped, self._made_at = grouped, (math.nan, z)
        return np.where(grouped, 0.0, inertia)

    def _mean_deviation(self, change: HostArray) -> float:
        return float(np.abs(change - change @ self.weights / self._mass) @ self.weights) / self._mass

    def _restrict_hessian(self, z: HostArray, received: HostArray, epsilon: float) -> None:
        cloud, (row_order, column_order) = self._cloud, self._cloud._orders
        rows = Patches(cloud.x, row_order.of(cloud.x), self._a, _MOST_PATCHES)
        masses = self._grouped * (received + _DAMPING * self.weights)
        self._patches = Patches(cloud.y, column_order.of(cloud.y), masses, _MOST_PATCHES)
        f, g = self._f + epsilon * self._log_a, z + epsilon * self._log_b
        plan = cloud._block_sums().between_patches(f, g, epsilon, _PLAN_ACCURACY, rows, self._patches)
        plan[~(np.abs(plan) > 1e-30)] = 0.0  # their products would be subnormal, and very slow
        hessian = plan.T @ plan
        hessian *= -1
        hessian[np.diag_indices_from(hessian)] += 1 + _DAMPING
        self._made_at = epsilon, z
        try:  # SciPy would factor it with a second pool of BLAS threads, which takes far longer to wake
            self._inverse = np.linalg.inv(hessian)
        except np.linalg.LinAlgError:
            # The plan is far from any coupling, so a plain sweep is all there is to do.
            self._inverse = np.eye(len(hessian))
