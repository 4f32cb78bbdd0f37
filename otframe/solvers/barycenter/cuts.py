"""The linear program of a penalised barycenter.

A penalty q φ(p / q) is the cheapest way to write (p, q) as a sum of rays (r, 1) that cost φ(r) each. So every ratio r
is a column, and a cutting plane of the dual; the best one for a potential f is U′(f).
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from otframe.backends import Array, HostArray, Place, to_host
from otframe.divergences import Divergence
from otframe.divergences.duals import Dual
from otframe.problems.barycenter import PenalisedBarycenter
from otframe.solvers.barycenter.pairs import Entries, Pairs

if TYPE_CHECKING:
    from scipy.sparse import csc_array

_STEP, _MOST_LOG = 2.0**-32, 20  # of log r; HiGHS ignores coefficients below 1e-9
_ONE = int(_MOST_LOG / _STEP) + 1  # the level of r = 1; the first and the last stand for 0 and ∞
_LEVELS = 2 * _ONE + 1
_FIRST_LOGS = np.array([-np.inf, -2, -0.5, 0, 0.5, 2, np.inf])
_NEARBY = np.array([-0.5, 0.0, 0.5])  # in units of the distance to the nearest cut


class PenalisedPairs(Pairs):
    """A node is an atom on either side of one plan. Its first constraint sums the p, and its second the q.

    After the keys of the pairs come those of the rays: for each node, one for each level of log r.
    """

    def __init__(self, problem: PenalisedBarycenter) -> None:
        super().__init__(problem)
        self._place, self._count = Place.of(problem.like).widened(), len(self.demands)
        self._penalties: list[tuple[Divergence | None, Dual]] = list(
            zip(problem.penalty, problem._duals(), strict=True)
        )
        sizes = [size for costs in self.costs for size in costs.shape]
        self._sides = np.repeat([0, 1] * len(self.costs), sizes)
        self._node_shares = np.repeat(np.repeat(self.shares, 2), sizes)
        self._references = np.concatenate([np.r_[np.zeros(self._size), b] for b in self.weights])
        self.demands, self._mass_rows = np.r_[np.zeros(self._count), self._references], self._count

    @property
    def _least_weight(self) -> float:
        return min(dual.weight for _, dual in self._penalties)

    def _applied(self, function: Callable[..., Array], *values: HostArray) -> HostArray:
        """A user's φ may be written for the problem's library alone."""
        return to_host(function(*map(self._place.receive, values))).astype(np.float64)

    def _by_side(self, name: str, potentials: HostArray) -> HostArray:
        """One of the duals' maps, at each node."""
        found = np.empty(self._count)
        for side, (_, dual) in enumerate(self._penalties):
            own = self._sides == side
            found[own] = self._applied(getattr(dual, name), potentials[own] / self._node_shares[own])
        return found

    def split(self, duals: HostArray) -> list[list[HostArray]]:
        return super().split(duals[: self._count])

    def start(self, guess: list[HostArray] | None, width: float | None) -> tuple[HostArray, float | None]:
        limits = self._node_shares * np.array([dual.weight for _, dual in self._penalties])[self._sides]
        if guess is None:
            potentials = np.clip(super().start(None, None)[0], -limits / 2, limits)
        else:
            rows = [(costs - g).min(axis=1) for costs, g in zip(self.costs, guess, strict=True)]
            potentials = np.concatenate([part for pair in zip(rows, guess, strict=True) for part in pair])
            potentials = np.maximum(potentials, -0.9 * limits)
        gains = self._node_shares * self._by_side("value", potentials)
        width = min(width or self.spread() or math.inf, self._least_weight)
        return np.r_[potentials, np.where(np.isfinite(gains), gains, potentials)], width

    def promising(self, duals: HostArray, first: bool) -> HostArray:
        potentials, nodes = duals[: self._count], np.arange(self._count)[:, None]
        ratios = self._by_side("ratio", potentials)
        excess = duals[self._count :] / self._node_shares - self._by_side("value", potentials)
        # The excess is about half the curvature times the squared distance to the nearest cut.
        reach = np.sqrt(2 * excess * self._by_side("curvature", potentials)) / ratios
        reach = np.minimum(np.nan_to_num(reach, nan=0.0), 1.0) + 0.25 * first
        logs = np.clip(np.log(ratios), -_MOST_LOG, _MOST_LOG)[:, None] + reach[:, None] * _NEARBY
        levels = _ONE + np.rint(np.clip(logs, -_MOST_LOG, _MOST_LOG) / _STEP)
        keys = (nodes * _LEVELS + levels.astype(np.int64))[
            first | ((excess > 0) & self._unsettled(duals))
        ].ravel()
        if first:
            levels = np.clip(_ONE + _FIRST_LOGS / _STEP, 0, _LEVELS - 1).astype(np.int64)
            keys = np.r_[keys, (nodes * _LEVELS + levels).ravel()]
        keys = keys[np.isfinite(self._rays(keys)[0])]
        return np.r_[super().promising(duals, first), self.firsts[-1] + keys]

    def _unsettled(self, duals: HostArray) -> HostArray:
        """False on atoms of the support that the inputs' potentials already show to be of no further use.

        The duals of an empty atom are not unique, and cuts would chase them along the whole of φ.
        """
        parts = [
            ((costs - g).min(axis=1), g) for costs, (_, g) in zip(self.costs, self.split(duals), strict=True)
        ]
        highest = np.minimum(np.concatenate([part for pair in parts for part in pair]), 1e30)
        unsettled = self._sides == 1
        gains = self._by_side("value", highest)[~unsettled].reshape(len(parts), -1)
        unsettled[~unsettled] = np.tile(self.shares @ gains < 0, len(parts))
        return unsettled

    def _rays(self, keys: HostArray) -> tuple[HostArray, HostArray, HostArray, HostArray]:
        """The price, the node, p and q of each ray, scaled so that the larger of p and q is 1."""
        nodes, levels = np.divmod(keys, _LEVELS)
        logs = (levels - _ONE) * _STEP
        p = np.where(levels == 0, 0.0, np.exp(np.minimum(logs, 0)))
        q = np.where(levels == _LEVELS - 1, 0.0, np.exp(-np.maximum(logs, 0)))
        prices = np.where(levels == _ONE, 0.0, np.inf)
        for side, (penalty, _) in enumerate(self._penalties):
            if penalty is not None and (own := self._sides[nodes] == side).any():
                prices[own] = penalty.weight * self._applied(penalty._terms, p[own], q[own])
        empty = (self._sides[nodes] == 1) & (self._references[nodes] == 0) & (q > 0) & (levels != _ONE)
        return np.where(empty, np.inf, self._node_shares[nodes] * prices), nodes, p, q

    def columns(self, keys: HostArray) -> tuple[HostArray, csc_array]:
        from scipy.sparse import csc_array

        (prices, matrix), (own,) = super().columns(keys), np.nonzero(keys >= self.firsts[-1])
        prices[own], nodes, p, q = self._rays(keys[own] - self.firsts[-1])
        places = np.r_[nodes, self._count + nodes], np.r_[own, own]
        return prices, matrix + csc_array((np.r_[-p, q], places), shape=matrix.shape)

    def largest_cost(self) -> float:
        return max(super().largest_cost(), *(own.weight for own, _ in self._penalties if own is not None))

    def plans(self, keys: HostArray, masses: HostArray) -> list[Entries]:
        """Put right what is too small for HiGHS to see, but would cost an infinite penalty."""
        penalty, found = self._penalties[1][0], []
        ends = np.array([0.0, 1.0])
        emptying, creating = (
            [math.inf] * 2 if penalty is None else self._applied(penalty._terms, ends, 1 - ends)
        )
        for (i, j, sent), costs, b in zip(super().plans(keys, masses), self.costs, self.weights, strict=True):
            sent = np.where((b[j] == 0) & (creating == math.inf), 0.0, sent)
            kept, received = sent > 0, np.bincount(j, sent, len(b))
            (missed,) = np.nonzero((received == 0) & (b > 0) & (emptying == math.inf))
            busy = np.bincount(i, sent, self._size) > 0
            rows = np.lexsort(
                np.broadcast_arrays(costs[:, missed], ~busy[:, None], np.isinf(costs[:, missed])), 0
            )[0]
            least = np.minimum(b[missed], math.inf if penalty is None else 1e-12 * b.sum())
            found.append((np.r_[i[kept], rows], np.r_[j[kept], missed], np.r_[sent[kept], least]))
        return found

    def barycenter(self, keys: HostArray, masses: HostArray, plans: list[Entries]) -> HostArray:
        """At each atom, the best of the program's mass, the mean of the row sums, and none."""
        mean, penalty = super().barycenter(keys, masses, plans), self._penalties[0][0]
        if penalty is None:
            return mean
        own = keys < self._size
        options = np.stack([mean, np.bincount(keys[own], masses[own], self._size), 0 * mean])
        sent = np.stack([np.bincount(i, moved, self._size) for i, _, moved in plans], dtype=np.float64)
        terms = self._applied(penalty._terms, *map(np.array, np.broadcast_arrays(sent, options[:, None])))
        return options[np.argmin(self.shares @ terms, axis=0), np.arange(self._size)]
