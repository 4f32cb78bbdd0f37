"""Ever finer piecewise-linear penalties on the network simplex."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from otframe.backends import Array, HostArray, from_host, to_host
from otframe.geometry import Geometry
from otframe.plans import SparsePlan
from otframe.problems.sides import residual
from otframe.problems.unbalanced import Sides
from otframe.solvers.exact.candidates import distinct, pairs_by_columns, pairs_by_rows
from otframe.solvers.exact.host_costs import host_costs
from otframe.solvers.loop import Run, Step
from otframe.solvers.unbalanced.forest import Forest
from otframe.solvers.unbalanced.staircase import Staircase, Stairs, wanted
from otframe.solvers.unbalanced.translation import Translation

_CANDIDATES, _LEAST_CANDIDATES = 10, 3  # for each atom, in each search; the longer side takes fewer
_SHRINK, _GROW = 6.0, 3.0
_SLACK = 1e-3  # of the spacing: a pair violated by less is not sought
_MARGIN = 1e-2  # how far below tol the rounds go, while they can
_LIGHT = 1e-12  # a share of the mass too small for the network's whole units
_ROUNDING = 2.0**-50
_COLD_RESIDUAL = 1e-3  # of a first round
_MOST_ROUNDS = 200


class Refinement:
    """Each round solves a `Staircase` around the present potentials, adding pairs until none is violated.

    Args:
        geometry: The costs, in float64.
        sides: The penalties.
        g: A guess of the columns' potential.
        spacing: How far off the guess may be.
        scale: The size of the differences in cost that matter.
        run: The loop.
        plan: The plan that came with the guess, if it is sparse.
    """

    def __init__(
        self,
        geometry: Geometry,
        sides: Sides,
        g: HostArray,
        spacing: float,
        scale: float,
        run: Run,
        plan: SparsePlan | None,
    ) -> None:
        costs = host_costs(geometry)
        self._like, self._costs, self._sides = geometry.like, (costs, costs.T), sides
        self._weights = to_host(sides[0].weights), to_host(sides[1].weights)
        self._spacing, self._scale, self._run = spacing, scale, run
        self._widths = [
            max(_CANDIDATES * min(costs.shape) // size, _LEAST_CANDIDATES) for size in costs.shape
        ]
        self._rounds, self._residual, self._spilled = 0, 1.0, False
        self._record = np.inf  # the least residual of a fitted forest that was kept
        none = np.empty(0, np.int64)
        guess = self._tightened(Forest(none, none, np.empty(0), np.zeros(costs.shape[0]), g))
        translation = Translation(*sides)
        for _ in range(3):
            shift = float(translation(self._send(guess.f), self._send(guess.g), spacing))
            guess = guess._replace(f=guess.f + shift, g=guess.g - shift)
        self._found = self._tightened(guess)
        if plan is not None:  # how well an earlier plan suits the guess says how far off that is
            rows, columns, masses = map(to_host, (plan.rows, plan.columns, plan.masses))
            missed, _ = self._judged(self._found._replace(rows=rows, columns=columns, masses=masses))
            self._spacing *= min(1.0, max(missed / _COLD_RESIDUAL, _SHRINK**-8))
        self._begin()

    def step(self, overpays: Callable[[], bool]) -> Step:
        """`overpays` says whether the present result is too dear, whatever its residual."""
        network = self._staircase.network
        pivots = network.run(self._run.remaining)
        if network.stranded:  # no pair of finite reduced cost was offered
            self._run.stall()
            return Step(self._residual, pivots, done=False)
        if network.settled and network.unplaced:
            network.raise_penalty()
        if not network.settled:
            return Step(self._residual, pivots, done=False)
        f, g = (p + change for p, change in zip(self._centre, self._staircase.changes(), strict=True))
        if len(more := self._violated(f, g)):
            self._offer(self._pairs, more)
            return Step(self._residual, pivots, done=False)
        forest = Forest(*self._staircase.plan(), _finite(f), _finite(g))
        self._residual, self._found = self._judged(forest)
        if len(forest.masses):
            missed, fitted = self._judged(forest.fitted(*self._sides))
            if missed < min(self._residual, self._record) / _SHRINK:  # else it may undo the rounds' progress
                self._residual, self._found, self._record = missed, fitted, missed
        return Step(self._residual, pivots, done=self._advance(overpays))

    def result(self, sides: Sides) -> tuple[SparsePlan, tuple[Array, Array]]:
        """The potentials are feasible at the empty atoms too. `sides` have their own weights, in reach or not."""
        f, g = self._found.f, self._found.g
        present = np.where(to_host(sides[0].weights) > 0, f, sides[0].empty_floor)
        g = np.minimum(g, self._response(1, present, g))
        return self._plan(self._found), (self._send(self._response(0, g, f)), self._send(g))

    def _begin(self) -> None:
        """Build a round's network."""
        found, costs = self._found, self._costs[0]
        self._centre = f, g = self._in_play(0, found.f), self._in_play(1, found.g)
        sides = list(zip(self._sides, (_finite(f), _finite(g)), strict=True))
        masses = [wanted(side, p + self._spacing).sum() for side, p in sides]
        most = 4 * min(max(*masses, found.masses.sum(), self._sides[0].least_mass), 1e300)
        first, second = (Stairs.around(side, p, self._spacing, most) for side, p in sides)
        self._staircase = Staircase(first, second, self._spacing)
        best = pairs_by_rows(costs, g, self._widths[0])[0], pairs_by_columns(costs, f, self._widths[1])[0]
        self._offer(*best, found.rows * costs.shape[1] + found.columns)

    def _offer(self, *pairs: HostArray) -> None:
        self._pairs = distinct(*pairs)
        (f, g), (rows, columns) = self._centre, np.divmod(self._pairs, len(self._found.g))
        reduced = _reduced_costs(self._costs[0].entries(rows, columns), f[rows], g[columns])
        usable = reduced < np.inf
        self._staircase.offer(rows[usable], columns[usable], np.maximum(reduced[usable], 0.0))

    def _violated(self, f: HostArray, g: HostArray) -> HostArray:
        costs, slack = self._costs[0], _SLACK * self._spacing
        found = pairs_by_rows(costs, g, self._widths[0], f - slack)[0]
        if len(found):
            found = distinct(found, pairs_by_columns(costs, f, self._widths[1], g - slack)[0])
        return np.setdiff1d(found, self._pairs, assume_unique=True)

    def _advance(self, overpays: Callable[[], bool]) -> bool:
        """Finish, or begin the next round."""
        self._rounds += 1
        # The steps are made finer only once they hold the answer, and wider if they miss it twice in a row.
        mass = max(self._found.masses.sum(), self._sides[0].least_mass)
        spills = self._staircase.overflow() > _MARGIN**2 * self._run.tol * mass
        factor, self._spilled = (_GROW if self._spilled else 1.0) if spills else 1 / _SHRINK, spills
        finest = 1e-14 * min(side.dual.weight for side in self._sides)
        exhausted = self._rounds >= _MOST_ROUNDS or self._spacing * factor < finest
        if self._residual <= self._run.tol * (1 if exhausted else _MARGIN) and (exhausted or not overpays()):
            return True
        if exhausted:
            self._run.stall()
        self._spacing *= factor
        self._begin()
        return False

    def _judged(self, forest: Forest) -> tuple[float, Forest]:
        """The residual and the forest, once it is feasible. Mass on pairs that are no longer tight counts too."""
        forest = self._with_light_atoms(self._tightened(forest))
        potentials = self._send(forest.f), self._send(forest.g)
        missed = residual(self._sides, potentials, self._plan(forest).marginals, 0.0)
        f, g = forest.f[forest.rows], forest.g[forest.columns]
        slack = (
            self._costs[0].entries(forest.rows, forest.columns) - f - g - 4 * _ROUNDING * (abs(f) + abs(g))
        )
        loose = forest.masses @ np.clip(slack / self._scale, 0.0, 1.0)
        return missed + loose / max(forest.masses.sum(), self._sides[0].least_mass, 5e-324), forest

    def _tightened(self, forest: Forest) -> Forest:
        """With the best feasible potentials near its own."""
        g = np.clip(forest.g, self._sides[1].floor, self._sides[1].far)
        f = self._response(0, self._in_play(1, g), forest.f)
        return forest._replace(f=f, g=self._response(1, self._in_play(0, f), g))

    def _response(self, k: int, other: HostArray, own: HostArray) -> HostArray:
        """Side k's best potential. `own` stands where it differs by rounding, since it may have more digits."""
        values, partners = (part[:, 0] for part in self._costs[k].best(other, 1))
        is_right = (values < np.inf) & (abs(values - own) <= _ROUNDING * abs(other[partners]))
        return to_host(self._sides[k].respond(self._send(np.where(is_right, own, values)), 0.0))

    def _with_light_atoms(self, forest: Forest) -> Forest:
        """Send what an atom wants to its best partner, where that is too little for the network."""
        ends, masses, potentials = [forest.rows, forest.columns], forest.masses, (forest.f, forest.g)
        wants, least = list(map(wanted, self._sides, potentials)), _LIGHT * masses.sum()
        for k, (side, f, own) in enumerate(zip(self._sides, potentials, wants, strict=True)):
            sent = np.bincount(ends[k], masses, len(f))
            light = (own > 0) & (own < least) & (f < side.far) & (sent <= 2 * least * side.must_move)
            if not light.any():
                continue
            kept, (atoms,) = ~light[ends[k]], np.nonzero(light)
            partners = self._partners(k, atoms, self._in_play(1 - k, potentials[1 - k]))
            if self._sides[1 - k].empty_floor == -np.inf:  # a lighter partner would pay without limit
                sturdy = self._partners(k, atoms, np.where(wants[1 - k] >= least, potentials[1 - k], -np.inf))
                is_frail = own[atoms] > 4 * wants[1 - k][partners]
                partners = np.where(is_frail, sturdy if side.must_move else -1, partners)
            atoms, partners = atoms[partners >= 0], partners[partners >= 0]
            ends[k], ends[1 - k] = np.r_[ends[k][kept], atoms], np.r_[ends[1 - k][kept], partners]
            masses = np.r_[masses[kept], own[atoms]]
        return Forest(ends[0], ends[1], masses, *potentials)

    def _partners(self, k: int, atoms: HostArray, other: HostArray) -> HostArray:
        """The best partner of each of these atoms of side k, or −1 if it has none."""
        values, partners = self._costs[k].subset(atoms, None).best(other, 1)
        return np.where(values < np.inf, partners, -1)[:, 0]

    def _in_play(self, k: int, potential: HostArray) -> HostArray:
        """An empty atom takes part only if it can create mass, which it does at the floor."""
        return np.where(self._weights[k] > 0, potential, self._sides[k].empty_floor)

    def _plan(self, forest: Forest) -> SparsePlan:
        rows, columns, masses = map(self._send, (forest.rows, forest.columns, forest.masses))
        return SparsePlan(rows, columns, masses, self._costs[0].shape)

    def _send(self, array: HostArray) -> Array:
        return from_host(array, self._like)


def _reduced_costs(costs: HostArray, f: HostArray, g: HostArray) -> HostArray:
    """C − f − g. The larger potential goes first, so that it cancels exactly and the other keeps its digits."""
    return np.where(abs(f) > abs(g), costs - f - g, costs - g - f)


def _finite(potential: HostArray) -> HostArray:
    return np.where(potential > -np.inf, potential, 0.0)
