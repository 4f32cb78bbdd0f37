"""A divergence as a dual problem sees it: a concave gain for each potential, and the maps that derive from it."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import TYPE_CHECKING

from otframe.backends import Array, namespace
from otframe.backends.arrays import clip

if TYPE_CHECKING:
    from otframe.kernels.ratios import Curve

_PROX_STEPS = 6


def _raised(base: Array, exponent: float) -> Array:
    """base ** exponent, by products for the exponents of the named divergences, which is many times quicker."""
    if exponent not in (1, -1, -2, -3):
        return base**exponent
    result = factor = base if exponent > 0 else 1 / base
    for _ in range(int(abs(exponent)) - 1):
        result = result * factor
    return result


class Dual(ABC):
    """The gain U(f) = min over r ≥ 0 of f r + w φ(r), which is −w φ*(−f / w), for each unit of reference mass.

    Every map works entry by entry, reads nothing from the device, and is for use without gradients.

    Attributes:
        weight: w, the scale of the potentials; infinite for an exact marginal.
        floor: Below this potential the gain is −inf: mass is created from nothing.
        ceiling: Above this potential the ratio is zero.
        error: How far `value` may be from the true gain, beyond its relative rounding error.
    """

    weight: float
    floor: float = -math.inf
    ceiling: float = math.inf
    error: float = 0.0

    @property
    def least(self) -> float:
        """A rounding error above the floor, on which some gains are already −inf."""
        return self.floor * (1 - math.copysign(2.0**-50, -self.floor))

    @abstractmethod
    def value(self, f: Array) -> Array:
        """U(f)."""

    @abstractmethod
    def ratio(self, f: Array) -> Array:
        """U′(f): the r that attains the minimum, or one of them. It falls as f rises."""

    @abstractmethod
    def curvature(self, f: Array) -> Array:
        """−U″(f), which may be infinite at the floor and at the ceiling."""

    @abstractmethod
    def potential(self, r: Array) -> Array:
        """−w φ′(r): the inverse of `ratio`."""

    @abstractmethod
    def prox(self, h: Array, epsilon: float) -> Array:
        """The f that maximises U(f) − ε exp((f − h) / ε): Sinkhorn's update, from the finite soft-min h."""

    def curve(self) -> Curve | None:
        """`ratio` as the compiled kernels take it, or `None` if they cannot."""
        return None


class KLDual(Dual):
    def __init__(self, weight: float) -> None:
        self.weight = weight

    def value(self, f: Array) -> Array:
        return -self.weight * namespace(f).expm1(-f / self.weight)

    def ratio(self, f: Array) -> Array:
        return namespace(f).exp(-f / self.weight)

    def curvature(self, f: Array) -> Array:
        return self.ratio(f) / self.weight

    def potential(self, r: Array) -> Array:
        return -self.weight * namespace(r).log(r)

    def prox(self, h: Array, epsilon: float) -> Array:
        return h * (self.weight / (self.weight + epsilon))


class BoxDual(Dual):
    """Total variation; with an infinite weight, a marginal that is kept exactly."""

    def __init__(self, weight: float = math.inf) -> None:
        self.weight, self.floor, self.ceiling = weight, -weight, weight

    def value(self, f: Array) -> Array:
        return namespace(f).where(f < self.floor, -math.inf, clip(f, most=self.ceiling))

    def ratio(self, f: Array) -> Array:
        xp = namespace(f)
        return xp.where(f < self.floor, math.inf, xp.astype(f <= self.ceiling, f.dtype))

    def curvature(self, f: Array) -> Array:
        xp = namespace(f)
        return xp.where(abs(f) >= self.weight, math.inf, xp.zeros_like(f))

    def potential(self, r: Array) -> Array:
        xp = namespace(r)
        return xp.where(r == 1, 0.0, self.weight * xp.sign(1 - r))

    def prox(self, h: Array, epsilon: float) -> Array:
        return clip(h, self.floor, self.ceiling)


class PowerDual(Dual):
    """With k = γ − 1, the ratio is (1 − k f / w) ^ (1 / k)."""

    def __init__(self, weight: float, gamma: float) -> None:
        self.weight, self._gamma, self._k = weight, gamma, gamma - 1
        self._edge = weight / self._k
        self.floor, self.ceiling = (-math.inf, self._edge) if gamma > 1 else (self._edge, math.inf)

    def _log_ratio(self, f: Array) -> Array:
        return namespace(f).log1p(clip(f / -self._edge, -1.0)) / self._k

    def value(self, f: Array) -> Array:
        xp, logs = namespace(f), self._log_ratio(f)
        values = -self.weight * (xp.expm1(self._gamma * logs) / self._gamma if self._gamma else logs)
        return xp.where(f < self.floor, -math.inf, values) if self._gamma < 0 else values

    def ratio(self, f: Array) -> Array:
        base = clip(1 - f / self._edge, 0.0)
        if abs(self._k) < 0.01:  # so high a power would magnify the rounding of its base
            return namespace(f).exp(self._log_ratio(f))
        return _raised(base, 1 / self._k)

    def curvature(self, f: Array) -> Array:
        if self._k == 1:
            return namespace(f).astype(f < self.ceiling, f.dtype) / self.weight
        xp, base = namespace(f), clip(1 - f / self._edge, 0.0)
        curvature = _raised(base, 1 / self._k - 1) / self.weight
        return curvature if self._k < 0 else xp.where(f < self.ceiling, curvature, 0.0)

    def potential(self, r: Array) -> Array:
        xp = namespace(r)
        return -self._edge * xp.expm1(self._k * xp.log(r))

    def prox(self, h: Array, epsilon: float) -> Array:
        """u = k log r solves ε u + w (eᵘ − 1) + k h = 0, which is convex in u and suits Newton's method."""
        xp, weight, pull = namespace(h), self.weight, self._k * h
        u = _rough_root(weight - pull, weight, epsilon)
        for _ in range(_PROX_STEPS):
            u = u - (epsilon * u + weight * xp.expm1(u) + pull) / (epsilon + weight * xp.exp(u))
        return -self._edge * xp.expm1(u)

    def curve(self) -> Curve | None:
        from otframe.kernels.ratios import POWER, Curve

        cancels = 0 < abs(self._gamma) < 1e-3  # in the kernel's formula for the gain
        return None if cancels else Curve(POWER, self.least / self.weight, self._gamma)


class JensenShannonDual(Dual):
    """The ratio is 1 / (2 exp(f / w) − 1)."""

    def __init__(self, weight: float) -> None:
        self.weight, self.floor = weight, -weight * math.log(2)

    def value(self, f: Array) -> Array:
        xp = namespace(f)
        return self.weight * xp.log1p(clip(-xp.expm1(f / -self.weight), -1.0))

    def ratio(self, f: Array) -> Array:
        return 1 / clip(1 + 2 * namespace(f).expm1(f / self.weight), 0.0)

    def curvature(self, f: Array) -> Array:
        r = self.ratio(f)
        return r * (1 + r) / self.weight

    def potential(self, r: Array) -> Array:
        return self._potential_at(-namespace(r).log(r))

    def _potential_at(self, u: Array) -> Array:
        """w log((1 + eᵘ) / 2), for u = −log r."""
        xp = namespace(u)
        return self.weight * (clip(u, 0.0) + xp.log1p(xp.expm1(-abs(u)) / 2))

    def prox(self, h: Array, epsilon: float) -> Array:
        """u = −log r solves ε u + w log((1 + eᵘ) / 2) = h, which is convex in u and suits Newton's method."""
        xp, u = namespace(h), _rough_root(h - self.floor, self.weight, epsilon)
        for _ in range(_PROX_STEPS):
            u = u - (epsilon * u + self._potential_at(u) - h) / (epsilon + self.weight / (1 + xp.exp(-u)))
        return self._potential_at(u)

    def curve(self) -> Curve:
        from otframe.kernels.ratios import JENSEN_SHANNON, Curve

        return Curve(JENSEN_SHANNON, self.least / self.weight)


def _rough_root(total: Array, weight: float, epsilon: float) -> Array:
    """Near the u with ε u + w eᵘ = total, from the asymptotes of Wright's ω."""
    xp, offset = namespace(total), math.log(weight / epsilon)
    level = total / epsilon + offset
    return xp.where(level > 1, xp.log(clip(level, 1.0)), level) - offset
