"""Costs between directions, and on the circle."""

from __future__ import annotations

import math
from collections.abc import Callable

from otframe.backends import Array, adapter_of, namespace
from otframe.backends.arrays import divide, dot, largest, power
from otframe.backends.inputs import as_number, first_position
from otframe.costs.base import AxisSum, BuiltinCost
from otframe.errors import InputError


def _length(x: Array) -> Array:
    return power(dot(x, x), 0.5)


def _unit(x: Array) -> Array:
    xp = namespace(x)
    x = divide(x, adapter_of(x).detach(xp.max(xp.abs(x), axis=-1, keepdims=True)))  # squares could underflow
    return divide(x, _length(x)[..., None])


class _DirectionCost(BuiltinCost):
    def _check(self, x: Array, y: Array) -> None:
        super()._check(x, y)
        xp = namespace(x)
        for name, points in (("source", x), ("target", y)):
            zero = xp.all(points == 0, axis=1)
            if bool(xp.any(zero)):
                raise InputError(
                    f"{name} points{first_position(zero)} is the zero vector, which has no direction under "
                    f"{self!r}. Drop it, or use another cost."
                )


class Cosine(_DirectionCost):
    """1 − ⟨x, y⟩ / (‖x‖‖y‖)."""

    def __call__(self, x: Array, y: Array) -> Array:
        chord = _unit(x) - _unit(y)
        return dot(chord, chord) / 2

    def _axis_sum(self, x: Array, y: Array) -> AxisSum:
        return AxisSum(_unit(x) * math.sqrt(0.5), _unit(y) * math.sqrt(0.5), "squares")


class Sphere(_DirectionCost):
    """The angle between x and y, to the power `p`: the great-circle distance on the unit sphere."""

    def __init__(self, p: float = 2) -> None:
        self.p = as_number(p, "p", strict=True)

    def __call__(self, x: Array, y: Array) -> Array:
        return power(_angle(_unit(x), _unit(y)), self.p)

    @property
    def metric(self) -> bool:  # type: ignore[override]
        return self.p <= 1

    def geodesic(self, x: Array, y: Array, t: float) -> Array:
        xp = namespace(x)
        x, y = _unit(x), _unit(y)
        angle = _angle(x, y)[..., None]
        heading = y - xp.cos(angle) * x
        # Antipodes are joined by every great circle: head for the axis that x is furthest from.
        axes = xp.arange(x.shape[-1], device=x.device)
        axis = xp.astype(axes == xp.argmin(xp.abs(x), axis=-1, keepdims=True), x.dtype)
        heading = xp.where(angle > math.pi - 1e-6, axis - dot(axis, x)[..., None] * x, heading)
        return xp.cos(t * angle) * x + xp.sin(t * angle) * _unit(heading)

    def average(self, y: Array, mean: Callable[[Array], Array]) -> Array:
        return _unit(mean(_unit(y)))

    def __repr__(self) -> str:
        return f"Sphere({self.p:g})"


def _angle(x: Array, y: Array) -> Array:
    # acos of the inner product loses half the digits near 0 and π.
    return 2 * namespace(x).atan2(_length(x - y), _length(x + y))


class Circle(BuiltinCost):
    """The shorter arc on a circle of length `period`, to the power `p`. Several axes make a flat torus."""

    def __init__(self, p: float = 2, period: float = 1) -> None:
        self.p = as_number(p, "p", strict=True)
        self.period = as_number(period, "period", strict=True)

    def __call__(self, x: Array, y: Array) -> Array:
        arc = self._arc(x, y)
        return power(dot(arc, arc), self.p / 2)

    @property
    def metric(self) -> bool:  # type: ignore[override]
        return self.p <= 1

    def _check(self, x: Array, y: Array) -> None:
        super()._check(x, y)
        self._require_in_range(min(self.period / 2, largest(x) + largest(y)), max(self.p, 2), x)

    def _arc(self, x: Array, y: Array) -> Array:
        step = y - x
        return step - self.period * namespace(step).round(step / self.period)

    def geodesic(self, x: Array, y: Array, t: float) -> Array:
        return (x + t * self._arc(x, y)) % self.period

    def average(self, y: Array, mean: Callable[[Array], Array]) -> Array:
        xp = namespace(y)
        turn = 2 * math.pi / self.period
        return (xp.atan2(mean(xp.sin(turn * y)), mean(xp.cos(turn * y))) / turn) % self.period

    def __repr__(self) -> str:
        return f"Circle({self.p:g}, period={self.period:g})"
