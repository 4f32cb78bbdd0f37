"""Column generation: pivot on a few candidate pairs, and search all the others for better ones."""

from __future__ import annotations

import numpy as np

from otframe.solvers.exact.host_costs import Array, HostCosts
from otframe.solvers.exact.units import Units

#: Up to this many pairs, all are candidates.
FEW_PAIRS = 5_000
_FIRST = 8  # candidates for each atom, at first
_LATER = 6  # and in each search
_KEPT = 10  # candidates for each atom, past which the worst are dropped
_PENALTY = 2.0  # the first penalty, in typical gaps between an atom's best and last candidate
_FEW_IMPROVED = 0.02
_PATIENCE = 2


class ColumnGeneration:
    """One transport problem with positive supplies and demands. Rows are nodes 0…n−1; columns follow.

    `f` is a guess of the row potentials. A `rough` solve stops once few rows can improve.
    """

    def __init__(self, costs: HostCosts, units: Units, f: Array | None = None, *, rough: bool = False) -> None:
        from otframe.kernels.simplex import FlowNetwork

        self.costs, self.units, self._rough = costs, units, rough
        self.done = False
        #: If the problem proves infeasible: a mask of nodes that hold more supply than they can send.
        self.blocked: Array | None = None
        n, m = costs.shape
        supplies = np.concatenate([units.supply, -units.demand])
        self._complete = n * m <= FEW_PAIRS
        self._unplaced_before = 0
        if self._complete:
            self._take(np.arange(n * m))
            self.network = FlowNetwork(supplies)
        else:
            self.network = FlowNetwork(supplies, *self._seed(np.zeros(n) if f is None else f))
        self._offer()

    def potentials(self) -> tuple[Array, Array]:
        potentials, n = self.network.potentials, self.costs.shape[0]
        return potentials[:n] + self._offset, -potentials[n:]

    def flows(self) -> tuple[Array, Array, Array]:
        """The rows, columns and units of the pairs in the basis. Some may be empty."""
        rows, heads, flows = self.network.basis()
        return rows, heads - self.costs.shape[0], flows

    def step(self, budget: int | None) -> int:
        """Pivot briefly, at most `budget` times, and decide what comes next. Returns the pivots made."""
        network = self.network
        pivots = network.run(budget)
        if not network.settled:
            return pivots
        if not network.unplaced:
            if not network.restore_precision(self.units.dust):
                self.done = self._search() <= (_FEW_IMPROVED if self._rough else 0)
        elif network.stranded:
            self._escape()
        else:
            # A search costs more than pivots do, so wait until raising the penalty stops placing supply.
            if 0 < self._unplaced_before < _PATIENCE * network.unplaced:
                self._search()
            self._unplaced_before = network.unplaced
            network.raise_penalty()
        return pivots

    def recost(self, costs: HostCosts) -> bool:
        """Go on from the present basis with other costs. False if they forbid one of its pairs."""
        rows, columns, _ = self.flows()
        basis_costs = costs.entries(rows, columns)
        if not np.isfinite(basis_costs).all():
            return False
        self.costs, self.done, self.blocked = costs, False, None
        self._take(np.arange(costs.shape[0] * costs.shape[1]) if self._complete else self._pairs)
        self.network.recost_basis(self._reduce(basis_costs))
        self._offer()
        return True

    def _seed(self, f: Array) -> tuple[Array, float | None]:
        """Take the pairs that `f` favours. Returns a guess of all potentials, and a penalty to match."""
        n, m = self.costs.shape
        column_values, rows = self.costs.T.best(f, min(_FIRST, n))
        g = _finite(column_values[:, 0])
        row_values, columns = self.costs.best(g, min(_FIRST, m))
        f = _finite(row_values[:, 0])
        self._take(_distinct(self._row_pairs(row_values, columns), self._column_pairs(column_values, rows)))
        gaps = row_values[:, -1] - f if n >= m else column_values[:, -1] - g
        gaps = gaps[(gaps > 0) & (gaps < np.inf)]
        guess = _clip(np.concatenate([f - self._offset, -g]))
        return guess - _middle(guess), _PENALTY * float(_clip(_middle(gaps))) if len(gaps) else None

    def _search(self) -> float:
        """Add the pairs that would improve the flow. Returns the share of the longer side that has one."""
        if self._complete:
            return 0.0
        (n, m), (f, g), tolerance = self.costs.shape, self.potentials(), self.network.tolerance

        def by_rows() -> Array:
            return self._row_pairs(*self.costs.best(g, min(_LATER, m), f - tolerance / 2), f - tolerance / 2)

        def by_columns() -> Array:
            return self._column_pairs(*self.costs.T.best(f, min(_LATER, n), g - tolerance / 2), g - tolerance / 2)

        pairs = by_rows() if n >= m else by_columns()
        # The search rounds differently from the simplex, whose own arithmetic must have the last word.
        rows, columns = np.divmod(pairs, m)
        improving = self._reduced(rows, columns, self._reduce(self.costs.entries(rows, columns))) < -tolerance
        share = len(_distinct((rows if n >= m else columns)[improving])) / max(n, m)
        if share > _FEW_IMPROVED:
            self._add(pairs, by_columns() if n >= m else by_rows())
        elif share:
            self._add(pairs)
        return share

    def _escape(self) -> None:
        """The candidates cannot place all the supply: find pairs that lead out, or prove there are none."""
        n, m = self.costs.shape
        inside = self.network.stranded_nodes()
        if not self._complete:
            self._search()
            values, columns = self.costs.best(np.where(inside[n:], -np.inf, 0.0), min(_LATER, m))
            pairs = self._row_pairs(values, columns, np.where(inside[:n], np.inf, -np.inf))
            if len(pairs):
                self._add(pairs)
                return
        if self.network.unplaced <= self.units.dust:
            self.network.write_off()
        else:
            self.blocked, self.done = inside, True

    def _row_pairs(self, values: Array, columns: Array, limits: Array | None = None) -> Array:
        """Pairs are numbered row·m + column."""
        rows, slots = np.nonzero(values < (np.inf if limits is None else limits[:, None]))
        return rows * self.costs.shape[1] + columns[rows, slots]

    def _column_pairs(self, values: Array, rows: Array, limits: Array | None = None) -> Array:
        columns, slots = np.nonzero(values < (np.inf if limits is None else limits[:, None]))
        return rows[columns, slots] * self.costs.shape[1] + columns

    def _take(self, pairs: Array) -> None:
        """Start from these candidates. Their common offset is set aside, so that it takes no digits."""
        self._offset = 0.0
        self._hold(pairs)
        if len(self._pairs):
            self._offset = max(float(self._prices.min()), min(0.0, float(self._prices.max())))
            self._prices -= self._offset

    def _add(self, *pairs: Array) -> None:
        kept, most = self._pairs, _KEPT * sum(self.costs.shape)
        if len(kept) > most:
            reduced = self._reduced(self._rows, self._columns, self._prices)
            kept = kept[reduced <= max(np.partition(reduced, most)[most], self.network.tolerance)]
        self._hold(_distinct(kept, *pairs))
        self._offer()

    def _hold(self, pairs: Array) -> None:
        rows, columns = np.divmod(pairs, self.costs.shape[1])
        costs = self.costs.entries(rows, columns)
        if not (allowed := costs < np.inf).all():
            pairs, rows, columns, costs = pairs[allowed], rows[allowed], columns[allowed], costs[allowed]
        self._pairs, self._rows, self._columns, self._prices = pairs, rows, columns, self._reduce(costs)

    def _offer(self) -> None:
        self.network.set_arcs(self._rows, self._columns + self.costs.shape[0], self._prices)

    def _reduce(self, costs: Array) -> Array:
        return _clip(costs) - self._offset

    def _reduced(self, rows: Array, columns: Array, prices: Array) -> Array:
        potentials = self.network.potentials
        return prices - potentials[rows] + potentials[self.costs.shape[0] :][columns]


def _clip(costs: Array) -> Array:
    from otframe.kernels.simplex.network import LARGEST_COST

    return np.minimum(np.maximum(costs, -LARGEST_COST), LARGEST_COST)


def _finite(values: Array) -> Array:
    return np.where(values < np.inf, _clip(values), 0.0)


def _middle(values: Array) -> Array:
    return np.partition(values, len(values) // 2)[len(values) // 2]


def _distinct(*numbers: Array) -> Array:
    """Sorted and without repeats; several times faster than `np.unique`."""
    ordered = np.sort(np.concatenate(numbers))
    return ordered[np.diff(ordered, prepend=-1) > 0]
