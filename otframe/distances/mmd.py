"""Kernel norms of the difference between two measures."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from otframe.backends import Array, Backend, Place, from_host, move, namespace
from otframe.backends.arrays import dot, exp, total
from otframe.backends.backend import choose_place
from otframe.backends.gradients import constant_work, deferred, detach, tracked_arrays
from otframe.backends.inputs import as_number
from otframe.costs import Euclidean, SqEuclidean
from otframe.distances.wasserstein import root
from otframe.errors import InputError
from otframe.geometry import PointCloud, compiled
from otframe.geometry.point_cloud import cloud
from otframe.measures.measure import as_measure, points_of
from otframe.problems.bounds import mass_tolerance
from otframe.problems.pairwise import declare_pair

_MATERN = {0.5: (0.0, 0.0), 1.5: (1.0, 0.0), 2.5: (1.0, 1 / 3)}


class _Profile(NamedTuple):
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


def mmd(
    x: Any,
    y: Any,
    kernel: Any = "gaussian",
    *,
    bandwidth: float | None = None,
    smoothness: float | None = None,
    squared: bool = False,
    backend: Backend | str | None = None,
) -> Array:
    """The maximum mean discrepancy (∬ k d(x − y) d(x − y))^½, in memory linear in the number of atoms.

    Args:
        x: A measure, an `(n, d)` cloud, or `(n,)` samples on the line.
        y: Likewise. Only the energy kernel needs the same mass.
        kernel: With r the distance and σ the bandwidth: "gaussian", exp(−r²/2σ²); "laplacian", exp(−r/σ);
            "matern"; "energy", −r; or a positive definite function of broadcastable `(..., d)` points.
        bandwidth: σ, by default 1.
        smoothness: The Matérn kernel's ν: 0.5, 1.5 (the default) or 2.5.
        squared: Leave out the root, which makes a smoother loss.
        backend: Where the work is done.
    """
    cost, profile = _declare_kernel(kernel, bandwidth, smoothness)
    source, target = as_measure(x, "x", flat="samples"), as_measure(y, "y", flat="samples")
    across = cloud(points_of(source, "mmd"), points_of(target, "mmd"), cost)._replace(memory_budget=0)
    source, target, _ = declared = declare_pair(source, target, None, across)
    home, (a, b) = Place.of(source.weights), (source.weights, target.weights)
    tolerance = mass_tolerance(float(namespace(a).finfo(a.dtype).eps))
    if kernel == "energy" and not math.isclose(total(a), total(b), rel_tol=tolerance):
        raise InputError(
            f"The energy kernel needs equal masses, but x has {total(a):.9g} and y has {total(b):.9g}. "
            "Call normalized() on both measures, or pick another kernel."
        )
    place = choose_place(home, backend)
    terms: Any = declared[2], a, b
    with constant_work(place):
        there = move(terms, place)
        for geometry, *_ in _blocks(*there):
            geometry.prepared()  # refuses NaN and overflow
        parts = [dot(_wide(u), _field(geometry, v, profile)) for geometry, u, v in _blocks(*there)]
        value, size = sum(parts), sum(abs(float(part)) for part in parts)
    if not math.isfinite(size) or (profile is None and float(value) < -100 * tolerance * size):
        raise InputError(
            f"The kernel {kernel!r} gives the squared discrepancy {float(value):.3g}. It must be finite and "
            "positive definite; a distance needs a minus sign."
        )
    value = home.receive(namespace(value).where(value < 0, 0.0, value)[()])
    (value,) = deferred([value], lambda *live: [_surrogate(profile, *live)], *terms)
    return value if squared else root(value, 2)


def _declare_kernel(kernel: Any, bandwidth: Any, smoothness: Any) -> tuple[Any, _Profile | None]:
    """A cost, and the function of it that gives the kernel; a user's kernel is its own cost."""
    if not callable(kernel) and kernel not in ("gaussian", "laplacian", "matern", "energy"):
        raise InputError(
            f'kernel must be "gaussian", "laplacian", "matern", "energy" or a function, not {kernel!r}.'
        )
    if smoothness is not None and kernel != "matern":
        raise InputError('smoothness applies only to kernel="matern". Leave it out.')
    if callable(kernel) or kernel == "energy":
        if bandwidth is not None:
            raise InputError(f"The kernel {kernel!r} takes no bandwidth. Leave it out.")
        return (kernel, None) if callable(kernel) else (Euclidean(), _Profile(0.0))
    width = 1.0 if bandwidth is None else as_number(bandwidth, "bandwidth", strict=True)
    if kernel == "gaussian":
        return SqEuclidean(), _Profile(0.5 / width**2)
    order = (
        0.5 if kernel == "laplacian" else 1.5 if smoothness is None else as_number(smoothness, "smoothness")
    )
    if order not in _MATERN:
        raise InputError(f"smoothness must be 0.5, 1.5 or 2.5, not {order:g}. For another, pass a function.")
    return Euclidean(), _Profile(math.sqrt(2 * order) / width, *_MATERN[order])


def _blocks(across: PointCloud, a: Array, b: Array) -> list[tuple[PointCloud, Array, Array]]:
    """The squared discrepancy is the sum of uᵀKv over these (geometry, u, v)."""
    return [(across._replace(y=across.x), a, a), (across, a, -2 * b), (across._replace(x=across.y), b, b)]


def _wide(array: Array) -> Array:
    return Place.of(array).widened().receive(array)


def _field(geometry: PointCloud, weights: Array, profile: _Profile | None) -> Array:
    """K @ weights, in float64."""
    if profile is not None and not tracked_arrays(weights) and geometry._fused() is not None:
        return from_host(_compiled(geometry, weights, profile, slopes=False)[:, 0], _wide(weights))

    def strip(rows: slice, costs: Array) -> Array:
        return _wide(costs if profile is None else profile.of(costs)) @ _wide(weights)

    return geometry._rowwise(strip, None, weights)


def _compiled(geometry: PointCloud, weights: Array, profile: _Profile, *, slopes: bool) -> Array:
    from otframe.kernels.radial import radial_rows

    costs = geometry._fused()
    assert costs is not None
    out = np.zeros(tuple(geometry.x.shape) if slopes else (costs.rows, 1))
    shape = compiled.operand(np.array(profile), costs)
    compiled.sweep(radial_rows, costs, compiled.operand(weights, costs), shape, slopes, out)
    return out


def _surrogate(profile: _Profile | None, across: PointCloud, a: Array, b: Array) -> Array:
    """Something with the gradient of the squared discrepancy: twice that of the witness K(a − b)."""
    fixed = detach(across)
    if profile is None or fixed._fused() is None:
        return sum(dot(_wide(u), _field(geometry, v, profile)) for geometry, u, v in _blocks(across, a, b))
    result = 0.0
    for points, weights, other, toward in (
        (across.x, a, detach(b), fixed),
        (across.y, b, detach(a), fixed.T),
    ):
        own, within = detach(weights), toward._replace(y=toward.x)
        if tracked_arrays(weights):
            result = result + 2 * dot(weights, _field(within, own, profile) - _field(toward, other, profile))
        if tracked_arrays(points):
            slopes = _compiled(within, own, profile, slopes=True) - _compiled(
                toward, other, profile, slopes=True
            )
            result = result + 2 * dot(own, dot(points, from_host(slopes, points)))
    return result
