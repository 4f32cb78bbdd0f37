"""The linear program of a barycenter on a fixed support."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from otframe.backends import HostArray, to_host
from otframe.geometry.base import ALL
from otframe.problems.barycenter import FixedBarycenter
from otframe.solvers.linear_program import Program

if TYPE_CHECKING:
    from scipy.sparse import csc_array

FEW_PAIRS = 5_000
_FIRST_CANDIDATES, _CANDIDATES = 8, 3  # for each atom

#: The rows, columns and masses of a plan.
Entries = tuple[HostArray, HostArray, HostArray]


class Pairs(Program):
    """The first keys are the barycenter's masses; then come each plan's entries, row by row.

    Each plan has a constraint for every atom of the support, then one for every atom of its input.
    """

    def __init__(self, problem: FixedBarycenter) -> None:
        self.shares, self._size = to_host(problem._shares).astype(np.float64), len(problem.support)
        self.costs = [
            share * to_host(geometry.prepared().block(ALL, ALL)).astype(np.float64)
            for share, geometry in zip(self.shares, problem._geometries, strict=True)
        ]
        self.weights = weights = [to_host(b).astype(np.float64) for b in problem._marginals]
        self.demands = np.concatenate(
            [np.r_[np.zeros(self._size), b * (weights[0].sum() / (b.sum() or 1.0))] for b in weights]
        )
        self._mass_rows = 0  # how far below a plan's rows the barycenter's masses enter
        self.firsts = np.cumsum([self._size, *(costs.size for costs in self.costs)])
        self._starts = np.cumsum([0, *(sum(costs.shape) for costs in self.costs[:-1])])

    def split(self, duals: HostArray) -> list[list[HostArray]]:
        return [np.split(part, [self._size]) for part in np.split(duals, self._starts[1:])]

    def start(self, guess: list[HostArray] | None, width: float | None) -> tuple[HostArray, float | None]:
        """Duals near a guess of those on the inputs, which is good to `width`, and how far off they may be."""
        guess = guess or [np.zeros(costs.shape[1]) for costs in self.costs]
        rows = np.stack([(costs - g).min(axis=1) for costs, g in zip(self.costs, guess, strict=True)])
        rows = np.where(np.isfinite(rows), rows, 0.0)
        rows -= self.shares[:, None] * rows.sum(axis=0)
        columns = [(costs - f[:, None]).min(axis=0) for costs, f in zip(self.costs, rows, strict=True)]
        duals = np.concatenate([part for pair in zip(rows, columns, strict=True) for part in pair])
        return np.where(np.isfinite(duals), duals, 0.0), width

    def promising(self, duals: HostArray, first: bool) -> HostArray:
        if self.firsts[-1] <= FEW_PAIRS:
            return np.arange(self.firsts[-1])
        found, count = [np.arange(self._size)], _FIRST_CANDIDATES if first else _CANDIDATES
        for start, costs, (f, g) in zip(self.firsts, self.costs, self.split(duals), strict=False):
            reduced, (n, m) = costs - f[:, None] - g, costs.shape
            columns = np.argpartition(reduced, min(count, m) - 1, axis=1)[:, :count]
            rows = np.argpartition(reduced, min(count, n) - 1, axis=0)[:count]
            found += [
                (start + np.arange(n)[:, None] * m + columns).ravel(),
                (start + rows * m + np.arange(m)).ravel(),
            ]
        return np.concatenate(found)

    def columns(self, keys: HostArray) -> tuple[HostArray, csc_array]:
        from scipy.sparse import csc_array

        owners, prices = np.searchsorted(self.firsts, keys, side="right") - 1, np.zeros(len(keys))
        (masses,), entries = np.nonzero(owners < 0), []
        for s, (start, costs) in enumerate(zip(self._starts, self.costs, strict=True)):
            (own,) = np.nonzero(owners == s)
            i, j = np.divmod(keys[own] - self.firsts[s], costs.shape[1])
            prices[own], ones = costs[i, j], np.ones(len(own))
            entries += [(ones, start + i, own), (ones, start + self._size + j, own)]
            entries.append((-np.ones(len(masses)), self._mass_rows + start + keys[masses], masses))
        values, rows, columns = (np.concatenate(part) for part in zip(*entries, strict=True))
        return prices, csc_array((values, (rows, columns)), shape=(len(self.demands), len(keys)))

    def largest_cost(self) -> float:
        return max(float(np.abs(own).max(initial=0.0, where=np.isfinite(own))) for own in self.costs)

    def spread(self) -> float:
        """A typical excess of a cost over the least in its column."""
        excesses = (own - own.min(axis=0) for own in self.costs)
        return max(float(np.median(np.where(own < 1e30, own, 0.0))) for own in excesses)

    def plans(self, keys: HostArray, masses: HostArray) -> list[Entries]:
        found = []
        for s, costs in enumerate(self.costs):
            own = (keys >= self.firsts[s]) & (keys < self.firsts[s + 1])
            rows, columns = np.divmod(keys[own] - self.firsts[s], costs.shape[1])
            found.append((rows, columns, masses[own]))
        return found

    def barycenter(self, keys: HostArray, masses: HostArray, plans: list[Entries]) -> HostArray:
        return self.shares @ np.stack([np.bincount(i, sent, self._size) for i, _, sent in plans])
