"""Unbalanced transport near given potentials, as a minimum-cost flow.

Each atom's marginal falls as its potential rises. Replacing that curve by a few steps makes the penalty
piecewise linear. A step is a node that holds its height, and passes it to its atom or to a common hub.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from otframe.backends import HostArray, from_host, to_host
from otframe.problems.sides import Penalised

#: Where the steps are, around the present potential, in units of the spacing.
_LEVELS = np.array([-8.0, -1.5, -0.5, 0.5, 1.5, 8.0])
_UNITS = 2.0**59


def wanted(side: Penalised, f: HostArray) -> HostArray:
    """The marginals that go with these potentials, whose last axis runs over the atoms."""
    return np.asarray(to_host(side.wanted(from_host(f, side.weights))), np.float64)


class Stairs(NamedTuple):
    """One side's curves.

    Attributes:
        levels: The changes in potential at which the marginals step, `(k, n)`, ascending.
        heights: The marginals between those, `(k − 1, n)`.
        open_ends: Whether the true curve goes on below the first level, and above the last; `(2, n)`.
    """

    levels: HostArray
    heights: HostArray
    open_ends: HostArray

    @staticmethod
    def around(side: Penalised, f: HostArray, spacing: float, most: float) -> Stairs:
        weights = to_host(side.weights)
        if side.is_exact:
            return Stairs(np.empty((0, len(f))), weights[None], np.zeros((2, len(f)), bool))
        steps, lowest, highest = spacing * _LEVELS[:, None], side.floor - f, side.far - f
        levels = np.clip(steps, lowest, np.where(weights > 0, highest, 0.0))
        heights = np.minimum(
            wanted(side, np.clip(f + (levels[1:] + levels[:-1]) / 2, side.floor, side.far)), most
        )
        # Levels that a bound has merged make one step, whichever marginal the bound itself is given.
        heights = np.where(levels[:-1] >= highest, 0.0, heights)
        heights = np.maximum.accumulate(np.where(levels[1:] <= lowest, 0.0, heights)[::-1])[::-1]
        return Stairs(levels, heights, np.stack([steps[0] > lowest, steps[-1] < highest]))


class Staircase:
    """The network. Its nodes are the rows, the columns, the hub and the steps; its costs are reduced ones."""

    def __init__(self, first: Stairs, second: Stairs, spacing: float) -> None:
        from otframe.kernels.simplex import FlowNetwork

        self._sizes = n, m = first.heights.shape[1], second.heights.shape[1]
        self._hub, self._stairs = n + m, (first, second)
        self.unit = max(float(first.heights[0].sum() + second.heights[0].sum()) / _UNITS, 5e-324)
        counts = [np.rint(stairs.heights / self.unit).astype(np.int64) for stairs in self._stairs]
        supplies = [counts[0][-1], -counts[1][-1], np.zeros(1, np.int64)]
        guess, arcs = [np.zeros(n + m + 1)], []
        for stairs, count, start, sign in zip(self._stairs, counts, (0, n), (1, -1), strict=True):
            if not len(stairs.levels):
                continue
            steps, owners = np.nonzero(count[:-1] > count[1:])
            sizes, prices = count[steps, owners] - count[steps + 1, owners], -stairs.levels[steps + 1, owners]
            nodes, atoms = sum(map(len, supplies)) + np.arange(len(sizes)), start + np.arange(count.shape[1])
            supplies.append(sign * sizes)
            guess.append(sign * np.minimum(prices, 0.0))
            for tails, heads, costs in (
                (nodes, start + owners, prices),
                (nodes, self._hub, 0.0),
                (self._hub, atoms, -stairs.levels[0]),
                (atoms, self._hub, stairs.levels[-1]),
            ):
                arcs.append(np.broadcast_arrays(*(tails, heads)[::sign], costs))
        supplies[2][0] = -sum(int(part.sum()) for part in supplies)
        self._arcs = [np.concatenate(part) for part in zip(*arcs, strict=True)]
        self.network = FlowNetwork(np.concatenate(supplies), np.concatenate(guess), spacing)

    def offer(self, rows: HostArray, columns: HostArray, reduced: HostArray) -> None:
        """Let these pairs carry mass."""
        pairs = rows, columns + self._sizes[0], reduced
        self.network.set_arcs(*(np.concatenate(parts) for parts in zip(pairs, self._arcs, strict=True)))

    def changes(self) -> tuple[HostArray, HostArray]:
        """What to add to f and to g."""
        potentials, n = self.network.potentials[: self._hub + 1], self._sizes[0]
        return potentials[:n] - potentials[-1], potentials[-1] - potentials[n:-1]

    def plan(self) -> tuple[HostArray, HostArray, HostArray]:
        tails, heads, flows = self.network.basis()
        moved = (tails < self._hub) & (heads < self._hub) & (flows > 0)
        return tails[moved], heads[moved] - self._sizes[0], flows[moved] * self.unit

    def overflow(self) -> float:
        """The mass that runs off the ends of the stairs."""
        tails, heads, flows = self.network.basis()
        atoms = np.minimum(tails, heads)
        (outer,) = np.nonzero((np.maximum(tails, heads) == self._hub) & (atoms < self._hub))
        atoms, returns = atoms[outer], (heads[outer] == self._hub) == (atoms[outer] < self._sizes[0])
        open_ends = np.concatenate([stairs.open_ends for stairs in self._stairs], axis=1)
        return self.unit * float(flows[outer][open_ends[returns.astype(int), atoms]].sum(dtype=np.float64))
