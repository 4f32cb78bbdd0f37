"""Kernels between points, and their weighted sums in memory linear in the number of points."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from otframe.backends import Array, HostArray, Node, Place, from_host, namespace
from otframe.backends.arrays import exp
from otframe.backends.gradients import tracked_arrays
from otframe.backends.inputs import as_number
from otframe.costs import Euclidean, SqEuclidean
from otframe.errors import InputError
from otframe.geometry import PointCloud, compiled
from otframe.geometry.point_cloud import cloud

_NAMES = "gaussian", "laplacian", "matern", "energy"
#: The linear and quadratic terms of the profile, for each smoothness.
_MATERN = {0.5: (0.0, 0.0), 1.5: (1.0, 0.0), 2.5: (1.0, 1 / 3)}


class Profile(NamedTuple):
    """k = (1 + linear·s + quadratic·s²) exp(−s) with s = rate · cost; or k = −cost, if the rate is 0."""

    rate: float
    linear: float = 0.0
    quadratic: float = 0.0

    def of(self, costs: Array) -> Array:
        if not self.rate:
            return -costs
        s = self.rate * costs
        decay = exp(-s)
        return decay + decay * s * (self.linear + self.quadratic * s) if self.linear else decay


class Kernel(NamedTuple):
    """k(x, y) = profile(cost(x, y)). A user's function is its own cost: `Kernel(function)`."""

    cost: Any
    profile: Profile | None = None

    def between(self, x: Array, y: Array) -> Gram:
        """For checked `(n, d)` and `(m, d)` points."""
        geometry = cloud(x, y, self.cost)._replace(memory_budget=0)
        if self.profile is not None and self.profile.rate:
            limits = namespace(geometry.like).finfo(geometry.like.dtype)
            if not float(limits.smallest_normal) <= self.profile.rate <= float(limits.max) / 4:
                dtype = Place.of(geometry.like).dtype
                raise InputError(f"bandwidth is out of the range of {dtype}. Rescale it and the points.")
        return Gram(geometry, self.profile)


def as_kernel(kernel: Any, bandwidth: Any = None, smoothness: Any = None) -> Kernel:
    """From the arguments of `mmd`."""
    if not (callable(kernel) or (isinstance(kernel, str) and kernel in _NAMES)):
        raise InputError(
            f'kernel must be "gaussian", "laplacian", "matern", "energy" or a function, not {kernel!r}.'
        )
    if smoothness is not None and kernel != "matern":
        raise InputError('smoothness applies only to kernel="matern". Leave it out.')
    if callable(kernel) or kernel == "energy":
        if bandwidth is not None:
            raise InputError(f"The kernel {kernel!r} takes no bandwidth. Leave it out.")
        return Kernel(kernel) if callable(kernel) else Kernel(Euclidean(), Profile(0.0))
    width = 1.0 if bandwidth is None else as_number(bandwidth, "bandwidth", least=1e-150, most=1e150)
    if kernel == "gaussian":
        return Kernel(SqEuclidean(), Profile(0.5 / width**2))
    if kernel == "laplacian":
        return Kernel(Euclidean(), Profile(1 / width))
    order = 1.5 if smoothness is None else as_number(smoothness, "smoothness")
    if order not in _MATERN:
        raise InputError(f"smoothness must be 0.5, 1.5 or 2.5, not {order:g}. For another, pass a function.")
    return Kernel(Euclidean(), Profile(math.sqrt(2 * order) / width, *_MATERN[order]))


class Gram(Node):
    """The matrix k(xᵢ, yⱼ), which is never stored."""

    def __init__(self, geometry: PointCloud, profile: Profile | None) -> None:
        self.geometry, self.profile = geometry, profile

    @property
    def T(self) -> Gram:
        return Gram(self.geometry.T, self.profile)

    @property
    def within_rows(self) -> Gram:
        """The matrix k(xᵢ, xⱼ)."""
        return Gram(self.geometry._replace(y=self.geometry.x), self.profile)

    @property
    def is_compiled(self) -> bool:
        """Whether `slopes` is available: for a named kernel on constant CPU arrays."""
        return self.profile is not None and self.geometry._fused() is not None

    def sums(self, weights: Array) -> Array:
        """Σⱼ k(xᵢ, yⱼ) weights[j], in float64 where the device has it."""
        wide = Place.of(weights).widened().receive
        if self.is_compiled and not tracked_arrays(weights):
            return from_host(self._compiled(weights, slopes=False)[:, 0], wide(weights))

        def strip(rows: slice, costs: Array) -> Array:
            return wide(costs if self.profile is None else self.profile.of(costs)) @ wide(weights)

        return self.geometry._rowwise(strip, None, weights)

    def slopes(self, weights: Array) -> Array:
        """The gradient of each sum in its own point xᵢ."""
        return from_host(self._compiled(weights, slopes=True), self.geometry.like)

    def _compiled(self, weights: Array, *, slopes: bool) -> HostArray:
        from otframe.kernels.radial import radial_rows

        costs = self.geometry._fused()
        assert costs is not None
        out = np.zeros((costs.rows, self.geometry.x.shape[1] if slopes else 1))
        shape = compiled.operand(np.array(self.profile), costs)
        compiled.sweep(radial_rows, costs, compiled.operand(weights, costs), shape, slopes, out)
        return out
