"""The dual of any entropy function, from a table of its slopes."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from otframe.backends import Array, HostArray, Place, namespace, to_host
from otframe.backends.arrays import divide, full, precision, take
from otframe.backends.gradients import constant_work
from otframe.divergences.duals import Dual, clip
from otframe.errors import InputError

_FIRST_LOGS = np.concatenate([np.arange(-30, -4, 0.25), np.arange(-4, 4, 1 / 64), np.arange(4, 60, 0.25)])
_ACCURACY = 2e-8  # of an interpolated slope, relative to the slopes near r = 1
_NARROWEST, _MOST_NODES, _MOST_PASSES = 2.0**-33, 2**16, 32
_STEEPEST = 1e15  # stands for the wall where φ becomes infinite


class TabulatedDual(Dual):
    """Potentials −w φ′ at many log-ratios, joined by straight lines, and constant beyond both ends."""

    def __init__(self, entropy: Callable[[Array], Array], weight: float, logs: Array, slopes: Array) -> None:
        self._entropy, self.weight, self._logs, self._slopes = entropy, weight, logs, weight * slopes
        self.ceiling, self.floor = -float(self._slopes[0]), -float(self._slopes[-1])

    @classmethod
    def of(cls, entropy: Callable[[Array], Array], weight: float, place: Place, name: str) -> TabulatedDual:
        def on_host(ratios: HostArray) -> HostArray:
            return np.asarray(to_host(entropy(place.receive(ratios))), np.float64)

        with constant_work(place):
            logs, slopes = _table(on_host, precision(place.receive(np.ones(1))), name)
        return cls(entropy, weight, place.receive(logs), place.receive(slopes))

    def value(self, f: Array) -> Array:
        xp = namespace(f)
        r = xp.exp(_interpolate(-f, self._slopes, self._logs)[0])
        emptied = self.weight * self._entropy(full((1,), 0.0, f))
        return xp.where(
            f < self.floor, -math.inf, xp.minimum(f * r + self.weight * self._entropy(r), emptied)
        )

    def ratio(self, f: Array) -> Array:
        xp = namespace(f)
        r = xp.exp(_interpolate(-f, self._slopes, self._logs)[0])
        return xp.where(f < self.floor, math.inf, xp.where(f > self.ceiling, 0.0, r))

    def curvature(self, f: Array) -> Array:
        xp = namespace(f)
        logs, rate = _interpolate(-f, self._slopes, self._logs)
        jumps = (f <= self.floor) | (
            (f == self.ceiling) & (logs > -10)
        )  # past the table, the ratio is 0 or inf
        return xp.where(jumps, math.inf, xp.where(f > self.ceiling, 0.0, xp.exp(logs) * rate))

    def potential(self, r: Array) -> Array:
        return -_interpolate(namespace(r).log(r), self._logs, self._slopes)[0]

    def prox(self, h: Array, epsilon: float) -> Array:
        f = -_interpolate(-h, self._slopes + epsilon * self._logs, self._slopes)[0]
        return clip(f, self.floor, self.ceiling)


def _interpolate(points: Array, knots: Array, values: Array) -> tuple[Array, Array]:
    """The broken line through ascending knots, and its slope."""
    xp = namespace(points)
    flat = xp.astype(xp.reshape(points, (-1,)), knots.dtype)
    flat = xp.minimum(xp.maximum(flat, knots[0]), knots[-1])
    left = xp.searchsorted(knots[1:-1], flat)
    (start, end), (low, high) = ((take(part, left), take(part, left + 1)) for part in (knots, values))
    rate = divide(high - low, end - start)
    # From the nearer end, since the other may be a wall.
    found = xp.where(flat - start < end - flat, low + rate * (flat - start), high - rate * (end - flat))
    found, rate = (xp.reshape(xp.astype(part, points.dtype), points.shape) for part in (found, rate))
    return found, rate


def _table(
    entropy: Callable[[HostArray], HostArray], rounding: float, name: str
) -> tuple[HostArray, HostArray]:
    """Log-ratios and the slopes of φ there: secants on a mesh that is halved wherever they bend."""
    mesh = _FIRST_LOGS
    values = entropy(np.exp(mesh))
    near = np.abs(values[(np.abs(mesh) <= 1) & np.isfinite(values)])
    size = float(near.max(initial=0.0)) or 1.0
    if values.shape != mesh.shape or not abs(values[mesh == 0][0]) <= 1e3 * rounding * size:
        raise InputError(f"{name}.phi must map an array of ratios to one of its shape, with phi(1) = 0.")
    for _ in range(_MOST_PASSES):
        logs, slopes, noise = _secants(mesh, values, size, rounding)
        share = (logs[1:-1] - logs[:-2]) / (logs[2:] - logs[:-2])
        bend = np.abs(slopes[1:-1] - slopes[:-2] - share * (slopes[2:] - slopes[:-2]))
        # Far from r = 1 there is little mass, or the slope need only be right relatively.
        allowed = _ACCURACY * (size + np.abs(slopes[1:-1])) * np.cosh(logs[1:-1] / 2)
        bent = bend > 8 * allowed + noise[:-2] + noise[1:-1] + noise[2:]
        split = (np.convolve(bent, np.ones(3)) > 0) & (np.diff(mesh) > _NARROWEST)
        if not split.any() or len(mesh) > _MOST_NODES:
            break
        (places,) = split.nonzero()
        middles = (mesh[places] + mesh[places + 1]) / 2
        mesh, values = (
            np.insert(mesh, places + 1, middles),
            np.insert(values, places + 1, entropy(np.exp(middles))),
        )
    least, most = np.maximum.accumulate(slopes - noise), np.minimum.accumulate((slopes + noise)[::-1])[::-1]
    if len(wrong := (~(least <= most + 1e-6 * (size + np.abs(most)))).nonzero()[0]):
        raise InputError(
            f"{name}.phi must be convex and never NaN, but is not near r = {math.exp(logs[wrong[0]]):.3g}."
        )
    # Each secant is kept within the error bars of all the others, so that a noisy one cannot spoil the rest.
    slopes = np.maximum.accumulate(np.minimum(np.maximum(slopes, least), most))
    flat = 1e5 * rounding * size
    first = max(int(np.searchsorted(least, most[0] + flat, side="right")) - 1, 0)
    last = min(int(np.searchsorted(most, least[-1] - flat)), len(slopes) - 1)
    if last <= first:
        raise InputError(f"{name}.phi is linear, so it does not tell one ratio from another. Make it convex.")
    return logs[first : last + 1], slopes[first : last + 1]


def _secants(
    mesh: HostArray, values: HostArray, size: float, rounding: float
) -> tuple[HostArray, HostArray, HostArray]:
    """The log of each interval's middle, the slope across it, and a bound on that slope's rounding error."""
    ratios, steepest = np.exp(mesh), _STEEPEST * size
    widths, logs = np.diff(ratios), np.log((ratios[1:] + ratios[:-1]) / 2)
    walled = (values[1:] == np.inf) | (values[:-1] == np.inf)
    slopes = np.where(
        walled, np.sign(logs) * steepest, np.clip(np.diff(values) / widths, -steepest, steepest)
    )
    noise = 8 * rounding * (np.abs(values[1:]) + np.abs(values[:-1]) + size * (1 + ratios[1:])) / widths
    return logs, slopes, np.where(np.abs(slopes) == steepest, 0.0, noise)
