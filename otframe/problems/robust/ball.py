"""The moves that a Wasserstein ball allows, and each atom's best one at a given price."""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from otframe.backends import Array, namespace
from otframe.backends.arrays import arange, clip, dot, masked_product, power, quietly, take, total
from otframe.costs import Euclidean
from otframe.errors import InfeasibleError, InputError
from otframe.geometry import Geometry, PointCloud
from otframe.geometry.base import ALL
from otframe.geometry.cost_matrix import stored_costs
from otframe.geometry.point_cloud import cloud


class Choice(NamedTuple):
    """One candidate for each atom, with the expected loss above the least, and the budget that this spends."""

    columns: Array
    gain: Array
    cost: Array


class Ball:
    """Costs are in units of the radius, since a high power of a distance soon leaves the floating-point range.

    Attributes:
        costs: (distance / unit)ᵖ; for p = ∞, the distances.
        budget: What ⟨costs, P⟩ may reach. For p = ∞ the radius limits each move instead.
        margin: A candidate that rounding alone puts outside the ball, by this factor, is inside.
    """

    def __init__(
        self, a: Array, losses: Array, distances: Geometry, radius: float, p: float, rounding: float
    ) -> None:
        self.xp, self.a, self.losses = namespace(a), a, losses
        self._distances, self._radius, self._p = distances, radius, p
        self.margin = 1 + 4 * (1 if p == math.inf else p) * rounding
        if p in (1, math.inf):
            self._unit, self.costs, self.budget = 1.0, distances, radius if p == 1 else math.inf
        elif p == 2 and isinstance(distances, PointCloud) and type(distances.cost) is Euclidean:
            self._unit, self.costs, self.budget = 1.0, cloud(distances.x, distances.y), radius * radius
        else:
            self._unit, self.budget = radius or 1.0, float(radius > 0)
            self.costs = _Powered(distances, self._unit, p)

    @property
    @quietly
    def unit_cost(self) -> float:
        """The distanceᵖ that a cost of 1 stands for."""
        return float(np.float64(self._unit) ** self._p)

    @cached_property
    def scale(self) -> float:
        """The size of the expected loss's changes."""
        least, most = float(self.xp.min(self.losses)), float(self.xp.max(self.losses))
        return total(self.a) * (most - least or abs(most) or 1.0)

    def choice(self, columns: Array) -> Choice:
        gains = take(self.losses, columns) - self.xp.min(self.losses)
        spent = masked_product(self.a, self._along(self.costs, columns))
        return Choice(columns, dot(self.a, gains), self.xp.sum(spent))

    def nearest(self) -> Choice:
        """The closest candidate for each atom; raises if even that is outside the ball."""
        xp = self.xp
        lengths, columns = self._distances.prepared().best(xp.zeros_like(self.losses), 1)
        if float(xp.min(lengths)) < 0:
            raise InputError("distance has a negative entry. Distances are zero or more.")
        lengths = xp.where(self.a > 0, self._along(self._distances, columns[:, 0]), 0.0)
        least = float(xp.max(lengths))
        if 0 < least < math.inf and self._p < math.inf:
            least *= total(self.a * (lengths / least) ** self._p) ** (1 / self._p)
        if least > self._radius * self.margin:
            raise InfeasibleError(
                f"No measure on the candidates is within {self._radius:.6g}: the closest is at {least:.6g}. "
                "Raise the radius, or add the measure's own points to the candidates."
            )
        return self.choice(columns[:, 0])

    def worst(self) -> Choice:
        """For each atom, the closest of its allowed candidates with the largest loss."""
        xp, found = self.xp, []
        for rows in self.costs.strips():
            costs = self.costs.block(rows, ALL)
            losses = xp.where(self.allows(costs), self.losses, -math.inf)
            largest = losses == xp.max(losses, axis=1, keepdims=True)
            found.append(xp.argmin(xp.where(largest, costs, math.inf), axis=1))
        return self.choice(xp.concat(found))

    def allows(self, costs: Array) -> Array:
        """Which of these moves some mass may make."""
        return costs <= self._radius * self.margin if self._p == math.inf else self.xp.isfinite(costs)

    @cached_property
    def _for_passes(self) -> Geometry:
        """Powers are slow, so they are stored if they fit."""
        costs = self.costs
        if not isinstance(costs, _Powered) or 8 * math.prod(costs.shape) > self._distances.memory_budget:
            return costs
        return stored_costs(self.xp.concat([costs.block(rows, ALL) for rows in costs.strips()]))

    def responses(self, price: Array | float) -> Choice:
        """For each atom, the candidate that maximises loss − price · cost, at a positive price."""
        return self.choice(
            self._for_passes.best((self.losses - self.xp.max(self.losses)) / price, 1)[1][:, 0]
        )

    def dual(self, price: float) -> tuple[Array, float]:
        """The most that each atom can get at this price, and the upper bound that follows."""
        if not price:
            f = take(self.losses, self.worst().columns)
            return f, total(self.a * f)
        columns = self.responses(price).columns
        f = take(self.losses, columns) - price * self._along(self.costs, columns)
        return f, total(masked_product(self.a, f)) + price * self.budget

    def _along(self, geometry: Geometry, columns: Array) -> Array:
        return geometry.entries(arange(columns.shape[0], columns), columns)


class _Powered(Geometry):
    """(distance / unit)ᵖ, kept where a price times it, or over it, is still a number.

    No move becomes free, and one is forbidden if next to none of the mass could afford it.
    """

    def __init__(self, distances: Geometry, unit: float, p: float) -> None:
        self._distances, self._unit, self._p = distances, unit, p

    @property
    def shape(self) -> tuple[int, int]:
        return self._distances.shape

    @property
    def like(self) -> Array:
        return self._distances.like

    @property
    def _numbers_per_entry(self) -> int:
        return self._distances._numbers_per_entry

    def block(self, rows: slice, columns: slice) -> Array:
        return self._raised(self._distances.block(rows, columns))

    def entries(self, rows: Array, columns: Array) -> Array:
        return self._raised(self._distances.entries(rows, columns))

    @quietly
    def _raised(self, distances: Array) -> Array:
        xp, costs = namespace(distances), power(distances / self._unit, self._p)
        limit = math.sqrt(xp.finfo(costs.dtype).max)
        return xp.where(costs > limit, math.inf, xp.where(distances > 0, clip(costs, least=1 / limit), 0.0))
