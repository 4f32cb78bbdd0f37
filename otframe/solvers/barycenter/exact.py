"""Exact barycenters on a fixed support."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from otframe.backends import HostArray, from_host, to_host
from otframe.backends.arrays import precision
from otframe.errors import require_fits
from otframe.geometry.base import ALL
from otframe.plans import SparsePlan
from otframe.problems.barycenter import FixedBarycenter
from otframe.problems.base import Result
from otframe.solvers.base import Solver
from otframe.solvers.linear_program import Program, optimise
from otframe.solvers.loop import Run
from otframe.solvers.registry import register

if TYPE_CHECKING:
    from scipy.sparse import csc_array

_FEW_PAIRS = 5_000
_FIRST_CANDIDATES, _CANDIDATES = 8, 3  # for each atom
_GUESS_EPSILON = 0.01  # relative to the spread of the costs


@register
class BarycenterLP(Solver[FixedBarycenter]):
    """A sparse linear program on HiGHS, over candidate pairs that grow until no other would help.

    A rough entropic solve picks the first candidates.
    """

    name = "barycenter_lp"
    problem_type = FixedBarycenter
    host_work = "the linear programs and the search"
    takes_numpy_views = True

    def declines(self, problem: FixedBarycenter) -> str | None:
        return "it solves only the exact problem, epsilon=0" if problem.epsilon else None

    def estimate(self, problem: FixedBarycenter) -> float:
        return 1e-2 + 1e-6 * sum(sum(geometry.shape) for geometry in problem._geometries) ** 2

    def solve(self, problem: FixedBarycenter, run: Run) -> Result:
        like, pairs = problem.like, sum(math.prod(geometry.shape) for geometry in problem._geometries)
        require_fits(
            "The costs of this exact barycenter", 24 * pairs, "Pass epsilon > 0, or a smaller support."
        )
        program = _Pairs(problem)
        guess, width = [np.zeros(costs.shape[1]) for costs in program.costs], None
        if pairs > _FEW_PAIRS and not any(geometry.forbids for geometry in problem._geometries):
            spread = (
                max(float(np.median(own - own.min(axis=0))) for own in program.costs) / program.shares.max()
            )
            if epsilon := _GUESS_EPSILON * spread:
                rough = run.solve(problem._replace(epsilon=epsilon), tol=3e-3, max_iter=500, required=False)
                found = zip(program.shares, problem._among(rough.potentials), strict=True)
                guess = [np.nan_to_num(share * to_host(g).astype(np.float64)) for share, g in found]
                width = 4 * epsilon * program.shares.max()
        keys, masses, duals = optimise(program, program.feasible(guess), precision(like), run, width)
        plans = []
        for s, costs in enumerate(program.costs):
            own = (keys >= program.firsts[s]) & (keys < program.firsts[s + 1])
            entries = *np.divmod(keys[own] - program.firsts[s], costs.shape[1]), masses[own]
            plans.append(SparsePlan(*(from_host(part, like) for part in entries), shape=costs.shape))  # type: ignore[misc]
        weights = sum(problem._shares[s] * plan.marginals[0] for s, plan in enumerate(plans))
        potentials = [g / share for share, (_, g) in zip(program.shares, program.split(duals), strict=True)]
        return Result(plans, tuple(from_host(g, like) for g in potentials), weights=weights)


class _Pairs(Program):
    """The first keys are the barycenter's masses; then come each plan's entries, row by row.

    Each plan has a constraint for every atom of the support, then one for every atom of its input.
    """

    def __init__(self, problem: FixedBarycenter) -> None:
        self.shares, self._size = to_host(problem._shares).astype(np.float64), len(problem.support)
        self.costs = [
            share * to_host(geometry.prepared().block(ALL, ALL)).astype(np.float64)
            for share, geometry in zip(self.shares, problem._geometries, strict=True)
        ]
        weights = [to_host(b).astype(np.float64) for b in problem._marginals]
        self.demands = np.concatenate(
            [np.r_[np.zeros(self._size), b * (weights[0].sum() / b.sum())] for b in weights]
        )
        self.firsts = np.cumsum([self._size, *(costs.size for costs in self.costs)])
        self._starts = np.cumsum([0, *(sum(costs.shape) for costs in self.costs[:-1])])

    def split(self, duals: HostArray) -> list[list[HostArray]]:
        return [np.split(part, [self._size]) for part in np.split(duals, self._starts[1:])]

    def feasible(self, guess: list[HostArray]) -> HostArray:
        """Feasible duals near a guess of those on the inputs."""
        rows = np.stack([(costs - g).min(axis=1) for costs, g in zip(self.costs, guess, strict=True)])
        rows = np.where(np.isfinite(rows), rows, 0.0)
        rows -= self.shares[:, None] * rows.sum(axis=0)
        columns = [(costs - f[:, None]).min(axis=0) for costs, f in zip(self.costs, rows, strict=True)]
        duals = np.concatenate([part for pair in zip(rows, columns, strict=True) for part in pair])
        return np.where(np.isfinite(duals), duals, 0.0)

    def promising(self, duals: HostArray, first: bool) -> HostArray:
        if self.firsts[-1] <= _FEW_PAIRS:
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
            entries.append((-np.ones(len(masses)), start + keys[masses], masses))
        values, rows, columns = (np.concatenate(part) for part in zip(*entries, strict=True))
        return prices, csc_array((values, (rows, columns)), shape=(len(self.demands), len(keys)))

    def largest_cost(self) -> float:
        return max(float(np.abs(own).max(initial=0.0, where=np.isfinite(own))) for own in self.costs)
