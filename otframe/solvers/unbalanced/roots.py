"""The c-transform of a regulariser other than KL, which is a root search for each row."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np

from otframe.backends import Array, from_host, namespace, to_host
from otframe.backends.arrays import clip, full, masked_product, on_cpu, total
from otframe.divergences.duals import Dual
from otframe.geometry import Geometry, compiled
from otframe.geometry.base import ALL
from otframe.problems.regularised import fullest_slacks

if TYPE_CHECKING:
    from otframe.kernels.ratios import Curve
    from otframe.kernels.tiles import Costs

_MOST_STEPS = 60


class Effort(NamedTuple):
    """When a search ends: after a step from a mean error below `error`, or on a device after `steps`."""

    error: float
    steps: int


class Rows(Protocol):
    """Some rows of the costs less g, seen from their least entries.

    Attributes:
        span: Which rows.
        nearest: The least C − g of each; 0 if every partner is forbidden.
    """

    span: slice
    nearest: Array

    def least(self, offsets: Array) -> Array:
        """The least (C − g − nearest) / ε − offsets of each."""

    def masses(self, rise: Array) -> tuple[Array, Array]:
        """Σⱼ bⱼ ratio at f = nearest + ε · rise, and its slope in `rise`."""

    def totals(self, rise: Array) -> tuple[Array, Array]:
        """The same sum, and Σⱼ bⱼ gain."""


class RootTransform:
    """The potential that gives each row its mass: the root f of Σⱼ bⱼ ratio((Cᵢⱼ − gⱼ − f) / ε) = 1."""

    def __init__(self, geometry: Geometry, a: Array, b: Array, dual: Dual) -> None:
        self._geometry, self._b, self._dual = geometry, b, dual
        self._mass, self._on_cpu = total(b), on_cpu(b)
        self._shares = a / total(a) + 1 / a.shape[0]  # a light atom's potential must be right too
        self._goal = total(dual.potential(full((1,), 1 / self._mass, b)))
        self._fullest = fullest_slacks(dual, b)
        self._costs = geometry._fused() if self._on_cpu else None
        self._curve = None if self._costs is None else dual.curve()

    def __call__(self, g: Array, start: Array, epsilon: float, effort: Effort) -> tuple[Array, Array]:
        """The potential, and each row's mass for a unit of its weight at `start`."""
        return _joined(self._root(rows, start, epsilon, effort)[:2] for rows in self._rows(g, epsilon))

    def measured(self, g: Array, start: Array, epsilon: float, effort: Effort) -> tuple[Array, Array, Array]:
        """The potential, and there each row's mass and gain for a unit of its weight."""

        def solved(rows: Rows) -> tuple[Array, Array, Array]:
            f, _, rise = self._root(rows, start, epsilon, effort)
            return f, *rows.totals(rise)

        return _joined(map(solved, self._rows(g, epsilon)))

    def _rows(self, g: Array, epsilon: float) -> Iterator[Rows]:
        geometry, b = self._geometry, self._b
        g = namespace(g).where(b > 0, g, -math.inf)
        if self._costs is not None and self._curve is not None:
            yield _CompiledRows(geometry, self._costs, g, b, self._dual.weight, self._curve, epsilon)
            return
        for span in geometry.strips():
            yield _Strip(span, geometry.block(span, ALL) - g, b, self._dual, epsilon)

    def _root(self, rows: Rows, start: Array, epsilon: float, effort: Effort) -> tuple[Array, Array, Array]:
        """Newton's method in a bracket, on φ′ of the mean ratio, which is linear for KL and nearly so otherwise.

        Returns the potential, the masses at `start`, and the rise of the potential above `rows.nearest`.
        """
        xp, dual = namespace(start), self._dual
        # At these two rises, every entry has at most the mean ratio, and one entry alone holds the mass.
        lowest = full((), -self._goal, start)
        highest = rows.least(self._fullest)
        highest = xp.where(highest == math.inf, lowest, xp.maximum(clip(highest, most=-dual.least), lowest))
        rise = clip((start[rows.span] - rows.nearest) / epsilon, most=-dual.least)
        low, high = full((), -math.inf, start), full((), math.inf, start)
        masses, slopes = rows.masses(rise)
        first_masses = masses
        for remaining in reversed(range(_MOST_STEPS if self._on_cpu else effort.steps)):
            is_short, error = masses < 1, abs(masses - 1)
            low, high = xp.where(is_short, rise, low), xp.where(is_short, high, rise)
            level = dual.potential(masses / self._mass)
            change = (level - self._goal) * self._mass * dual.curvature(level) / slopes
            is_usable = xp.isfinite(change) & ((change != 0) | (error < 1e-3))
            guess = xp.where(is_usable, rise + change, xp.where(is_short, highest, lowest))
            guess = xp.minimum(xp.maximum(guess, lowest), highest)
            middle = (xp.maximum(low, lowest) + xp.minimum(high, highest)) / 2
            is_trusted = ((guess > low) & (guess < high)) | (guess == rise) | (error < 1e-12)
            rise, previous = xp.where(is_trusted, guess, middle), rise
            if not remaining or (self._on_cpu and self._is_settled(rows, error, rise - previous, effort)):
                break
            masses, slopes = rows.masses(rise)
        return rows.nearest + epsilon * rise, first_masses, rise

    def _is_settled(self, rows: Rows, error: Array, change: Array, effort: Effort) -> bool:
        shares = self._shares[rows.span]
        missed = total(shares * namespace(error).where(change == 0, 0.0, error))
        return not missed > effort.error * total(shares)


class _Strip:
    def __init__(self, span: slice, reduced: Array, b: Array, dual: Dual, epsilon: float) -> None:
        self.span, self._b, self._dual = span, b, dual
        self.nearest = _finite(namespace(b).min(reduced, axis=1))
        self._excess = (reduced - self.nearest[:, None]) / epsilon

    def least(self, offsets: Array) -> Array:
        return namespace(offsets).min(self._excess - offsets, axis=1)

    def masses(self, rise: Array) -> tuple[Array, Array]:
        slacks = self._excess - rise[:, None]
        return self._dual.ratio(slacks) @ self._b, self._dual.curvature(slacks) @ self._b

    def totals(self, rise: Array) -> tuple[Array, Array]:
        slacks = self._excess - rise[:, None]
        gains = namespace(rise).sum(masked_product(self._b, self._dual.value(slacks)), axis=1)
        return self._dual.ratio(slacks) @ self._b, gains


class _CompiledRows:
    span = ALL

    def __init__(
        self,
        geometry: Geometry,
        costs: Costs,
        g: Array,
        b: Array,
        weight: float,
        curve: Curve,
        epsilon: float,
    ) -> None:
        self._geometry, self._g, self.nearest = geometry, g, _finite(geometry.best(g, 1)[0][:, 0])
        self._costs, self._operands = costs, [compiled.operand(part, costs) for part in (g, b, self.nearest)]
        self._weight, self._curve, self._epsilon = weight, curve, epsilon

    def least(self, offsets: Array) -> Array:
        values, _ = self._geometry.best(self._g + self._epsilon * offsets, 1)
        return (values[:, 0] - self.nearest) / self._epsilon

    def _sums(self, rise: Array, *, with_gains: bool) -> Array:
        from otframe.kernels.ratios import sum_rows

        out, weight = np.zeros((3, rise.shape[0])), self._weight
        options = self._epsilon * weight, self._curve, with_gains
        compiled.sweep(sum_rows, self._costs, *self._operands, to_host(rise) / weight, *options, out)
        return from_host(out, rise)

    def masses(self, rise: Array) -> tuple[Array, Array]:
        sums = self._sums(rise, with_gains=False)
        return sums[0, :], sums[1, :] / self._weight

    def totals(self, rise: Array) -> tuple[Array, Array]:
        sums = self._sums(rise, with_gains=True)
        return sums[0, :], sums[2, :] * self._weight


def _finite(nearest: Array) -> Array:
    return namespace(nearest).where(nearest == math.inf, 0.0, nearest)


def _joined(strips: Iterator[tuple[Array, ...]]) -> Any:
    return tuple(namespace(parts[0]).concat(parts) for parts in zip(*strips, strict=True))
