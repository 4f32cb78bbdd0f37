"""What a relaxed problem asks of one marginal, seen from the dual. Weights and potentials are in float64."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from copy import copy
from typing import Self

from otframe.backends import Array, Place, namespace
from otframe.backends.arrays import clip, divide, dot, full, log, masked_product, precision, take, total
from otframe.divergences import Divergence
from otframe.divergences.duals import BoxDual, KLDual

#: A share of the mass that is lost in the rounding of the rest.
NEGLIGIBLE = 2.0**-50
_LEAST_SHARE = 1e-9


class Side(ABC):
    """Only `on` and the constructors read from the device.

    Attributes:
        weights: The measure's.
        has_empty_atoms: Whether some weight is zero.
        least_mass: Residuals are relative to the mass that moves, or to this if it is more.
        floor: No potential of an atom with mass may be lower.
        empty_floor: The same for an empty atom at ε = 0. It is finite if the atom can create mass.
        far: The potential of an atom that is out of reach.
        must_move: Whether leaving an atom's whole mass in place is infinitely dear.
        gain_error: How far `gain` may be from the true one beyond rounding, for each unit of weight.
    """

    least_mass: float
    floor, empty_floor, far, must_move, gain_error = -math.inf, -math.inf, math.inf, False, 0.0

    def __init__(self, weights: Array) -> None:
        self.weights = Place.of(weights).widened().receive(weights)
        self.has_empty_atoms = not bool(namespace(weights).all(weights > 0))

    def on(self, weights: Array) -> Self:
        """The same condition on other weights."""
        side = copy(self)
        Side.__init__(side, weights)
        return side

    @abstractmethod
    def gain(self, f: Array) -> Array:
        """This side's part of the dual objective."""

    @abstractmethod
    def update(self, h: Array, epsilon: float) -> Array:
        """The best potential, given the finite c-transform `h` (soft if ε > 0) of the other side's."""

    def update_slope(self, epsilon: float) -> float | None:
        """The factor by which `update` multiplies, if that is all it usually does."""
        return None

    def respond(self, h: Array, epsilon: float) -> Array:
        """`update`, where `h` is infinite at any atom that is out of reach."""
        return self.update(h, epsilon)

    def extended(self, f: Array, h: Array, epsilon: float) -> Array:
        """`f`, with the best potential at the empty atoms."""
        return namespace(f).where(self.weights > 0, f, self.respond(h, epsilon))

    def in_play(self, f: Array) -> Array:
        """`f` as it binds the other side at ε = 0."""
        return namespace(f).where(self.weights > 0, f, self.empty_floor)

    @abstractmethod
    def slopes(self, f: Array) -> Array:
        """The gradient of `gain` in the weights."""

    @abstractmethod
    def curvature(self, f: Array) -> Array:
        """Minus the second derivative of `gain` in each entry of f; infinite where f is held at a bound."""

    @abstractmethod
    def wanted(self, f: Array) -> Array:
        """The gradient of `gain` in f, wherever the curvature is finite."""

    def asked(self, f: Array, marginal: Array, epsilon: float) -> Array:
        """The marginal that optimality asks for, close to a plan's."""
        if not epsilon:
            return self._exactly_asked(f, marginal)
        xp, present = namespace(f), self.weights > 0
        logs = xp.log(clip(marginal, xp.finfo(f.dtype).smallest_normal))
        h = xp.where(present, f - epsilon * (logs - log(self.weights)), f)
        return xp.where(present, xp.exp(logs + (self.respond(h, epsilon) - f) / epsilon), 0.0)

    @abstractmethod
    def _exactly_asked(self, f: Array, marginal: Array) -> Array: ...

    def distance(self, f: Array, marginal: Array, asked: Array, epsilon: float) -> Array:
        """The L1 distance of a plan's marginal from the one that optimality asks for."""
        return namespace(f).sum(abs(asked - marginal))


class Penalised(Side):
    """D(marginal | weights), or with no divergence a marginal that is kept exactly."""

    def __init__(self, weights: Array, divergence: Divergence | None, least_mass: float) -> None:
        super().__init__(weights)
        self.least_mass, self.is_exact, self.must_move = least_mass, divergence is None, True
        self.dual = BoxDual() if divergence is None else divergence._dual(self.weights)
        self.floor, self.far = self.dual.least, self.dual.ceiling
        if divergence is None:
            return
        self.gain_error = self.dual.error
        if divergence._recession(self.weights) < math.inf:
            self.empty_floor = self.floor
        emptied = divergence.weight * divergence._at_zero(self.weights)
        self.must_move = emptied == math.inf
        if not self.must_move:
            # Capping the potentials where next to nothing moves keeps huge costs from taking their digits.
            far = clip(self.dual.potential(full((1,), 1e-300, self.weights)), most=1e10 * self.dual.weight)
            if emptied - total(self.dual.value(far)) <= 1e-9 * self.dual.weight:
                self.far = min(total(far), self.far)

    @classmethod
    def pair(
        cls, a: Array, b: Array, first: Divergence | None, second: Divergence | None
    ) -> tuple[Penalised, Penalised]:
        least_mass = _LEAST_SHARE * min(total(a), total(b))
        rows = cls(a, first, least_mass)
        return rows, rows.on(b) if second is first else cls(b, second, least_mass)

    def _weighted(self, values: Array) -> Array:
        return masked_product(self.weights, values) if self.has_empty_atoms else self.weights * values

    def gain(self, f: Array) -> Array:
        return namespace(f).sum(self._weighted(self.dual.value(f)), axis=-1)

    def update(self, h: Array, epsilon: float) -> Array:
        return clip(self.dual.prox(h, epsilon) if epsilon else h, self.floor, self.far)

    def update_slope(self, epsilon: float) -> float | None:
        return (
            1 / (1 + epsilon / self.dual.weight) if self.is_exact or isinstance(self.dual, KLDual) else None
        )

    def respond(self, h: Array, epsilon: float) -> Array:
        xp, unreachable = namespace(h), h == math.inf
        f = self.update(xp.where(unreachable, 0.0, h), epsilon)
        if not epsilon and self.empty_floor < self.floor:
            f = xp.where(self.weights > 0, f, xp.minimum(f, h))
        # Where the mass must move, only an empty atom can be out of reach, and any potential suits it.
        return xp.where(unreachable, 0.0 if self.must_move else min(self.far, 1e30), f)

    def slopes(self, f: Array) -> Array:
        return self.dual.value(f)

    def curvature(self, f: Array) -> Array:
        return self._weighted(namespace(f).where(f <= self.floor, math.inf, self.dual.curvature(f)))

    def wanted(self, f: Array) -> Array:
        return self._weighted(self.dual.ratio(f))

    def _exactly_asked(self, f: Array, marginal: Array) -> Array:
        if self.is_exact:
            return self.weights
        # At a kink of the gain a whole range of marginals is right, and f finds the kink only up to rounding.
        xp, blur = namespace(f), max(1e-11, 16 * precision(f)) * (self.dual.weight + abs(f))
        least = xp.where(f + blur > self.far, 0.0, self.wanted(f + blur))
        most = xp.where(f - blur < self.empty_floor, math.inf, self.wanted(clip(f - blur, self.floor)))
        return xp.minimum(xp.maximum(marginal, least), most)

    def asked(self, f: Array, marginal: Array, epsilon: float) -> Array:
        if self.is_exact or not epsilon:
            return self._exactly_asked(f, marginal)
        # Under a heavy penalty, a change of ε in the potential may be lost in its rounding.
        is_coarse = precision(f) * abs(f) > 1e-9 * epsilon
        if self.empty_floor < self.floor:  # the floor is only the end of a table, and creates no mass
            is_coarse = is_coarse | (f <= self.floor)
        return namespace(f).where(
            is_coarse, self._exactly_asked(f, marginal), super().asked(f, marginal, epsilon)
        )

    def distance(self, f: Array, marginal: Array, asked: Array, epsilon: float) -> Array:
        """A little mass counts for more where its price is high, since the value depends on it."""
        if self.is_exact or (epsilon and isinstance(self.dual, KLDual | BoxDual)):
            return super().distance(f, marginal, asked, epsilon)
        xp, price = namespace(f), abs(f)
        if not epsilon:  # the value is the plan's objective, which pays for the marginal that it has
            paid = abs(self.dual.potential(restored(marginal, self.weights) / self.weights))
            price = xp.where(
                (marginal > asked) | ((marginal < asked) & self.must_move), xp.maximum(price, paid), price
            )
        spent = xp.maximum(dot(marginal, abs(f)), self.dual.weight * xp.sum(self.weights))
        usual = spent / clip(xp.sum(marginal), self.least_mass)
        return dot(abs(asked - marginal), clip(divide(price, usual), 1.0, 1e300))


class Capped(Side):
    """A marginal of at most the weights, and `mass` in all. Atoms that are not used up share the top potential."""

    def __init__(self, weights: Array, mass: float) -> None:
        super().__init__(weights)
        self.mass = self.least_mass = mass

    def _level(self, f: Array) -> Array:
        xp = namespace(f)
        return xp.max(xp.where(self.weights > 0, f, -math.inf) if self.has_empty_atoms else f)

    def gain(self, f: Array) -> Array:
        level = self._level(f)
        return dot(self.weights, f - level) + self.mass * level

    def update(self, h: Array, epsilon: float) -> Array:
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

    def extended(self, f: Array, h: Array, epsilon: float) -> Array:
        return namespace(f).where(self.weights > 0, f, namespace(f).minimum(h, self._level(f)))

    def slopes(self, f: Array) -> Array:
        return clip(f - self._level(f), most=0.0)

    def curvature(self, f: Array) -> Array:
        xp = namespace(f)
        return xp.where(f >= self._level(f), math.inf, xp.zeros_like(f))

    def wanted(self, f: Array) -> Array:
        return self.weights

    def _exactly_asked(self, f: Array, marginal: Array) -> Array:
        return self.feasible(marginal)

    def feasible(self, marginal: Array) -> Array:
        """Cut the marginal down to the weights, then add or remove what brings it to the mass."""
        xp = namespace(marginal)
        kept = xp.minimum(marginal, self.weights)
        missing, room = self.mass - xp.sum(kept), self.weights - kept
        in_use = xp.minimum(room, kept)  # an atom that the plan avoids may be far away
        room = xp.where(xp.sum(in_use) >= missing, in_use, room)
        filled = kept + room * (missing / xp.maximum(xp.sum(room), missing))
        return xp.where(missing > 2.0**-50 * self.mass, filled, kept * (self.mass / xp.sum(kept)))


def restored(marginal: Array, weights: Array) -> Array:
    """With the weight where a negligible atom's share has underflowed, since φ(0) may be infinite."""
    xp = namespace(weights)
    return xp.where((marginal == 0) & (weights <= NEGLIGIBLE * xp.sum(weights)), weights, marginal)


def residual(
    sides: tuple[Side, Side], potentials: tuple[Array, Array], marginals: tuple[Array, Array], epsilon: float
) -> float:
    """How far both marginals are from those that optimality asks for, relative to the mass that moves."""
    missed = sum(
        side.distance(f, marginal, side.asked(f, marginal, epsilon), epsilon)
        for side, f, marginal in zip(sides, potentials, marginals, strict=True)
    )
    xp = namespace(missed)
    moved = xp.minimum(*map(xp.sum, marginals))  # rounding may have blown up one of the two
    return float(missed / clip(moved, max(sides[0].least_mass, 5e-324)))
