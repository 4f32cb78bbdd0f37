"""Convex powers of the arc length on a circle."""

from __future__ import annotations

from typing import Any

from otframe.backends import Array, Place, from_host, namespace, to_host
from otframe.backends.arrays import arange, divide, full, precision, take
from otframe.geometry.line import worth_compiling
from otframe.measures.quantiles import inverse_order, sort_atoms
from otframe.problems.balanced import Balanced
from otframe.problems.base import Result
from otframe.solvers.base import Solver
from otframe.solvers.closed_form.line import staircase, staircase_plan, unless_exact
from otframe.solvers.loop import Run
from otframe.solvers.registry import register


@register
class CircleCut(Solver[Balanced]):
    """Finds where to cut the circle, and sweeps the line that is left (Delon, Salomon and Sobolevski).

    The cost is convex and piecewise linear in the shift between the two measures' levels. A bisection on its
    slope runs to rounding error, without reading the host.
    """

    name = "circle_cut"
    problem_type = Balanced
    takes_numpy_views = True

    def declines(self, problem: Balanced) -> str | None:
        return unless_exact(problem, "circle", "points in 1-D and the cost Circle(p) with p ≥ 1")

    def estimate(self, problem: Balanced) -> float:
        return 6e-4 + 3e-7 * sum(problem.geometry.shape)

    def solve(self, problem: Balanced, run: Run) -> Result:
        a, b = problem.source.weights, problem.target.weights
        xp, circle = namespace(a), _Unrolled(problem.geometry, a, b)
        low, width = full((), -2.0, circle.x), 4.0
        while width > 2 * precision(circle.x):
            width /= 2
            low = xp.where(circle.slope(low + width) < 0, low + width, low)
        before, after = circle.crossings(low), circle.crossings(low + width)
        # Between the two shifts a boundary of the target passes one of the source: no mass crosses there.
        cut = xp.argmax(before - after, keepdims=True)
        steps = staircase(
            a, _rolled(circle.source_order, take(after, cut) + 1), b, _rolled(circle.target_order, cut + 1)
        )
        f, g = map(Place.of(a).receive, circle.periodic_potentials(before, after))
        return Result(staircase_plan(steps, a), (f, g))


def _rolled(order: Array, first: Array) -> Array:
    return take(order, (arange(order.shape[0], order) + first) % order.shape[0])


class _Unrolled:
    """Both measures sorted and repeated along the line. Source rank i + kn is atom i, k turns further on."""

    def __init__(self, geometry: Any, a: Array, b: Array) -> None:
        self.xp, wide = namespace(a), Place.of(a).widened()
        self.p, self.period, self.n = geometry.cost.p, geometry.cost.period, a.shape[0]
        x, y = (wide.receive(points[:, 0]) % self.period for points in (geometry.x, geometry.y))
        self.source_order, self.source_levels = sort_atoms(x, a)
        self.target_order, self.target_levels = sort_atoms(y, b)
        self.x, self.y = take(x, self.source_order), take(y, self.target_order)
        self.next_y = self.xp.concat([self.y[1:], self.y[:1] + self.period])
        self._compiled = worth_compiling(geometry)

    def slope(self, shift: Array) -> Array:
        """Of the cost in the shift."""
        if not self._compiled:
            return self.xp.sum(self.rises(self.crossings(shift)))
        from otframe.kernels.line import circle_slope

        x, first, y, second = map(to_host, (self.x, self.source_levels, self.y, self.target_levels))
        return from_host(circle_slope(x, first, y, second, self.p, self.period, float(shift)), shift)

    def crossings(self, shift: Array) -> Array:
        """For each target atom, the rank of the source atom that is being emptied when it fills up."""
        levels = self.target_levels - shift
        turns = self.xp.floor(levels)
        ranks = self.xp.searchsorted(self.source_levels, levels - turns)
        return ranks + self.n * self.xp.astype(turns, ranks.dtype)

    def position(self, ranks: Array) -> Array:
        return take(self.x, ranks % self.n) + self.period * self.xp.astype(ranks // self.n, self.x.dtype)

    def rises(self, crossings: Array) -> Array:
        """The steps of the target's potential."""
        x = self.position(crossings)
        return abs(x - self.next_y) ** self.p - abs(x - self.y) ** self.p

    def potentials(self, crossings: Array) -> tuple[Array, Array, Array]:
        """Feasible potentials on the line, by rank, and what the target's gains with each turn."""
        xp = self.xp
        sums = xp.cumulative_sum(self.rises(crossings), include_initial=True)
        g, gain = sums[:-1], sums[-1]
        turns = (crossings[-1] - arange(self.n, crossings)) // self.n
        ranks = arange(self.n, crossings) + self.n * turns
        partners = xp.searchsorted(crossings, ranks)
        f = abs(self.position(ranks) - take(self.y, partners)) ** self.p - take(g, partners)
        return f + gain * xp.astype(turns, f.dtype), g, gain

    def periodic_potentials(self, before: Array, after: Array) -> tuple[Array, Array]:
        """The blend of those on either side of the best shift that gains nothing in a turn."""
        (f, g, loss), (other_f, other_g, gain) = self.potentials(before), self.potentials(after)
        share = self.xp.clip(divide(loss, loss - gain), 0.0, 1.0)
        f, g = f + share * (other_f - f), g + share * (other_g - g)
        return take(f, inverse_order(self.source_order)), take(g, inverse_order(self.target_order))
