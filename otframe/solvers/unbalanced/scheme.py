"""Sinkhorn's sweeps with a relaxed condition on each marginal, on the potential g of the columns."""

from __future__ import annotations

import math
from typing import NamedTuple

from otframe.backends import Array, Place, move, namespace
from otframe.backends.arrays import clip, divide, dot, finite, log, precision, total
from otframe.geometry import Geometry
from otframe.geometry.stored_kernels import steady_transforms
from otframe.geometry.transforms import SoftTransforms
from otframe.plans import GibbsPlan
from otframe.problems.sides import Capped, Side, residual
from otframe.solvers.scaling.newton import pair_newton_direction, pair_newton_price
from otframe.solvers.scaling.scheme import Scheme, Sweep
from otframe.solvers.unbalanced.translation import Translation

_RIGID = 1e12  # the curvature, relative to the mass, that holds a potential in place
_NUDGE = 1e-3
_MOST_LOG = 600.0  # of a mass: far from the optimum, a tiny atom that creates mass can overflow
_TINY = 1e-37  # a mass whose logarithm is finite in any precision


class _Margin(NamedTuple):
    """One side of a plan exp((F + G − C) / ε): f, F, the marginal, and ε times the side's curvature."""

    potential: Array
    exponent: Array
    masses: Array
    curvature: Array


class RelaxedScheme(Scheme):
    """`accuracy` is the relative error that a sweep's sums may have.

    Under a heavy penalty f and −g share a large offset. It is taken out before they meet the costs.
    """

    def __init__(self, geometry: Geometry, first: Side, second: Side, accuracy: float) -> None:
        self._returned = self._geometry = geometry
        self._first, self._second, self._accuracy, self.weights = first, second, accuracy, second.weights
        self._log_a, self._log_b = log(first.weights), log(second.weights)
        self._least_mass, self._shift = first.least_mass, Translation.between(first, second)
        self._transforms: SoftTransforms | None = None
        self._shares = self.weights / total(self.weights)  # where the mass arrives
        self._trace = 1e-30 * self._least_mass * self._shares  # stands for them where none does
        self._confirmed: tuple[Array, GibbsPlan, tuple[Array, Array]] | None = None
        self.newton_price = pair_newton_price(geometry)

    def _at(self, epsilon: float) -> SoftTransforms:
        if self._transforms is None or self._transforms.epsilon != epsilon:
            self._transforms = None  # frees the old kernel before the new one is built
            self._transforms = steady_transforms(self._geometry, epsilon, self._accuracy)
        return self._transforms

    def _rows(
        self, z: Array, epsilon: float, *, then_columns: bool = False
    ) -> tuple[Array, Array, Array, Array]:
        """The best f, the feasible g nearest to z, their offset, and the soft c-transform of g."""
        g = clip(z, self._second.floor, self._second.far)
        offset = dot(g, self._shares)
        if then_columns and (slope := self._first.update_slope(epsilon)) is not None:
            self._at(epsilon).expect(self._log_a, slope, offset)
        h = self._at(epsilon).rows(g - offset + epsilon * self._log_b) - offset
        h = _finite(h, self._first)
        return self._first.update(h, epsilon), g, offset, h

    def _columns(self, f: Array, offset: Array, epsilon: float) -> Array:
        k = self._at(epsilon).columns(f + offset + epsilon * self._log_a) + offset
        return _finite(k, self._second)

    def sweep(self, z: Array, epsilon: float) -> Sweep:
        xp, first, second = namespace(z), self._first, self._second
        f, g, offset, h = self._rows(z, epsilon, then_columns=True)
        k = self._columns(f, offset, epsilon)
        image = second.update(k, epsilon)
        received, wanted = (xp.exp(clip(self._log_b + (p - k) / epsilon, most=_MOST_LOG)) for p in (g, image))
        mass = xp.sum(received)
        missed = second.distance(g, received, wanted, epsilon) / clip(mass, self._least_mass)
        arrives = wanted + self._trace
        arrived = xp.sum(arrives)
        self._shares = xp.where(xp.isfinite(arrived), arrives / arrived, self._shares)
        self._last = f, g, offset, h, epsilon
        objective = first.gain(f) + second.gain(g) - epsilon * mass
        return Sweep(
            image if self._shift is None else image - self._shift(f, image, epsilon), objective, missed
        )

    def rounding(self, z: Array) -> float:
        (f, g, offset, h, epsilon), xp = self._last, namespace(z)
        sent = xp.exp(self._log_a + (f - h) / epsilon)
        size = divide(dot(abs(f + offset), sent), xp.sum(sent)) + dot(abs(g - offset), self._shares)
        return float(precision(self._returned.like) * size + 2 * precision(z) * abs(dot(z, self._shares)))

    def sharpen(self) -> None:
        self._geometry, self._accuracy, self._transforms = self._geometry._widened(), 0.0, None

    def _plan_at(self, z: Array, epsilon: float) -> tuple[_Margin, _Margin]:
        f, g, offset, h = self._rows(z, epsilon)
        k, xp = self._columns(f, offset, epsilon), namespace(z)
        rows, columns = (
            _Margin(
                p, p + shift + epsilon * logs, xp.exp(logs + (p - t) / epsilon), epsilon * side.curvature(p)
            )
            for side, p, shift, logs, t in (
                (self._first, f, offset, self._log_a, h),
                (self._second, g, -offset, self._log_b, k),
            )
        )
        return rows, columns

    def inertia(self, z: Array, epsilon: float) -> Array:
        """Σᵢ Pᵢⱼ² over the stiffness of row i and of column j. The sum is a soft-min at ε / 2."""
        xp, (rows, columns) = namespace(z), self._plan_at(z, epsilon)
        row_logs, column_logs = (xp.log(clip(own.masses + own.curvature, _TINY)) for own in (rows, columns))
        squared = SoftTransforms(self._geometry, epsilon / 2).columns(rows.exponent - epsilon / 2 * row_logs)
        found = xp.exp(2 * (columns.exponent - squared) / epsilon - column_logs)
        return finite(found)

    def newton_direction(self, z: Array, epsilon: float, damping: float) -> Array:
        xp, (rows, columns) = namespace(z), self._plan_at(z, epsilon)
        received = columns.masses
        held = ~(columns.curvature < _RIGID * received) | (received < self._least_mass * 1e-20)
        wanted = xp.where(held, received, self._second.wanted(columns.potential))
        curvatures = rows.curvature, xp.where(held, _RIGID * received, columns.curvature)
        exponents = rows.exponent, columns.exponent

        def step(wanted: Array) -> Array:
            found = pair_newton_direction(self._geometry, exponents, epsilon, wanted, damping, *curvatures)
            return xp.where(held, 0.0, found)

        direction = step(wanted)
        if not isinstance(self._first, Capped):
            return direction
        # The rows on the top level move as one, which takes a term of rank one from the Hessian.
        on_level = xp.isinf(rows.curvature)
        shared = xp.where(on_level, rows.exponent, -math.inf)
        pull = xp.exp((columns.exponent - self._at(epsilon).columns(shared)) / epsilon)
        answer = (step(wanted + _NUDGE * pull) - direction) / (_NUDGE * epsilon)
        mass = xp.sum(xp.where(on_level, rows.masses, 0.0))
        stiffness = xp.maximum(mass - dot(pull, answer), damping * mass)
        return direction + answer * divide(dot(pull, direction), stiffness)

    def confirms(self, z: Array, epsilon: float, tol: float) -> bool:
        plan, potentials = self.result(z, epsilon)
        marginals = move(plan.marginals, Place.of(z))
        return residual((self._first, self._second), potentials, marginals, epsilon) <= tol

    def result(self, z: Array, epsilon: float) -> tuple[GibbsPlan, tuple[Array, Array]]:
        """The plan, in the problem's precision and free of the offset, and the potentials in float64."""
        if self._confirmed is None or self._confirmed[0] is not z:
            f, g, offset, _ = self._rows(z, epsilon)
            parts = self._first.weights, self.weights, f + offset, g - offset
            a, b, u, v = map(Place.of(self._returned.like).receive, parts)
            self._confirmed = z, GibbsPlan(self._returned, a, b, u, v, epsilon), (f, g)
        return self._confirmed[1:]


def _finite(transform: Array, side: Side) -> Array:
    return finite(transform) if side.has_empty_atoms else transform
