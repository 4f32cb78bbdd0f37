"""Exact transport between two weight vectors, a step at a time."""

from __future__ import annotations

from typing import Any

import numpy as np

from otframe.backends import to_host
from otframe.errors import InfeasibleError, InputError
from otframe.geometry.base import Geometry
from otframe.solvers.exact.host_costs import FEW_PAIRS, Array, HostCosts, PointCosts, host_costs
from otframe.solvers.exact.multiscale import Multiscale
from otframe.solvers.exact.units import Units, whole_units

_ROUNDING = 2.0**-50
_LEAST_ORDERED = 10_000  # with fewer atoms, everything fits the cache in any order
_NAMED = 6


class ExactTransport:
    """min ⟨C, P⟩ over the couplings of `a` and `b`, by the network simplex on the host.

    The weights may be in any array library, and `b` is scaled to the mass of `a`. All results are NumPy
    arrays in float64. `potentials` is a pair (f, g) from a similar problem, to start from.

        transport = ExactTransport(geometry, a, b).solve()
        rows, columns, masses = transport.plan()
        f, g = transport.recost(other_geometry).solve().potentials()
    """

    def __init__(self, geometry: Geometry, a: Any, b: Any, potentials: tuple[Any, Any] | None = None) -> None:
        self._a, self._b = to_host(a), to_host(b)
        self._costs = costs = host_costs(geometry)
        self.shape = costs.shape
        units = whole_units(self._a, self._b)
        # The network holds only the atoms that have a unit to move.
        rows, columns = units.supply.nonzero()[0], units.demand.nonzero()[0]
        self._holds_all = self._as_given = (len(rows), len(columns)) == self.shape
        if sum(self.shape) >= _LEAST_ORDERED and isinstance(costs, PointCosts):
            rows, columns, self._as_given = costs.local_order(), costs.T.local_order(), False
            rows, columns = rows[units.supply[rows] > 0], columns[units.demand[columns] > 0]
        if not self._as_given:
            units = Units(units.supply[rows], units.demand[columns], units.dust)
        self._rows, self._columns, self._units = rows, columns, units
        self._levels = Multiscale(self._held(costs), units, self._guess(potentials))

    @property
    def done(self) -> bool:
        """Whether the plan is proved optimal over all pairs."""
        finest = self._levels.finest
        return finest is not None and finest.done and finest.blocked is None

    @property
    def unplaced(self) -> float:
        """The share of the mass that the plan does not move yet."""
        finest = self._levels.finest
        if finest is None:
            return 1.0
        return finest.network.unplaced and finest.network.unplaced / int(self._units.supply.sum())

    def step(self, budget: int | None = None) -> int:
        """Work briefly, for at most `budget` pivots, and return how many were made. That may be none.

        Raises:
            InfeasibleError: The forbidden pairs leave no coupling.
        """
        pivots = self._levels.step(budget)
        if (finest := self._levels.finest) is not None and finest.blocked is not None:
            raise self._infeasible(finest.blocked)
        return pivots

    def solve(self) -> ExactTransport:
        while not self.done:
            self.step()
        return self

    def recost(self, geometry: Geometry) -> ExactTransport:
        """Change the costs and keep the basis, which is quickest when they change little.

        After a large change, a new `ExactTransport` with these potentials, or with none, can be quicker.
        """
        if geometry.shape != self.shape:
            raise InputError(f"recost needs costs of the same shape, {self.shape}, not {geometry.shape}.")
        self._costs = host_costs(geometry)
        costs, finest = self._held(self._costs), self._levels.finest
        if finest is None or finest.blocked is not None or not finest.recost(costs):
            self._levels = Multiscale(costs, self._units)
        return self

    def plan(self) -> tuple[Array, Array, Array]:
        """Rows, columns and positive masses. Until `done`, the marginals may fall short of the weights."""
        if (finest := self._levels.finest) is None:
            return np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0)
        rows, columns, flows = finest.flows()
        noise: Any = 0
        if self._units.dust:  # what is left where sums of weights nearly tie is no part of the plan
            noise = np.minimum(self._units.supply[rows], self._units.demand[columns]) >> 30
            noise = np.minimum(noise, int(self._units.supply.sum() * _ROUNDING))
        moved = (flows > noise).nonzero()[0]
        rows, columns = self._rows[rows[moved]], self._columns[columns[moved]]
        heaviest = self._units.supply.argmax()
        masses = flows[moved] / self._units.supply[heaviest] * float(self._a[self._rows[heaviest]])
        if not self.done or self._holds_all:
            return rows, columns, masses
        f, g = self.potentials()
        light_rows, their_columns = _serve_light(self._costs, self._a, self._b, self._rows, g, "source")
        light_columns, their_rows = _serve_light(self._costs.T, self._b, self._a, self._columns, f, "target")
        return (
            np.concatenate([rows, light_rows, their_rows]),
            np.concatenate([columns, their_columns, light_columns]),
            np.concatenate([masses, self._a[light_rows], self._b[light_columns]]),
        )

    def potentials(self) -> tuple[Array, Array]:
        """Finite (f, g). Once `done`, f + g ≤ C on all pairs, with equality on the plan."""
        n, m = self.shape
        if (finest := self._levels.finest) is None:
            return np.zeros(n), np.zeros(m)
        if self._as_given:
            return finest.potentials()
        f, g = np.full(n, -np.inf), np.full(m, -np.inf)
        f[self._rows], g[self._columns] = finest.potentials()
        if len(self._rows) < n:
            _extend(self._costs, f, g)
        if len(self._columns) < m:
            _extend(self._costs.T, g, f)
        return f, g

    def _held(self, costs: HostCosts) -> HostCosts:
        return costs if self._as_given else costs.subset(self._rows, self._columns)

    def _guess(self, potentials: tuple[Any, Any] | None) -> Array | None:
        if potentials is None or len(self._rows) * len(self._columns) <= FEW_PAIRS:
            return None
        f = np.asarray(to_host(potentials[0]), np.float64)[self._rows]
        return f if np.isfinite(f).all() else None

    def _infeasible(self, blocked: Array) -> InfeasibleError:
        """Hall's condition fails on both sides of the cut; name the side with fewer atoms."""
        rows, columns = blocked[: len(self._rows)], blocked[len(self._rows) :]
        if rows.sum() < (~columns).sum():
            side, atoms, others = "source", self._rows[rows], "target"
            mass, room = self._a[atoms].sum(), self._b[self._columns[columns]].sum()
        else:
            side, atoms, others = "target", self._columns[~columns], "source"
            mass, room = self._b[atoms].sum(), self._a[self._rows[~rows]].sum()
        return _no_coupling(side, atoms, mass, f"{others} atoms of mass {room:.12g} in all")


def _extend(costs: HostCosts, f: Array, g: Array) -> None:
    """Fill the entries of `f` that are −inf with the largest values that keep f + g ≤ C."""
    missing = (f == -np.inf).nonzero()[0]
    values = costs.subset(missing, None).best(g, 1)[0][:, 0]
    values[values == np.inf] = 0.0
    f[missing] = values - _ROUNDING * np.abs(values)  # a huge value may have been rounded up by more than g


def _serve_light(
    costs: HostCosts, a: Array, b: Array, held: Array, g: Array, side: str
) -> tuple[Array, Array]:
    """The rows too light for the network, and for each the column that its whole weight goes to."""
    light = np.setdiff1d(a.nonzero()[0], held, assume_unique=True)
    if len(light) == 0:
        return light, light
    values, columns = costs.subset(light, None).best(np.where(b > 0, g, -np.inf), 1)
    if len(lost := light[values[:, 0] == np.inf]):
        raise _no_coupling(side, lost, a[lost].sum(), "atoms of no mass")
    return light, columns[:, 0]


def _no_coupling(side: str, atoms: Array, mass: float, partners: str) -> InfeasibleError:
    named = ", ".join(map(str, np.sort(atoms)[:_NAMED])) + (
        f", … ({len(atoms)} in all)" * (len(atoms) > _NAMED)
    )
    return InfeasibleError(
        f"No coupling avoids the forbidden pairs: the {side} atoms [{named}] have mass {mass:.12g}, but a finite "
        f"cost only to {partners}. Allow more pairs, or relax the marginals with Partial or Unbalanced."
    )
