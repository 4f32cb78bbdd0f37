"""The one iteration loop: caps, stalls, non-finite values, history, progress and Ctrl-C."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

from otframe.backends import Array
from otframe.backends.arrays import on_cpu, precision
from otframe.problems.base import Problem, Solution
from otframe.problems.report import History, Status

HIGHEST_FLOOR = 2e-2  # past this residual a plan is rounding noise, which must not pass as converged
_DEVICE_STRIDE = 10
_STALL_GAIN = 0.99


class Step(NamedTuple):
    """What one call of a solver's step function did.

    Attributes:
        residual: The optimality residual that `tol` bounds.
        iterations: How many iterations the call ran.
        done: Whether the solver has finished; by default, whether the residual is within `tol`.
        restarts: The residual now measures a new subproblem, so earlier ones say nothing about a stall.
    """

    residual: float
    iterations: int = 1
    done: bool | None = None
    restarts: bool = False


class Progress(NamedTuple):
    """What a `progress=` callback receives."""

    solver: str
    iteration: int
    residual: float
    tol: float
    seconds: float


class Run:
    """A solver's context: its bounds, the loop, and the means for inner solves.

    Attributes:
        tol: The residual to reach.
        init: An earlier solution to start from, in the problem's place, or `None`.
        iterations: How many have been run.
        status: How the last loop ended, or how an inner solve failed.
    """

    def __init__(
        self,
        solver: str,
        like: Array,
        inner_solve: Callable[..., Solution],
        *,
        tol: float | None = None,
        max_iter: int | None = None,
        init: Solution | None = None,
        report: Callable[[Progress], object] | None = None,
    ) -> None:
        self.tol = (1e-6 if precision(like) < 1e-10 else 1e-4) if tol is None else tol
        self.init, self.iterations, self.status = init, 0, Status.CONVERGED
        self.solver = self._failed_loop = solver
        self._like, self._inner_solve, self._report = like, inner_solve, report
        self._tol_is_default, self._max_iter, self._cap = tol is None, max_iter, max_iter
        self._started = time.perf_counter()
        self._checks: list[tuple[float, int, float]] = []

    @property
    def remaining(self) -> int:
        """How many more iterations may be run."""
        return 2**62 if self._cap is None else max(self._cap - self.iterations, 0)

    @property
    def stride(self) -> int:
        """How many iterations to run before reading a residual, since on a GPU a read waits for the device."""
        return max(1, min(1 if on_cpu(self._like) else _DEVICE_STRIDE, self.remaining))

    def allow_rounding(self, floor: float) -> None:
        """Raise the default tolerance to what the precision allows. A `tol` that the user gave stands."""
        if self._tol_is_default:
            self.tol = max(self.tol, floor)

    def stall(self) -> None:
        """End the loop after this step, because more steps would not help."""
        self.status = Status.STALLED

    def iterate(
        self,
        step: Callable[[], Step | float],
        *,
        default_max_iter: int | None = None,
        patience: int | None = None,
    ) -> Status:
        """Call `step` until it is done or cannot go on. Always returns, so that the solver builds its result.

        Args:
            step: Advances the solver, and returns its residual or a `Step`.
            default_max_iter: The cap when the user gives none.
            patience: Stop after this many iterations that do not lower the residual by 1%.
        """
        if self.status is not Status.CONVERGED:
            return self.status
        self._cap = default_max_iter if self._max_iter is None else self._max_iter
        try:
            outcome = self._loop(step, patience)
        except KeyboardInterrupt:
            outcome = Status.INTERRUPTED
        if self.status is Status.CONVERGED:
            self.status = outcome
        return self.status

    def _loop(self, step: Callable[[], Step | float], patience: int | None) -> Status:
        best, best_at = math.inf, self.iterations
        while self.remaining and self.status is Status.CONVERGED:
            outcome = step()
            residual, iterations, done, restarts = outcome if isinstance(outcome, Step) else Step(outcome)
            residual = float(residual)
            self.iterations += iterations
            self._record(residual)
            if not math.isfinite(residual):
                return Status.NON_FINITE
            if residual <= self.tol if done is None else done:
                return Status.CONVERGED
            if restarts or residual < _STALL_GAIN * best:
                best, best_at = math.inf if restarts else residual, self.iterations
            elif patience is not None and self.iterations - best_at >= patience:
                return Status.STALLED
        return Status.MAX_ITER

    def _record(self, residual: float) -> None:
        seconds = time.perf_counter() - self._started
        self._checks.append((residual, self.iterations, seconds))
        if self._report is not None:
            self._report(Progress(self.solver, self.iterations, residual, self.tol, seconds))

    @property
    def history(self) -> History:
        return History(*zip(*self._checks, strict=True))

    def solve(
        self, problem: Problem, solver: Any = None, *, required: bool = True, **options: Any
    ) -> Solution:
        """Solve an inner problem where its arrays are, with `tol`, `max_iter` or `init` of its own.

        If a `required` solve does not converge, this run ends after the current step and names that solver.
        """
        solution = self._inner_solve(problem, solver, **options)
        if solution.status is Status.INTERRUPTED or (required and not solution.converged):
            self.status, self._failed_loop = solution.status, f"{solution.solver}, inside {self.solver},"
        return solution

    def _require_feasible(self, exact: Problem) -> None:
        """Solve the problem without ε for its `InfeasibleError` alone: sweeps would diverge only slowly."""
        self.solve(exact, required=False)
