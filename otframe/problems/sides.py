"""What a relaxed problem asks of one marginal, seen from the dual. Weights and potentials are in float64."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from copy import copy
from typing import Self

from otframe.backends import Array, Place, namespace
from otframe.backends.arrays import divide, dot, full, log, masked_product, precision, take, total
from otframe.divergences import Divergence
from otframe.divergences.duals import BoxDual, clip


class Side(ABC):
    """Only `mismatch` and the constructors read from the device.

    Attributes:
        weights: The measure's.
        floor: No potential may be lower. At ε = 0 this binds the empty atoms too, which can create mass.
        far: The potential of an atom that is out of reach.
        must_move: Whether leaving an atom's whole mass in place is infinitely dear.
    """

    weights: Array
    floor, far, must_move = -math.inf, math.inf, False

    def on(self, weights: Array) -> Self:
        """The same condition on other weights."""
        side = copy(self)
        side.weights = weights
        return side

    @abstractmethod
    def gain(self, f: Array) -> Array:
        """This side's part of the dual objective."""

    @abstractmethod
    def respond(self, h: Array, epsilon: float) -> Array:
        """The best potential, given the c-transform `h` (soft if ε > 0) of the other side's."""

    @abstractmethod
    def slopes(self, f: Array) -> Array:
        """The gradient of `gain` in the weights."""

    @abstractmethod
    def model(self, f: Array) -> tuple[Array, Array]:
        """The gradient of `gain` in f and its curvature, which is infinite where f is held at a bound."""

    @abstractmethod
    def _exact_mismatch(self, f: Array, marginal: Array) -> float: ...

    def mismatch(self, f: Array, marginal: Array, epsilon: float) -> float:
        """The L1 distance of a plan's marginal from the one that optimality asks for."""
        if not epsilon:
            return self._exact_mismatch(f, marginal)
        xp, present = namespace(f), self.weights > 0
        logs = xp.log(clip(marginal, xp.finfo(f.dtype).smallest_normal))
        h = xp.where(present, f - epsilon * (logs - log(self.weights)), f)
        wanted = xp.exp(logs + (self.respond(h, epsilon) - f) / epsilon)
        return total(xp.where(present, abs(wanted - marginal), marginal))


class Penalised(Side):
    """D(marginal | weights), or with no divergence a marginal that is kept exactly."""

    def __init__(self, weights: Array, divergence: Divergence | None) -> None:
        self.weights = weights = Place.of(weights).widened().receive(weights)
        self.dual = dual = BoxDual() if divergence is None else divergence._dual(weights)
        self.is_exact = divergence is None
        emptied = math.inf if divergence is None else float(divergence._total(*_emptying(weights)))
        self.floor, self.must_move = dual.least, emptied == math.inf
        if not self.must_move:
            # Capping the potentials where next to nothing moves keeps huge costs from taking their digits.
            far = clip(dual.potential(full((1,), 1e-300, weights)), most=1e10 * dual.weight)
            if emptied - total(dual.value(far)) <= 1e-9 * dual.weight:
                self.far = total(far)
        self.far = min(self.far, dual.ceiling)

    def gain(self, f: Array) -> Array:
        return namespace(f).sum(masked_product(self.weights, self.dual.value(f)), axis=-1)

    def respond(self, h: Array, epsilon: float) -> Array:
        xp, unreachable = namespace(h), h == math.inf
        h = xp.where(unreachable, 0.0, h)
        f = clip(self.dual.prox(h, epsilon) if epsilon else h, self.floor, self.far)
        # Where the mass must move, only an empty atom can be out of reach, and any potential suits it.
        return xp.where(unreachable, 0.0 if self.must_move else min(self.far, 1e30), f)

    def slopes(self, f: Array) -> Array:
        return self.dual.value(f)

    def model(self, f: Array) -> tuple[Array, Array]:
        curvature = namespace(f).where(f <= self.floor, math.inf, self.dual.curvature(f))
        return self.wanted(f), masked_product(self.weights, curvature)

    def wanted(self, f: Array) -> Array:
        return masked_product(self.weights, self.dual.ratio(f))

    def _exact_mismatch(self, f: Array, marginal: Array) -> float:
        if self.is_exact:
            return total(abs(marginal - self.weights))
        xp, weight = namespace(f), self.dual.weight
        # At a kink of the gain a whole range of marginals is right, and f finds the kink only up to rounding.
        blur = max(1e-11, 16 * precision(f)) * (weight + abs(f))
        least = xp.where(f + blur > self.far, 0.0, self.wanted(f + blur))
        most = xp.where(f - blur < self.floor, math.inf, self.wanted(f - blur))
        missed = clip(least - marginal, 0.0) + clip(marginal - most, 0.0)
        return total(missed * clip(abs(f) / weight, 1.0))  # a little mass matters where its price is high


class Capped(Side):
    """A marginal of at most the weights, and `mass` in all. Atoms that are not used up share the top potential."""

    def __init__(self, weights: Array, mass: float) -> None:
        self.weights, self.mass = Place.of(weights).widened().receive(weights), mass

    def _level(self, f: Array) -> Array:
        return namespace(f).max(namespace(f).where(self.weights > 0, f, -math.inf))

    def gain(self, f: Array) -> Array:
        return dot(self.weights, self.slopes(f)) + self.mass * self._level(f)

    def respond(self, h: Array, epsilon: float) -> Array:
        """Raise a level until the atoms under it, and a tail of those above, hold the mass."""
        xp = namespace(h)
        order = xp.argsort(h, stable=False)
        ascending = take(h, order)
        weights = xp.where(ascending < math.inf, take(self.weights, order), 0.0)
        below = xp.cumulative_sum(weights, include_initial=True)
        # Aiming just short settles a tie with a sum of weights in the same way every time.
        missing = clip(below[-1], most=self.mass) * (1 - max(1e-12, 8 * precision(h))) - below[:-1]
        level = xp.max(xp.where(missing > 0, ascending, -math.inf))
        if epsilon:
            tails = xp.flip(weights * xp.exp(clip((level - ascending) / epsilon, -80.0, 80.0)))
            level = level + epsilon * xp.log(xp.max(divide(missing, xp.flip(xp.cumulative_sum(tails)))))
        return xp.minimum(h, level)

    def slopes(self, f: Array) -> Array:
        return clip(f - self._level(f), most=0.0)

    def model(self, f: Array) -> tuple[Array, Array]:
        xp = namespace(f)
        return self.weights, xp.where(f >= self._level(f), math.inf, xp.zeros_like(f))

    def _exact_mismatch(self, f: Array, marginal: Array) -> float:
        return total(clip(marginal - self.weights, 0.0)) + abs(total(marginal) - self.mass)


def _emptying(like: Array) -> tuple[Array, Array]:
    return full((1,), 0.0, like), full((1,), 1.0, like)
