"""Bertsekas's auction, with every step on the arrays' own device."""

from __future__ import annotations

import math

import numpy as np

from otframe.backends import Array, Place, adapter_of, namespace, to_host
from otframe.backends.arrays import arange, full, precision, take
from otframe.geometry.base import ALL, Geometry
from otframe.plans import SparsePlan
from otframe.problems.balanced import Balanced
from otframe.problems.base import Result
from otframe.solvers.assignment.matching import no_assignment, permutation_plan, unless_assignment
from otframe.solvers.base import Solver
from otframe.solvers.loop import Run, Step
from otframe.solvers.registry import register

_FACTOR = 6.0


@register
class Auction(Solver[Balanced]):
    """Unassigned sources bid for targets all at once, in phases whose least bid falls (ε-scaling).

    It stops when the duality gap is within `tol` of the mean cost paid, so it runs only when named. The
    certificate gives that gap. An iteration is one round of bids.
    """

    name = "auction"
    host_work = "the first step size and the check of forbidden pairs"
    problem_type = Balanced
    automatic = False
    takes_numpy_views = True

    def declines(self, problem: Balanced) -> str | None:
        return unless_assignment(problem)

    def estimate(self, problem: Balanced) -> float:
        n = len(problem.source)
        return 2e-3 * n + 5e-7 * n * n

    def solve(self, problem: Balanced, run: Run) -> Result:
        geometry, place = problem.geometry.prepared(), Place.of(problem.like)
        if geometry.forbids:
            _require_assignment(geometry)
        market = _Market(geometry, run)
        run.iterate(market.step)
        xp, g = market.xp, place.receive(-market.prices)
        potentials = geometry.best(g, 1)[0][:, 0], g
        if market.complete is not None:
            return Result(permutation_plan(problem, market.complete), potentials)
        (columns,) = xp.nonzero(market.owners >= 0)
        masses = take(problem.marginals[1], columns)
        return Result(SparsePlan(take(market.owners, columns), columns, masses, geometry.shape), potentials)


class _Market:
    """Prices are wide, and `owners` is −1 at a target that nobody holds."""

    def __init__(self, geometry: Geometry, run: Run) -> None:
        self.geometry, self.run, self.xp = geometry, run, namespace(geometry.like)
        like, self.n = geometry.like, geometry.shape[0]
        self.wide, self.everyone = Place.of(like).widened(), arange(self.n, like)
        self.prices = self.wide.receive(full(self.n, 0.0, like))
        self.most_bidders = max(1, adapter_of(like).tile_size(like.device) // self.n)
        self.unit = _typical_margin(geometry)
        self.least_bid = self.first_bid = self.unit * math.sqrt(self.n)
        self.complete: Array | None = None
        self.gap, self.next_raise = 1.0, 20 + self.n // 4
        self._open()

    def _open(self) -> None:
        self.owners, self.waiting = self.xp.full_like(self.everyone, -1), self.everyone

    def step(self) -> Step:
        xp, rounds, count = self.xp, self.run.stride, min(self.most_bidders, self.waiting.shape[0])
        if rounds > 1:  # a step that ends a phase reads the device twice
            rounds = min(2 * rounds, self.run.remaining)
        bidders = self.waiting[:count]
        for _ in range(rounds):
            bidders = self._bid(bidders)
        waiting = xp.concat([self.waiting[count:], bidders]) if count < self.waiting.shape[0] else bidders
        self.waiting = waiting[waiting >= 0]
        if self.waiting.shape[0] == 0:
            return Step(*self._close(rounds))
        if self.complete is None and self.run.iterations >= self.next_raise:
            # A long first phase is a price war: the costs are spread wider than the first bid supposed.
            self.least_bid = self.first_bid = self.least_bid * _FACTOR
            self.next_raise += 20 + self.n // 4 + self.n // self.most_bidders
        return Step(self.gap, rounds, done=False)

    def _bid(self, bidders: Array) -> Array:
        """One round. A winner's seat passes to whoever it displaced, or to nobody (−1), so shapes stay fixed."""
        xp, active = self.xp, bidders >= 0
        rows = self.geometry.subset(xp.where(active, bidders, 0), self.everyone).block(ALL, ALL)
        totals = self.wide.receive(rows) + self.prices
        choice = xp.argmin(totals, axis=1)
        chosen = choice[:, None] == self.everyone
        margin = xp.min(xp.where(chosen, math.inf, totals), axis=1) - xp.min(totals, axis=1)
        # Capped, since a forbidden or huge second choice would wipe out the price's digits.
        bids = xp.where(margin < self.first_bid * _FACTOR, margin, self.first_bid * _FACTOR) + self.least_bid
        offers = xp.where(chosen, xp.where(active, bids, 0.0)[:, None], 0.0)
        raises, winners = xp.max(offers, axis=0), xp.argmax(offers, axis=0)
        won = active & (take(winners, choice) == arange(bidders.shape[0], bidders))
        displaced = take(self.owners, choice)
        self.prices = self.prices + raises
        self.owners = xp.where(raises > 0, take(bidders, winners), self.owners)
        return xp.where(won, displaced, bidders)

    def _close(self, rounds: int) -> tuple[float, int, bool]:
        """End a phase: measure the gap, and either stop or lower the least bid."""
        xp = self.xp
        self.complete, self.prices = xp.argsort(self.owners), self.prices - xp.min(self.prices)
        paid = self.wide.receive(self.geometry.entries(self.everyone, self.complete))
        strips = (self.wide.receive(self.geometry.block(rows, ALL)) for rows in self.geometry.strips())
        best = xp.concat([xp.min(costs + self.prices, axis=1) for costs in strips])
        totals = paid + take(self.prices, self.complete)
        gap, scale, size = to_host(
            xp.stack([xp.mean(totals - best), xp.mean(abs(paid)), xp.max(abs(totals))])
        )
        self.gap = float(gap / (scale or self.unit))
        if self.gap <= self.run.tol:
            return self.gap, rounds, True
        self.least_bid = min(self.least_bid, float(gap) * _FACTOR) / _FACTOR
        if self.least_bid < 4 * precision(self.prices) * size:  # such a bid would not move a price
            self.run.stall()
        self._open()
        return self.gap, rounds, False


def _typical_margin(geometry: Geometry) -> float:
    """How much worse than its best choice a source's next ones are. A low quantile, to ignore huge costs."""
    values = to_host(geometry.best(full(geometry.shape[1], 0.0, geometry.like), min(4, geometry.shape[1]))[0])
    margins = np.diff(values.astype(np.float64), axis=1)
    margins = margins[np.isfinite(margins) & (margins > 0)]
    cheapest = float(np.abs(values[:, 0]).mean())
    if not margins.size:
        return cheapest or 1.0
    # Too low a guess is soon raised, but prices that dwarf the costs paid never get their digits back.
    return float(min(np.quantile(margins, 0.25, method="lower"), 1e6 * min(margins.min(), cheapest or 1.0)))


def _require_assignment(geometry: Geometry) -> None:
    """Without one, the bidding would never end."""
    from scipy.sparse import csr_array, vstack
    from scipy.sparse.csgraph import maximum_bipartite_matching

    allowed = vstack(
        [csr_array(np.isfinite(to_host(geometry.block(rows, ALL)))) for rows in geometry.strips()]
    )
    if (maximum_bipartite_matching(allowed.tocsr()) < 0).any():
        raise no_assignment()
