"""Exact unbalanced transport, by ever finer piecewise-linear penalties on the network simplex."""

from __future__ import annotations

import math
from contextlib import suppress

import numpy as np

from otframe.backends import Array, HostArray, from_host, namespace, to_host
from otframe.backends.arrays import total
from otframe.errors import InfeasibleError, InputError
from otframe.geometry import Geometry
from otframe.geometry.moments import cost_spread
from otframe.plans import SparsePlan
from otframe.problems.base import Result
from otframe.problems.relaxed import LEAST_SHARE, transform
from otframe.problems.sides import Penalised
from otframe.problems.unbalanced import Unbalanced
from otframe.solvers.base import Solver
from otframe.solvers.entropic.sinkhorn import warm_potentials
from otframe.solvers.exact.candidates import distinct, pairs_by_columns, pairs_by_rows
from otframe.solvers.exact.host_costs import host_costs
from otframe.solvers.loop import Run, Step
from otframe.solvers.registry import register
from otframe.solvers.unbalanced.reach import within_reach
from otframe.solvers.unbalanced.staircase import Staircase, Stairs, wanted
from otframe.solvers.unbalanced.translation import best_shift

_BLUR = 0.02  # the ε of the entropic first guess, relative to the costs' spread or the penalty
_CANDIDATES = 6  # for each atom, in each search
_SHRINK, _GROW = 5.0, 3.0
_MARGIN = 1e-2  # the last rounds are cheap, so they go this far below tol
_LIGHT = 1e-12  # a share of the mass too small for the network's whole units
_MOST_ROUNDS = 200


@register
class UnbalancedSimplex(Solver[Unbalanced]):
    """Solves piecewise-linear penalties exactly, and refines them around the answer until they fit.

    The plan is a forest, and the potentials are feasible on all pairs. An iteration is a pivot.
    """

    name = "unbalanced_simplex"
    problem_type = Unbalanced
    warm_starts = True
    host_work = "the pivots"
    takes_numpy_views = True

    def declines(self, problem: Unbalanced) -> str | None:
        return "it solves only the exact problem, epsilon=0" if problem.epsilon else None

    def estimate(self, problem: Unbalanced) -> float:
        n, m = problem.geometry.shape
        return 2e-2 + 2e-6 * (n + m) ** 1.5 + 5e-8 * n * m

    def solve(self, problem: Unbalanced, run: Run) -> Result:
        geometry, sides = problem.geometry._widened().prepared(), problem._sides()
        first, second = within_reach(geometry, *sides, 0.0)
        _require_bounded(geometry, first, second)
        weight = min(first.dual.weight, second.dual.weight)
        spacing = _BLUR * max(min(cost_spread(geometry, weight), weight), 1e-6 * weight)
        start = warm_potentials(run, geometry.shape)
        if start is None:
            with suppress(InfeasibleError):  # only without ε can an empty atom be a partner
                blurred = problem._replace(epsilon=spacing)
                start = run.solve(blurred, required=False, tol=1e-2, max_iter=200).potentials
        g = np.zeros(geometry.shape[1]) if start is None else np.asarray(to_host(start[1]), np.float64)
        refinement = _Refinement(geometry, first, second, np.where(np.isfinite(g), g, 0.0), spacing, run)
        run.iterate(refinement.step)
        return Result(refinement.plan, refinement.potentials(sides[0]), sides=sides)


def _require_bounded(geometry: Geometry, first: Penalised, second: Penalised) -> None:
    if (limit := first.floor + second.floor) > -math.inf:
        least = float(to_host(geometry.best(0 * second.weights, 1)[0]).min())
        if least < limit:
            raise InputError(
                f"The problem has no minimum: a cost of {least:.6g} pays for creating mass at both ends, which "
                f"the penalties price at {-limit:.6g}. Raise their weights, or set epsilon > 0."
            )


class _Refinement:
    """Each round solves a `Staircase` around the present potentials, adding pairs until none is violated."""

    _f: HostArray
    _g: HostArray
    _spilled = False

    def __init__(
        self, geometry: Geometry, first: Penalised, second: Penalised, g: HostArray, spacing: float, run: Run
    ) -> None:
        self._geometry, self._costs, self._sides = geometry, host_costs(geometry), (first, second)
        self._weights = to_host(first.weights), to_host(second.weights)
        self._spacing, self._run, self._rounds, self._residual = spacing, run, 0, 1.0
        self._least_mass = LEAST_SHARE * min(map(np.sum, self._weights))
        self._flows = np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0)
        self._tighten(g)
        for _ in range(3):
            shift = float(best_shift(first, second, self._send(self._f), self._send(self._g), spacing))
            self._f, self._g = self._f + shift, self._g - shift
        self._tighten(self._g)
        self._begin()

    def _send(self, array: HostArray) -> Array:
        return from_host(array, self._geometry.like)

    @property
    def plan(self) -> SparsePlan:
        rows, columns, masses = map(self._send, self._flows)
        return SparsePlan(rows, columns, masses, self._costs.shape)

    def potentials(self, first: Penalised) -> tuple[Array, Array]:
        """Feasible at the empty atoms too. `first` has the source's own weights, out of reach or not."""
        g = self._send(self._g)
        h = transform(self._geometry.T, first, self._send(self._f), 0.0)
        g = namespace(g).minimum(g, self._sides[1].respond(h, 0.0))
        return first.respond(self._geometry.best(g, 1)[0][:, 0], 0.0), g

    def _in_play(self, k: int, potential: HostArray) -> HostArray:
        return np.where(self._weights[k] > 0, potential, self._sides[k].floor)

    def _tighten(self, g: HostArray) -> None:
        """Take the best feasible potentials near `g`, and the pairs that they favour."""
        (first, second), m = self._sides, self._costs.shape[1]
        g = np.clip(g, second.floor, second.far)
        by_rows, values = pairs_by_rows(self._costs, self._in_play(1, g), _CANDIDATES)
        self._f = to_host(first.respond(self._send(values[:, 0]), 0.0))
        by_columns, values = pairs_by_columns(self._costs, self._in_play(0, self._f), _CANDIDATES)
        self._g = to_host(second.respond(self._send(values[:, 0]), 0.0))
        self._pairs = distinct(by_rows, by_columns, self._flows[0] * m + self._flows[1])

    def _begin(self) -> None:
        self._centre = f, g = self._in_play(0, self._f), self._in_play(1, self._g)
        pairs = list(zip(self._sides, (np.where(p > -np.inf, p, 0.0) for p in (f, g)), strict=True))
        masses = [wanted(side, p + self._spacing).sum() for side, p in pairs]
        most = 4 * min(max(*masses, self._flows[2].sum(), self._least_mass), 1e300)
        stairs = (Stairs.around(side, p, self._spacing, most) for side, p in pairs)
        self._staircase = Staircase(next(stairs), next(stairs), self._spacing)
        self._offer(self._pairs[:0])

    def _offer(self, more: HostArray) -> None:
        self._pairs = distinct(self._pairs, more)
        rows, columns = np.divmod(self._pairs, self._costs.shape[1])
        reduced = self._costs.entries(rows, columns) - self._centre[0][rows] - self._centre[1][columns]
        usable = reduced < np.inf
        self._staircase.offer(rows[usable], columns[usable], np.maximum(reduced[usable], 0.0))

    def _violated(self, f: HostArray, g: HostArray) -> HostArray:
        slack = 1e-3 * self._spacing
        found = pairs_by_rows(self._costs, g, _CANDIDATES, f - slack)[0]
        if len(found):
            found = distinct(found, pairs_by_columns(self._costs, f, _CANDIDATES, g - slack)[0])
        return np.setdiff1d(found, self._pairs, assume_unique=True)

    def step(self) -> Step:
        network = self._staircase.network
        pivots = network.run(self._run.remaining)
        if network.settled and network.unplaced:
            network.raise_penalty()
        if not network.settled:
            return Step(self._residual, pivots, done=False)
        f, g = (p + change for p, change in zip(self._centre, self._staircase.changes(), strict=True))
        if len(more := self._violated(f, g)):
            self._offer(more)
            return Step(self._residual, pivots, done=False)
        self._flows = self._staircase.plan()
        self._tighten(np.where(g > -np.inf, g, 0.0))
        self._serve_light()
        return Step(self._measure(), pivots, done=self._advance())

    def _serve_light(self) -> None:
        """Send what an atom wants to its best partner, where that is too little for the network."""
        ends, masses, potentials = list(self._flows[:2]), self._flows[2], (self._f, self._g)
        for k, costs in enumerate((self._costs, self._costs.T)):
            side, f, least = self._sides[k], potentials[k], _LIGHT * masses.sum()
            own, sent = wanted(side, f), np.bincount(ends[k], masses, len(f))
            light = (own > 0) & (own < least) & (f < side.far) & (sent <= 2 * least * side.must_move)
            if not light.any():
                continue
            kept, (atoms,) = ~light[ends[k]], np.nonzero(light)
            partners = costs.subset(atoms, None).best(self._in_play(1 - k, potentials[1 - k]), 1)[1][:, 0]
            ends[k], ends[1 - k] = np.r_[ends[k][kept], atoms], np.r_[ends[1 - k][kept], partners]
            masses = np.r_[masses[kept], own[atoms]]
        self._flows = ends[0], ends[1], masses

    def _measure(self) -> float:
        marginals, potentials = self.plan.marginals, map(self._send, (self._f, self._g))
        missed = sum(
            side.mismatch(f, p, 0.0) for side, f, p in zip(self._sides, potentials, marginals, strict=True)
        )
        self._residual = missed / max(total(marginals[0]), self._least_mass, 5e-324)
        return self._residual

    def _advance(self) -> bool:
        """Finish, or begin the next round."""
        self._rounds += 1
        # The steps are made finer only once they hold the answer, and wider if they miss it twice in a row.
        mass = max(self._flows[2].sum(), self._least_mass)
        spills = self._staircase.overflow() > _MARGIN**2 * self._run.tol * mass
        factor, self._spilled = (_GROW if self._spilled else 1.0) if spills else 1 / _SHRINK, spills
        finest = 1e-14 * min(side.dual.weight for side in self._sides)
        exhausted = self._rounds >= _MOST_ROUNDS or self._spacing * factor < finest
        if self._residual <= self._run.tol * (1 if exhausted else _MARGIN):
            return True
        if exhausted:
            self._run.stall()
        self._spacing *= factor
        self._begin()
        return False
