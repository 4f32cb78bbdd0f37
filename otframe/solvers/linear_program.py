"""Linear programs with too many columns to write down, by column generation on HiGHS.

The duals are kept in a box around a centre, by letting each constraint be broken at the price of the box's width.
That makes every restricted program feasible, and keeps forbidden and huge costs away from HiGHS. Once no column
is left to add, an optimum that breaks no constraint is the answer; otherwise the box moves there and widens.
HiGHS sees costs only to a share of the width, so a box that prohibitive costs made too wide starts again, narrower.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from otframe.backends import HostArray
from otframe.errors import InfeasibleError
from otframe.solvers.loop import Run, Step

if TYPE_CHECKING:
    from scipy.sparse import csc_array

_ACCURACY = 1e-9
_GROWTH = 8.0
_HOPELESS = 1e6  # a box this much wider than every cost is held back by the constraints alone
_TOO_WIDE = 1e4  # times the mean cost paid
_MANY_ROWS = 400  # from here the interior-point method beats the simplex


class Program(ABC):
    """min c·x over x ≥ 0 with Ax = demands. Columns are named by integer keys."""

    demands: HostArray

    @abstractmethod
    def promising(self, duals: HostArray, first: bool) -> HostArray:
        """The keys of some columns of low reduced cost, the lowest among them; more of them at `first`."""

    @abstractmethod
    def columns(self, keys: HostArray) -> tuple[HostArray, csc_array]:
        """Their costs, and their part of A."""

    @abstractmethod
    def largest_cost(self) -> float:
        """The largest finite |c|."""


class Optimum(NamedTuple):
    """The keys and masses of the columns in use, the duals, and the size that the value's errors are relative to."""

    keys: HostArray
    masses: HostArray
    duals: HostArray
    size: float


def optimise(
    program: Program, duals: HostArray, rounding: float, run: Run, width: float | None = None
) -> Optimum:
    """Generate columns until `run` ends.

    Args:
        program: What to solve.
        duals: A first guess.
        rounding: The relative error of the demands.
        run: The loop. An iteration is one restricted program.
        width: How far off the guess may be; by default a typical reduced cost.
    """
    generation = _Generation(program, duals, rounding, width)
    run.iterate(lambda: generation.step(run))
    used, duals = generation.masses > 0, generation.duals
    size = float((np.abs(duals) + generation.typical_cost) @ program.demands)
    return Optimum(generation.keys[: len(used)][used], generation.masses[used], duals, size)


class _Generation:
    def __init__(self, program: Program, duals: HostArray, rounding: float, width: float | None) -> None:
        self._program, self._centre, self.duals = program, duals, duals
        self._negligible = max(8 * rounding, _ACCURACY / 10)
        self.keys, self.masses = np.unique(program.promising(duals, True)), np.zeros(0)
        if width is None:
            reduced = np.abs(self._reduced(self.keys, duals))
            reduced = reduced[np.isfinite(reduced) & (reduced > 0)]
            width = 4 * float(np.quantile(reduced, 0.25, method="lower")) if len(reduced) else 1.0
        self._width = self._narrowest = width
        # However narrow the box gets, the rounding of the demands may have to cross the costs that it began with.
        self._least_typical = min(1e5 * rounding, 1.0) * width

    @property
    def typical_cost(self) -> float:
        return max(self._narrowest, self._least_typical)

    def _reduced(self, keys: HostArray, duals: HostArray) -> HostArray:
        costs, matrix = self._program.columns(keys)
        return costs - matrix.T @ duals

    def step(self, run: Run) -> Step:
        broken = self._solve_restricted()
        if broken is None:
            run.stall()
            return Step(1.0, done=False)
        fresh = np.setdiff1d(self._program.promising(self.duals, False), self.keys)
        reduced = self._reduced(fresh, self.duals)
        noise = _ACCURACY * self._width + 1e-15 * np.abs(self.duals).max()
        if (reduced < -noise).any():
            self.keys = np.concatenate([self.keys, fresh[reduced < self._width / 4]])
            return Step(max(broken, min(-reduced.min() / self._width, 1.0)), done=False)
        if broken > self._negligible:
            if self._width > _HOPELESS * (self._program.largest_cost() or 1.0):
                raise InfeasibleError(
                    "No plan has these marginals and avoids every forbidden (infinite) cost."
                )
            self._centre, self._width = self.duals, self._width * _GROWTH
            return Step(broken, done=False)
        return Step(1.0, done=False) if self._narrow() else Step(broken, done=True)

    def _narrow(self) -> bool:
        """Start again around zero, if the box has always been too wide to tell apart the costs that are paid."""
        costs, used = self._program.columns(self.keys)[0], self.masses > 0
        paid = float(np.abs(costs[used]) @ self.masses[used]) / float(self._program.demands.sum())
        paid = max(paid, -float(costs.min()))
        if not 0 < _TOO_WIDE * paid < self._narrowest:
            return False
        self._centre, self._width = np.zeros_like(self._centre), 4 * paid
        self._narrowest = self._width
        return True

    def _solve_restricted(self) -> float | None:
        """The share of the demand that the optimum leaves unmet; `None` if HiGHS fails."""
        from scipy import sparse
        from scipy.optimize import linprog

        costs, matrix = self._program.columns(self.keys)
        demands, count = self._program.demands, len(self._centre)
        reduced = (costs - matrix.T @ self._centre) / self._width
        usable = reduced < np.diff(matrix.indptr)  # any other costs more than breaking its constraints
        unit, identity = demands.sum() / count, sparse.eye_array(count, format="csc")
        first, second = ("highs-ipm", "highs-ds") if count > _MANY_ROWS else ("highs-ds", "highs-ipm")
        # Each can fail on tiny entries.
        for method, presolve in ((first, False), (second, False), (first, True)):
            found = linprog(
                np.concatenate([reduced[usable], np.ones(2 * count)]),
                A_eq=sparse.hstack([matrix[:, usable], identity, -identity], format="csc"),
                b_eq=demands / unit,
                method=method,
                options={
                    "presolve": presolve,
                    "primal_feasibility_tolerance": _ACCURACY / 10,
                    "dual_feasibility_tolerance": _ACCURACY / 10,
                },
            )
            if found.status == 3:  # the box holds no feasible dual
                self._width *= _GROWTH
                return self._solve_restricted()
            if found.status == 0:
                self.masses = np.zeros(len(self.keys))
                self.masses[usable] = found.x[: -2 * count] * unit
                self.duals = self._centre + self._width * found.eqlin.marginals
                return float(np.abs(found.x[-2 * count :]).sum() / count)
        return None
