"""Exact transport between two weight vectors, a step at a time."""

from __future__ import annotations

from typing import Any, TypeVar

import numpy as np

from otframe.backends import HostArray, to_host
from otframe.errors import InfeasibleError, InputError
from otframe.geometry.base import Geometry
from otframe.geometry.cost_matrix import stored_costs
from otframe.geometry.point_cloud import PointCloud
from otframe.solvers.exact.atoms import Nodes, no_coupling
from otframe.solvers.exact.host_costs import HostCosts, PointCosts, host_costs
from otframe.solvers.exact.light import extend, serve_light
from otframe.solvers.exact.multiscale import Multiscale
from otframe.solvers.exact.units import Entries, Units, are_too_coarse, topped_up, weighed, whole_units

T = TypeVar("T")

_LEAST_ORDERED = 10_000  # with fewer atoms, everything fits the cache in any order
_LEAST_GUESSED = 5_000  # with fewer pairs, it is quicker to ignore a guess
_LEAST_MERGED = 1_000  # with fewer atoms, copies do no harm
_MOST_WIDTH = 4  # past it the columns supply: the tree's tie-breaking suits many small supplies


class ExactTransport:
    """min ⟨C, P⟩ over the couplings of `a` and `b`, by the network simplex on the host.

    The weights may be in any array library, and `b` is scaled to the mass of `a`. All results are NumPy
    arrays in float64. `potentials` is a pair (f, g) from a similar problem, to start from.

        transport = ExactTransport(geometry, a, b).solve()
        rows, columns, masses = transport.plan()
        f, g = transport.recost(other_geometry).solve().potentials()
    """

    _rows: Nodes
    _columns: Nodes
    _flipped: bool
    _node_units: Units
    _levels: Multiscale

    def __init__(self, geometry: Geometry, a: Any, b: Any, potentials: tuple[Any, Any] | None = None) -> None:
        self._a, self._b, self.shape = to_host(a), to_host(b), geometry.shape
        self._units = whole_units(self._a, self._b)
        self._start(geometry, potentials)

    @property
    def done(self) -> bool:
        """Whether the plan is proved optimal over all pairs."""
        finest = self._levels.finest
        return finest is not None and finest.done and finest.blocked is None

    @property
    def is_delicate(self) -> bool:
        """Whether the weights and costs span so much that the value needs a check."""
        finest = self._levels.finest
        return finest is not None and are_too_coarse(self._a, self._b, finest.network)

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
        if self._rows.are_shared or self._columns.are_shared:  # the new costs may tell the copies apart
            self._start(geometry, None)
            return self
        self._costs = host_costs(geometry)
        costs, finest = self._held(self._costs), self._levels.finest
        if finest is None or finest.blocked is not None or not finest.recost(costs):
            self._levels = Multiscale(costs, self._node_units)
        return self

    def plan(self) -> Entries:
        """Rows, columns and positive masses. Until `done`, the marginals may fall short of the weights."""
        if (finest := self._levels.finest) is None:
            return np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0)
        tails, heads, flows = finest.flows()
        rows, columns = self._oriented(tails, heads)
        rows, columns, flows = self._rows.deal(rows, columns, flows)
        columns, rows, flows = self._columns.deal(columns, rows, flows)
        entries = weighed(rows, columns, flows, self._units, self._a, self._b)
        if self._units.dust and self.done:
            entries = topped_up(entries, self._units, self._a, self._b)
        if self._holds_all or not self.done:
            return entries
        return tuple(map(np.concatenate, zip(entries, self._beyond_network()[0], strict=True)))

    def potentials(self) -> tuple[HostArray, HostArray]:
        """Finite (f, g). Once `done`, f + g ≤ C on all pairs, with equality on the plan."""
        if (finest := self._levels.finest) is None:
            return np.zeros(self.shape[0]), np.zeros(self.shape[1])
        if self._as_given:
            return self._oriented(*finest.potentials())
        f, g = self._beyond_network()[1:]
        extend(self._costs, f, g)
        extend(self._costs.T, g, f)
        return f, g

    def _beyond_network(self) -> tuple[Entries, HostArray, HostArray]:
        """The plan of the atoms too light for a node, and the potentials: −inf where they are still open."""
        assert self._levels.finest is not None
        f, g = self._oriented(*self._levels.finest.potentials())
        f, g = self._rows.spread(f, -np.inf), self._columns.spread(g, -np.inf)
        if self._holds_all or not self.done:
            return (), f, g
        return serve_light(self._costs, self._a, self._b, f, g, _solve_matrix), f, g

    def _start(self, geometry: Geometry, potentials: tuple[Any, Any] | None) -> None:
        self._costs = costs = host_costs(geometry)
        x = y = row_order = column_order = None
        if sum(self.shape) >= _LEAST_MERGED and isinstance(geometry, PointCloud):
            x, y = to_host(geometry.x), to_host(geometry.y)
        if sum(self.shape) >= _LEAST_ORDERED and isinstance(costs, PointCosts):
            row_order, column_order = costs.local_order, costs.T.local_order
        supply, demand, dust = self._units
        self._rows, self._columns = Nodes(supply, x, row_order), Nodes(demand, y, column_order)
        self._as_given = self._rows.are_the_atoms and self._columns.are_the_atoms
        members = len(self._rows.members) + len(self._columns.members)
        self._holds_all = self._as_given or members == np.count_nonzero(self._a) + np.count_nonzero(self._b)
        self._flipped = len(self._columns.atoms) > _MOST_WIDTH * len(self._rows.atoms)
        self._node_units = Units(*self._oriented(self._rows.units, self._columns.units), dust)
        self._levels = Multiscale(self._held(costs), self._node_units, self._guess(potentials))

    def _oriented(self, first: T, second: T) -> tuple[T, T]:
        """From rows and columns to the network's supplies and demands, or back."""
        return (second, first) if self._flipped else (first, second)

    def _held(self, costs: HostCosts) -> HostCosts:
        held = costs if self._as_given else costs.subset(self._rows.atoms, self._columns.atoms)
        return held.T if self._flipped else held

    def _guess(self, potentials: tuple[Any, Any] | None) -> HostArray | None:
        if potentials is None or len(self._rows.atoms) * len(self._columns.atoms) < _LEAST_GUESSED:
            return None
        potential, side = self._oriented((potentials[0], self._rows), (potentials[1], self._columns))[0]
        f = np.asarray(to_host(potential), np.float64)[side.atoms]
        return f if np.isfinite(f).all() else None

    def _infeasible(self, blocked: HostArray) -> InfeasibleError:
        """Hall's condition fails on both sides of the cut; name the side with fewer atoms."""
        n, a, b = len(self._rows.atoms), self._a, self._b
        if self._flipped:  # no arc enters the blocked nodes, so none leaves the others
            blocked = ~np.roll(blocked, n)
        rows, columns = self._rows.spread(blocked[:n], False), self._columns.spread(~blocked[n:], False)
        if rows.sum() < columns.sum():
            return no_coupling(
                "source", rows.nonzero()[0], a, f"target atoms of mass {b[~columns].sum():.12g} in all"
            )
        return no_coupling(
            "target", columns.nonzero()[0], b, f"source atoms of mass {a[~rows].sum():.12g} in all"
        )


def _solve_matrix(
    matrix: HostArray, a: HostArray, b: HostArray
) -> tuple[Entries, tuple[HostArray, HostArray]]:
    transport = ExactTransport(stored_costs(matrix), a, b).solve()
    return transport.plan(), transport.potentials()
