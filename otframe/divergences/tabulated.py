"""The dual of any entropy function, from a table of its slopes."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from otframe.backends import Array, HostArray, Place, namespace, to_host
from otframe.backends.arrays import clip, divide, full, precision, take
from otframe.backends.gradients import constant_work
from otframe.divergences.duals import Dual
from otframe.errors import InputError

if TYPE_CHECKING:
    from otframe.kernels.ratios import Curve

_FIRST_LOGS = np.concatenate([np.arange(-30, -4, 0.25), np.arange(-4, 4, 1 / 64), np.arange(4, 60, 0.25)])
_ACCURACY = 2e-8  # of an interpolated slope, relative to the slopes near r = 1
_NARROWEST, _MOST_NODES, _MOST_PASSES = 2.0**-48, 2**16, 48
_STEEPEST = 1e15  # stands for the wall where φ becomes infinite

OnHost = Callable[[HostArray], HostArray]


class TabulatedDual(Dual):
    """Potentials −w φ′ at many log-ratios, joined by straight lines, and constant beyond both ends."""

    def __init__(self, entropy: Callable[[Array], Array], weight: float, logs: Array, slopes: Array) -> None:
        self._entropy, self.weight, self._logs, self._slopes = entropy, weight, logs, weight * slopes
        self.ceiling, self.floor = -float(self._slopes[0]), -float(self._slopes[-1])
        self.error = 64 * precision(logs) * weight  # φ cancels near r = 1, and a kink is found only so well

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
        # At an end of the table the ratio jumps to inf or to 0, unless it is next to 0 already.
        jumps = (f <= self.floor) | ((f == self.ceiling) & (logs > -10))
        return xp.where(jumps, math.inf, xp.where(f > self.ceiling, 0.0, xp.exp(logs) * rate))

    def potential(self, r: Array) -> Array:
        return -_interpolate(namespace(r).log(r), self._logs, self._slopes)[0]

    def prox(self, h: Array, epsilon: float) -> Array:
        f = -_interpolate(-h, self._slopes + epsilon * self._logs, self._slopes)[0]
        return clip(f, self.floor, self.ceiling)

    def curve(self) -> Curve:
        from otframe.kernels.ratios import TABLE, Curve

        parts = self._slopes / self.weight, self._logs, self.value(-self._slopes) / self.weight
        return Curve(TABLE, self.least / self.weight, table=np.stack(list(map(to_host, parts))))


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


def _table(entropy: OnHost, rounding: float, name: str) -> tuple[HostArray, HostArray]:
    """Log-ratios, and the slopes of φ there, which never fall."""
    values = entropy(np.exp(_FIRST_LOGS))
    if values.shape != _FIRST_LOGS.shape:
        raise InputError(f"{name}.phi must map an array of ratios to an array of the same shape.")
    size = float(np.abs(values[(np.abs(_FIRST_LOGS) <= 1) & np.isfinite(values)]).max(initial=0.0)) or 1.0
    if not abs(at_one := values[_FIRST_LOGS == 0][0]) <= 1e3 * rounding * size:
        raise InputError(f"{name}.phi must have phi(1) = 0, not {at_one:.3g}.")
    logs, slopes, noise = _refined_secants(entropy, values, size, rounding)
    least, most = np.maximum.accumulate(slopes - noise), np.minimum.accumulate((slopes + noise)[::-1])[::-1]
    if len(wrong := (~(least <= most + 1e-6 * (size + np.abs(most)))).nonzero()[0]):
        raise InputError(
            f"{name}.phi must be convex and never NaN, but is not near r = {math.exp(logs[wrong[0]]):.3g}."
        )
    # Each secant is kept within the error bars of all the others, so that a noisy one cannot spoil the rest.
    slopes = np.maximum.accumulate(np.minimum(np.maximum(slopes, least), most))
    # Both ends are cut where the slope stops changing.
    flat = 1e5 * rounding * size
    first = max(int(np.searchsorted(least, most[0] + flat, side="right")) - 1, 0)
    last = min(int(np.searchsorted(most, least[-1] - flat)), len(slopes) - 1)
    if last <= first:
        raise InputError(f"{name}.phi is linear, so it does not tell one ratio from another. Make it convex.")
    return logs[first : last + 1], slopes[first : last + 1]


def _refined_secants(
    entropy: OnHost, values: HostArray, size: float, rounding: float
) -> tuple[HostArray, HostArray, HostArray]:
    """`_secants`, after the first mesh, where φ has `values`, is halved wherever they bend."""
    mesh = _FIRST_LOGS
    for _ in range(_MOST_PASSES):
        logs, slopes, noise = _secants(mesh, values, size, rounding)
        # The first is the error of a straight line in log r, and the second that of a secant as a slope.
        error = np.maximum(_bends(logs, slopes) / 8, _bends(np.exp(logs), slopes) / 12)
        # Far from r = 1 there is little mass, or the slope need only be right relatively.
        allowed = _ACCURACY * (size + np.abs(slopes[1:-1])) * np.cosh(logs[1:-1] / 2)
        bent = error > allowed + (noise[:-2] + noise[1:-1] + noise[2:]) / 8
        (splits,) = np.nonzero((np.convolve(bent, np.ones(3)) > 0) & (np.diff(mesh) > _NARROWEST))
        if not len(splits) or len(mesh) > _MOST_NODES:
            break
        middles = (mesh[splits] + mesh[splits + 1]) / 2
        mesh = np.insert(mesh, splits + 1, middles)
        values = np.insert(values, splits + 1, entropy(np.exp(middles)))
    return logs, slopes, noise


def _bends(points: HostArray, values: HostArray) -> HostArray:
    """How far each inner value is from the line through its two neighbours."""
    share = (points[1:-1] - points[:-2]) / (points[2:] - points[:-2])
    return np.abs(values[1:-1] - values[:-2] - share * (values[2:] - values[:-2]))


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
