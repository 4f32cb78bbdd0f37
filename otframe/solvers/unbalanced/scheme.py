"""Sinkhorn's sweeps with a relaxed condition on each marginal, on the potential g of the columns."""

from __future__ import annotations

import math

from otframe.backends import Array, Place, namespace
from otframe.backends.arrays import divide, dot, log, precision, total
from otframe.divergences.duals import clip
from otframe.geometry import Geometry
from otframe.geometry.transforms import SoftTransforms
from otframe.plans import GibbsPlan
from otframe.problems.relaxed import LEAST_SHARE
from otframe.problems.sides import Capped, Side
from otframe.solvers.scaling.newton import pair_newton_direction, pair_newton_price
from otframe.solvers.scaling.scheme import Scheme, Sweep
from otframe.solvers.unbalanced.translation import best_shift

_RIGID = 1e12  # the curvature, relative to the mass, that holds a potential in place
_NUDGE = 1e-3


class RelaxedScheme(Scheme):
    """`accuracy` is the relative error that a sweep's sums may have.

    Under a heavy penalty f and −g share a large offset. It is taken out before they meet the costs.
    """

    def __init__(self, geometry: Geometry, first: Side, second: Side, accuracy: float) -> None:
        self._returned = self._geometry = geometry
        self._first, self._second, self._accuracy, self.weights = first, second, accuracy, second.weights
        self._log_a, self._log_b = log(first.weights), log(second.weights)
        self._least_mass = LEAST_SHARE * min(total(first.weights), total(second.weights))
        self._transforms: SoftTransforms | None = None
        self._shares = self.weights / total(self.weights)  # where the mass arrives
        self._confirmed: tuple[Array, GibbsPlan, tuple[Array, Array]] | None = None
        self.newton_price = pair_newton_price(geometry)

    def _at(self, epsilon: float) -> SoftTransforms:
        if self._transforms is None or self._transforms.epsilon != epsilon:
            self._transforms = None  # frees the old kernel before the new one is built
            self._transforms = self._geometry._transforms_at(epsilon, self._accuracy)
        return self._transforms

    def _rows(self, z: Array, epsilon: float) -> tuple[Array, Array, Array, Array]:
        """The best f, the feasible g nearest to z, their offset, and the soft c-transform of g."""
        g = clip(z, self._second.floor, self._second.far)
        offset = dot(g, self._shares)
        h = self._at(epsilon).rows(g - offset + epsilon * self._log_b) - offset
        return self._first.respond(h, epsilon), g, offset, h

    def _columns(self, f: Array, offset: Array, epsilon: float) -> Array:
        return self._at(epsilon).columns(f + offset + epsilon * self._log_a) + offset

    def sweep(self, z: Array, epsilon: float) -> Sweep:
        xp, first, second = namespace(z), self._first, self._second
        f, g, offset, h = self._rows(z, epsilon)
        k = self._columns(f, offset, epsilon)
        image = second.respond(k, epsilon)
        received, wanted = (xp.exp(self._log_b + (p - k) / epsilon) for p in (g, image))
        mass = xp.sum(received)
        residual = xp.sum(abs(received - wanted)) / clip(mass, self._least_mass)
        self._last = f + offset, g - offset, (f - h) / epsilon
        arrives = wanted + self._least_mass * 1e-30 * self.weights
        self._shares = xp.where(xp.isfinite(xp.sum(arrives)), arrives / xp.sum(arrives), self._shares)
        objective = first.gain(f) + second.gain(g) - epsilon * mass
        return Sweep(image - best_shift(first, second, f, image, epsilon), objective, residual)

    def rounding(self, z: Array) -> float:
        (f, g, log_ratios), xp = self._last, namespace(z)
        sent = xp.exp(self._log_a + log_ratios)
        size = float(divide(dot(abs(f), sent), xp.sum(sent)) + dot(abs(g), self._shares))
        offset = float(abs(dot(z, self._shares)))
        return precision(self._returned.like) * size + 2 * precision(z) * offset

    def sharpen(self) -> None:
        self._geometry, self._accuracy, self._transforms = self._geometry._widened(), 0.0, None

    def newton_direction(self, z: Array, epsilon: float, damping: float) -> Array:
        xp = namespace(z)
        f, g, offset, h = self._rows(z, epsilon)
        k = self._columns(f, offset, epsilon)
        sent, received = xp.exp(self._log_a + (f - h) / epsilon), xp.exp(self._log_b + (g - k) / epsilon)
        row_curvature, (wanted, curvature) = epsilon * self._first.model(f)[1], self._second.model(g)
        held = ~(epsilon * curvature < _RIGID * received) | (received < self._least_mass * 1e-20)
        wanted = xp.where(held, received, wanted)
        curvature = xp.where(held, _RIGID * received, epsilon * curvature)
        exponents = f + offset + epsilon * self._log_a, g - offset + epsilon * self._log_b

        def step(wanted: Array) -> Array:
            found = pair_newton_direction(
                self._geometry, exponents, epsilon, wanted, damping, row_curvature, curvature
            )
            return xp.where(held, 0.0, found)

        direction = step(wanted)
        if isinstance(self._first, Capped):
            # The rows on the top level move as one, which takes a term of rank one from the Hessian.
            level = xp.isinf(row_curvature)
            shared = xp.where(level, exponents[0], -math.inf)
            pull = xp.exp((exponents[1] - self._at(epsilon).columns(shared)) / epsilon)
            answer = (step(wanted + _NUDGE * pull) - direction) / (_NUDGE * epsilon)
            mass = xp.sum(xp.where(level, sent, 0.0))
            stiffness = xp.maximum(mass - dot(pull, answer), damping * mass)
            direction = direction + answer * divide(dot(pull, direction), stiffness)
        return direction

    def confirms(self, z: Array, epsilon: float, tol: float) -> bool:
        plan, (f, g) = self.result(z, epsilon)
        rows, columns = (Place.of(z).receive(marginal) for marginal in plan.marginals)
        missed = self._first.mismatch(f, rows, epsilon) + self._second.mismatch(g, columns, epsilon)
        return missed <= tol * max(total(rows), self._least_mass)

    def result(self, z: Array, epsilon: float) -> tuple[GibbsPlan, tuple[Array, Array]]:
        """The plan, in the problem's precision and free of the offset, and the potentials in float64."""
        if self._confirmed is None or self._confirmed[0] is not z:
            f, g, offset, _ = self._rows(z, epsilon)
            parts = self._first.weights, self.weights, f + offset, g - offset
            a, b, u, v = map(Place.of(self._returned.like).receive, parts)
            self._confirmed = z, GibbsPlan(self._returned, a, b, u, v, epsilon), (f, g)
        return self._confirmed[1:]
