"""The built-in entropy functions."""

from __future__ import annotations

import math

from otframe.backends import Array, Immutable, namespace
from otframe.backends.arrays import divide, log, power
from otframe.backends.inputs import as_number
from otframe.divergences.base import Divergence
from otframe.divergences.duals import BoxDual, Dual, JensenShannonDual, KLDual, PowerDual


class _Builtin(Divergence, Immutable):
    def _entropy(self, r: Array) -> Array:
        return self.phi(r)


class KL(_Builtin):
    """The generalised Kullback-Leibler divergence, Σ p log(p/q) − p + q."""

    recession = math.inf

    def phi(self, r: Array) -> Array:
        return r * _log_or_zero(r) - (r - 1)

    def _terms(self, p: Array, q: Array) -> Array:
        xp = namespace(p)
        close = (p < 2 * q) & (q < 2 * p)  # elsewhere the ratio could overflow, and the logs do not cancel
        change = xp.log1p(divide(p - q, xp.where(close, q, 0.0)))
        terms = p * xp.where(close, change, _log_or_zero(p) - _log_or_zero(q)) - (p - q)
        return xp.where((q == 0) & (p > 0), math.inf, terms)

    def _dual(self, like: Array) -> Dual:
        return KLDual(self.weight)


class TV(_Builtin):
    """Total variation, Σ |p − q|."""

    recession = 1.0

    def phi(self, r: Array) -> Array:
        return abs(r - 1)

    def _terms(self, p: Array, q: Array) -> Array:
        return abs(p - q)

    def _dual(self, like: Array) -> Dual:
        return BoxDual(self.weight)


class Burg(_Builtin):
    """The reverse KL divergence, φ(r) = r − 1 − log r."""

    recession = 1.0

    def phi(self, r: Array) -> Array:
        return r - 1 - log(r)

    def _dual(self, like: Array) -> Dual:
        return PowerDual(self.weight, 0.0)


class ChiSquare(_Builtin):
    """Pearson's divergence, φ(r) = (r − 1)² / 2."""

    recession = math.inf

    def phi(self, r: Array) -> Array:
        return (r - 1) ** 2 / 2

    def _dual(self, like: Array) -> Dual:
        return PowerDual(self.weight, 2.0)


class Hellinger(_Builtin):
    """The squared Hellinger distance, Σ (√p − √q)²."""

    recession = 1.0

    def phi(self, r: Array) -> Array:
        return (power(r, 0.5) - 1) ** 2

    def _dual(self, like: Array) -> Dual:
        return PowerDual(self.weight / 2, 0.5)


class JensenShannon(_Builtin):
    """KL(p | m) + KL(q | m) with m = (p + q) / 2: φ(r) = r log r − (r + 1) log((r + 1) / 2).

    `JensenShannon(0.5)` is the mean of the two, which is at most log 2 between probability vectors.
    """

    recession = math.log(2)

    def phi(self, r: Array) -> Array:
        xp, near = namespace(r), r > 0.5  # where the two terms cancel, the first needs all its digits
        logs = xp.log1p(xp.where(near, (r - 1) / (r + 1), 0.0))
        return r * xp.where(near, logs, _log_or_zero(2 * (r / (r + 1)))) - xp.log1p((r - 1) / 2)

    def _dual(self, like: Array) -> Dual:
        return JensenShannonDual(self.weight)


class Power(_Builtin):
    """φ(r) = (r^γ − γ r + γ − 1) / (γ (γ − 1)): `Burg` at γ = 0, `KL` at 1 and `ChiSquare` at 2."""

    def __init__(self, gamma: float, weight: float = 1.0) -> None:
        super().__init__(weight)
        self.gamma = as_number(gamma, "gamma", least=-math.inf)
        self.recession = 1 / (1 - self.gamma) if self.gamma < 1 else math.inf

    def phi(self, r: Array) -> Array:
        xp, gamma = namespace(r), self.gamma
        if gamma in (0, 1):
            return (KL() if gamma else Burg()).phi(r)
        # Two forms of one function, each free of cancellation near its own limit.
        logs = _log_or_zero(r)
        if gamma > 0.5:
            values = (r * xp.expm1((gamma - 1) * logs) / (gamma - 1) - (r - 1)) / gamma
        else:
            values = (xp.expm1(gamma * logs) / gamma - (r - 1)) / (gamma - 1)
        slope = 1 / (1 - gamma) if gamma > 1 else 0.0
        return xp.where(r > 0, values, slope * r + (1 / gamma if gamma > 0 else math.inf))

    def _dual(self, like: Array) -> Dual:
        return KLDual(self.weight) if self.gamma == 1 else PowerDual(self.weight, self.gamma)

    def __repr__(self) -> str:
        return f"Power({self.gamma:g}, weight={self.weight:g})"


def _log_or_zero(masses: Array) -> Array:
    xp = namespace(masses)
    return xp.log(xp.where(masses > 0, masses, 1.0))
