"""Kernel norms of the difference between two measures."""

from __future__ import annotations

import math
from typing import Any

from otframe.backends import Array, Backend, Place, move, namespace
from otframe.backends.arrays import dot, precision, total
from otframe.backends.backend import choose_place
from otframe.backends.gradients import constant_work, deferred, detach, tracked_arrays
from otframe.distances.common import root
from otframe.distances.kernel import Gram, as_kernel
from otframe.errors import InputError
from otframe.measures.measure import as_measure, points_of
from otframe.problems.bounds import mass_tolerance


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
    declared = as_kernel(kernel, bandwidth, smoothness)
    source, target = as_measure(x, "x", flat="samples"), as_measure(y, "y", flat="samples")
    across = declared.between(points_of(source, "mmd"), points_of(target, "mmd"))
    home = Place.of(across.geometry.like)
    a, b = home.receive(source.weights), home.receive(target.weights)
    tolerance = mass_tolerance(precision(a))
    if kernel == "energy" and not math.isclose(total(a), total(b), rel_tol=tolerance):
        raise InputError(
            f"The energy kernel needs equal masses, but x has {total(a):.9g} and y has {total(b):.9g}. "
            "Call normalized() on both measures, or pick another kernel."
        )
    place = choose_place(home, backend)
    with constant_work(place):
        there = move((across, a, b), place)
        for gram, _, _ in _blocks(*there):
            gram.geometry.prepared()  # refuses NaN and overflow
        terms = _terms(*there)
        value, size = sum(terms), sum(abs(float(term)) for term in terms)
    if not math.isfinite(size) or (callable(kernel) and float(value) < -100 * tolerance * size):
        raise InputError(
            f"The kernel {kernel!r} gives the squared discrepancy {float(value):.3g}. It must be finite and "
            "positive definite; a distance needs a minus sign."
        )
    value = home.receive(namespace(value).where(value < 0, 0.0, value)[()])
    (value,) = deferred([value], lambda *live: [_surrogate(*live)], across, a, b)
    return value if squared else root(value, 2)


def _blocks(across: Gram, a: Array, b: Array) -> list[tuple[Gram, Array, Array]]:
    """The squared discrepancy is the sum of uᵀKv over these (K, u, v)."""
    return [(across.within_rows, a, a), (across, a, -2 * b), (across.T.within_rows, b, b)]


def _terms(across: Gram, a: Array, b: Array) -> list[Array]:
    wide = Place.of(a).widened()
    return [dot(wide.receive(u), gram.sums(v)) for gram, u, v in _blocks(across, a, b)]


def _surrogate(across: Gram, a: Array, b: Array) -> Array:
    """Something with the gradient of the squared discrepancy: twice that of the witness K(a − b)."""
    fixed, geometry = detach(across), across.geometry
    if not fixed.is_compiled:
        return sum(_terms(across, a, b))
    return _one_side(fixed, geometry.x, a, detach(b)) + _one_side(fixed.T, geometry.y, b, detach(a))


def _one_side(toward: Gram, points: Array, weights: Array, others: Array) -> Array:
    own, within, linear = detach(weights), toward.within_rows, 0.0
    if tracked_arrays(weights):
        linear = linear + dot(weights, within.sums(own) - toward.sums(others))
    if tracked_arrays(points):
        linear = linear + dot(own, dot(points, within.slopes(own) - toward.slopes(others)))
    return 2 * linear
