"""Block ascent for balanced transport with any smooth regulariser, on the potential g of the columns."""

from __future__ import annotations

import math
from collections.abc import Iterator

from otframe.backends import Array, namespace
from otframe.backends.arrays import divide, dot, full, largest, masked_product, on_cpu, precision, take, total
from otframe.divergences.duals import Dual, clip
from otframe.geometry import Geometry
from otframe.geometry.base import ALL
from otframe.problems.regularised import slacks
from otframe.solvers.scaling.newton import pair_newton_price
from otframe.solvers.scaling.scheme import Scheme, Sweep

_MOST_STEPS, _DEVICE_STEPS = 60, 6  # of the search for one potential; a device is not asked when it is done
_FIRST_WIDTH = 16
_GIBBS_SWEEPS = 10  # what one of these sweeps costs


class Transform:
    """The potential that gives each row its mass: the root f of Σⱼ bⱼ ratio((Cᵢⱼ − gⱼ − f) / ε) = 1.

    Attributes:
        potential: The last answer, from which the next search starts.
    """

    def __init__(self, geometry: Geometry, a: Array, b: Array, dual: Dual, accuracy: float) -> None:
        self._geometry, self._a, self._b, self._dual = geometry, a, b, dual
        self._accuracy, self._mass, self._on_cpu = accuracy * total(a), total(b), on_cpu(b)
        self.potential = full(a.shape, 0.0, a)
        # A sparse plan lies within each row's few best entries.
        self._is_sparse = self._on_cpu and dual.ceiling < math.inf
        self._width = _FIRST_WIDTH if self._is_sparse else geometry.shape[1]
        self._emptied = dual.value(full((1,), dual.ceiling, a)) if dual.ceiling < math.inf else 0.0

    def __call__(self, g: Array, epsilon: float, *, with_gains: bool = False) -> tuple[Array, Array, Array]:
        """Update `potential`. Returns the rows' masses for each unit of weight, before and after, and their gains."""
        xp, found = namespace(g), []
        for rows, reduced, weights in self._blocks(xp.where(self._b > 0, g, -math.inf), epsilon):
            least = xp.min(reduced, axis=1)
            least = xp.where(least == math.inf, 0.0, least)  # an empty atom that is forbidden every partner
            excess = (reduced - least[:, None]) / epsilon
            rise, before, after = self._root(rows, excess, weights, (self.potential[rows] - least) / epsilon)
            gains = rise
            if with_gains:
                values = self._dual.value(excess - rise[:, None]) - self._emptied
                gains = epsilon * xp.sum(masked_product(weights, values), axis=1)
            found.append((least + epsilon * rise, before, after, gains))
        self.potential, before, after, gains = (xp.concat(part) for part in zip(*found, strict=True))
        return before, after, gains

    def _blocks(self, g: Array, epsilon: float) -> Iterator[tuple[slice, Array, Array]]:
        """Rows, their C − g, and the weights of the columns that those are for."""
        xp, geometry, (n, m) = namespace(g), self._geometry, self._geometry.shape
        while 4 * self._width <= m and 64 * n * self._width <= max(geometry.memory_budget, 2**24):
            reduced, columns = geometry.best(g, self._width)
            weights = xp.reshape(take(self._b, xp.reshape(columns, (-1,))), columns.shape)
            # If these entries hold the row's mass before the last has any, no other entry gets some.
            slack = (reduced - clip(reduced[:, -1:], most=1e300)) / epsilon + self._dual.ceiling
            ratios = self._dual.ratio(slack)
            held = xp.min(xp.where(self._a > 0, xp.sum(masked_product(weights, ratios), axis=1), math.inf))
            if float(held) >= 1:
                yield ALL, reduced, weights
                self._width = max(self._width // 2, _FIRST_WIDTH) if float(held) > 6 else self._width
                return
            self._width *= 2
        if self._is_sparse:
            self._width = max(self._width // 2, _FIRST_WIDTH)  # to try again next time
        for rows in geometry.strips(2**16 if self._on_cpu else None):
            yield rows, geometry.block(rows, ALL) - g, self._b[None, :]

    def _root(self, rows: slice, excess: Array, weights: Array, start: Array) -> tuple[Array, Array, Array]:
        """Newton's method in a bracket, on φ′ of the mean ratio, which is linear for KL and nearly so otherwise."""
        xp, dual, mass = namespace(excess), self._dual, self._mass

        def summed(values: Array) -> Array:
            return values @ weights[0, :] if weights.shape[0] == 1 else dot(values, weights)

        goal = dual.potential(full((1,), 1 / mass, excess))
        nearest = clip(summed(xp.astype(excess == 0, excess.dtype)), 1e-30)
        lowest, highest = -goal, clip(-dual.potential(1 / nearest), most=-dual.least)
        low, high = full(start.shape, -math.inf, start), full(start.shape, math.inf, start)
        rise = clip(start, most=-dual.least)
        slack = excess - rise[:, None]
        before = after = summed(dual.ratio(slack))
        for _ in range(_MOST_STEPS if self._on_cpu else _DEVICE_STEPS):
            low, high = xp.where(after < 1, rise, low), xp.where(after < 1, high, rise)
            level = dual.potential(after / mass)
            change = (level - goal) * mass * dual.curvature(level) / summed(dual.curvature(slack))
            guess = xp.where(xp.isfinite(change), rise + change, xp.where(after < 1, highest, lowest))
            guess = xp.minimum(xp.maximum(guess, lowest), highest)
            middle = (xp.maximum(low, lowest) + xp.minimum(high, highest)) / 2
            trusted = ((guess > low) & (guess < high)) | (guess == rise) | (abs(after - 1) < 1e-12)
            rise = xp.where(trusted, guess, middle)
            slack = excess - rise[:, None]
            after = summed(dual.ratio(slack))
            if self._on_cpu and not float(dot(self._a[rows], abs(after - 1))) > self._accuracy:
                break
        return rise, before, after


class RegularisedScheme(Scheme):
    """`accuracy` is the marginal error that one transform may leave.

    Attributes:
        softness: r φ″(r) at the product plan. The iteration's ε is the problem's times this, as it is for KL.
    """

    def __init__(self, geometry: Geometry, a: Array, b: Array, dual: Dual, accuracy: float) -> None:
        self._geometry, self._a, self.weights, self._dual, self._mass = geometry, a, b, dual, total(a)
        self._rows = Transform(geometry, a, b, dual, accuracy)
        self._columns = Transform(geometry.T, b, a, dual, accuracy)
        typical = dual.potential(full((1,), 1 / self._mass, a))
        softness = total(1 / (self._mass * dual.curvature(typical)))
        self.softness = softness if 0 < softness < math.inf else dual.weight
        self.newton_price = pair_newton_price(geometry) / _GIBBS_SWEEPS

    def rows(self, g: Array, epsilon: float) -> Array:
        """The best f, at the problem's ε."""
        self._rows(g, epsilon)
        return self._rows.potential

    def sweep(self, z: Array, epsilon: float) -> Sweep:
        xp, a, b, epsilon = namespace(z), self._a, self.weights, epsilon / self.softness
        _, sent, gains = self._rows(z, epsilon, with_gains=True)
        f, self._columns.potential = self._rows.potential, z
        received, _, _ = self._columns(f, epsilon)
        missed = xp.sum(masked_product(a, abs(sent - 1))) + xp.sum(masked_product(b, abs(received - 1)))
        objective = xp.sum(masked_product(a, f + gains)) + dot(b, z)
        return Sweep(self._columns.potential, objective, missed / self._mass)

    def rounding(self, z: Array) -> float:
        return precision(z) * total(abs(z) * self.weights) / self._mass

    def newton_direction(self, z: Array, epsilon: float, damping: float) -> Array:
        xp, a, b, epsilon = namespace(z), self._a, self.weights, epsilon / self.softness
        unit = divide(xp.ones_like(b), xp.sqrt(b))
        overlap, received, diagonal, pending = 0.0, 0.0, 0.0, []
        for rows, slack in slacks(self._geometry, self._dual, self.rows(z, epsilon), z, epsilon):
            pairs = a[rows, None] * b
            received = received + xp.sum(masked_product(pairs, self._dual.ratio(slack)), axis=0)
            stiffness = masked_product(pairs, self._dual.curvature(slack))
            diagonal = diagonal + xp.sum(stiffness, axis=0)
            pending.append(divide(stiffness, xp.sqrt(xp.sum(stiffness, axis=1, keepdims=True))) * unit)
            if len(pending) * slack.shape[0] >= b.shape[0] or rows.stop == a.shape[0]:
                factor, pending = xp.concat(pending), []
                overlap = overlap + factor.T @ factor
        # A sweep's curvature is not the mass, as it is for KL, so the damping follows the diagonal.
        diagonal = diagonal * unit * unit
        diagonal = diagonal + damping * (diagonal + 1e-6 * largest(diagonal * b) / largest(b))
        hessian = xp.eye(b.shape[0], dtype=b.dtype, device=b.device) * diagonal - overlap
        return epsilon * unit * xp.linalg.solve(hessian, (unit * (b - received))[:, None])[:, 0]
