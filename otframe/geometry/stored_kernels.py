"""Soft-mins through stored kernels, for a device whose numbers cannot be read between passes."""

from __future__ import annotations

import math

from otframe.backends import Array, Place, namespace
from otframe.backends.arrays import clip, on_cpu
from otframe.geometry.base import ALL, Geometry
from otframe.geometry.cost_matrix import CostMatrix
from otframe.geometry.prepared import PreparedTransforms
from otframe.geometry.transforms import SoftTransforms

_LIFETIME = 10  # passes


def steady_transforms(geometry: Geometry, epsilon: float, accuracy: float) -> SoftTransforms:
    """The geometry's transforms, for potentials that move by a few ε at a time. The weights in them must be fixed."""
    if accuracy and isinstance(geometry, CostMatrix) and not on_cpu(geometry.like):
        return PreparedTransforms(
            geometry, epsilon, *(_StoredSoftmin(own, epsilon) for own in (geometry, geometry.T))
        )
    return geometry._transforms_at(epsilon, accuracy)


class _StoredSoftmin:
    """Keeps exp((g₀ − C) / ε) for a recent g₀, each row scaled to peak at 1, so that a pass is one product.

    Tiny entries are raised to a floor, which leaves the sums right while g − g₀ spans up to about 20 ε in float32
    and 300 ε in float64. Further off, the soft-min comes out too low, so a solver rejects that step. Nothing is
    read to find out: the kernel is made again after a fixed number of passes.
    """

    def __init__(self, geometry: Geometry, epsilon: float) -> None:
        self._geometry, self._epsilon, self._passes = geometry, epsilon, 0
        self._xp, self._place = namespace(geometry.like), Place.of(geometry.like)
        # The product of two such numbers is still normal.
        self._floor = 0.49 * math.log(self._xp.finfo(geometry.like.dtype).smallest_normal)

    def __call__(self, g: Array) -> Array:
        xp, place = self._xp, Place.of(g)
        if self._passes % _LIFETIME == 0:
            self._absorb(self._place.receive(g))
        self._passes += 1
        scaling, shift = self._powers(g - self._absorbed)
        sums = place.receive(self._kernel @ self._place.receive(scaling))
        return -(place.receive(self._peaks) + shift) - self._epsilon * xp.log(sums)

    def _absorb(self, g: Array) -> None:
        xp, geometry = self._xp, self._geometry
        self._kernel: Array = None  # frees the old one first
        strips, peaks = zip(
            *(self._powers(g - geometry.block(rows, ALL)) for rows in geometry.strips()), strict=True
        )
        self._kernel, self._peaks = xp.concat(strips), xp.concat(peaks)
        self._absorbed = xp.where(xp.isfinite(g), g, math.inf)  # an empty atom's scaling stays 0

    def _powers(self, gains: Array) -> tuple[Array, Array]:
        """exp((gains − peak) / ε), and the peak along the last axis."""
        xp = self._xp
        peak = xp.max(gains, axis=-1)
        gains -= xp.where(xp.isfinite(peak), peak, 0.0)[..., None]
        gains /= self._epsilon
        return xp.exp(clip(gains, self._floor)), peak
