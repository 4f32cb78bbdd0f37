"""Coarse to fine: each level's potentials tell the next which pairs to try."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from otframe.backends import HostArray
from otframe.solvers.exact.generation import ColumnGeneration
from otframe.solvers.exact.host_costs import HostCosts
from otframe.solvers.exact.units import Units, whole_units

_MOST_SKEW = 3  # a side this many times shorter than the other is left as it is


class _Level(NamedTuple):
    costs: HostCosts
    units: Units
    bridge: HostCosts  # from this level's rows to the columns of the next coarser one


class Multiscale:
    """Solves ever finer versions of a problem. Given a guess `f`, it goes straight to the problem itself."""

    def __init__(self, costs: HostCosts, units: Units, f: HostArray | None = None) -> None:
        self._finer: list[_Level] = []
        while f is None and costs.few_pairs() is None:
            (n, m), bridge, supply, demand = costs.shape, costs, units.supply, units.demand
            if _MOST_SKEW * m > n:
                transposed, demand = costs.T.merge_rows(demand)
                bridge = transposed.T
            self._finer.append(_Level(costs, units, bridge))
            costs, supply = bridge.merge_rows(supply) if _MOST_SKEW * n > m else (bridge, supply)
            costs, units = (
                costs.prepared(),
                _positive(whole_units(supply / supply.sum(), demand / demand.sum())),
            )
        self._current = ColumnGeneration(costs, units, f, rough=bool(self._finer))

    @property
    def finest(self) -> ColumnGeneration | None:
        """The problem itself, once its turn has come."""
        return None if self._finer else self._current

    def step(self, budget: int | None) -> int:
        pivots = self._current.step(budget)
        if self._current.done and self._finer:
            costs, units, bridge = self._finer[-1]
            f = None
            if self._current.blocked is None:  # a sample can be infeasible where the whole is not
                f = bridge.best(self._current.potentials()[1], 1)[0][:, 0]
                f[f == np.inf] = -np.inf  # such rows take no part in the guess
            finer = self._finer[:-1]
            self._current, self._finer = ColumnGeneration(costs, units, f, rough=bool(finer)), finer
        return pivots


def _positive(units: Units) -> Units:
    """Renormalising may round a single unit away."""
    if units.supply.all() and units.demand.all():
        return units
    supply, demand = np.maximum(units.supply, 1), np.maximum(units.demand, 1)
    demand[demand.argmax()] += supply.sum() - demand.sum()
    return Units(supply, demand, units.dust)
