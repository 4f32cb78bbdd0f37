"""Descend from several starts, and keep the best."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, ClassVar

from otframe.backends import Place, move
from otframe.backends.arrays import all_finite, total
from otframe.backends.inputs import as_count
from otframe.backends.node import holds_user_code
from otframe.errors import InputError
from otframe.plans import Plan
from otframe.problems.base import Result
from otframe.problems.gromov.loss import SplitLoss
from otframe.problems.gromov.problem import GromovWasserstein
from otframe.solvers.base import Solver
from otframe.solvers.gromov.linearised import Landscape, Linearised, optimal_potential
from otframe.solvers.loop import Run, Step

_RESTART_SECONDS, _MOST_RESTARTS, _STEPS_A_START = 0.4, 24, 10
_MOST_HOST_PAIRS = 10_000  # up to here, a device's latency would be all that a search measures
_MOST_PROFILED_PAIRS = 4_000_000
_TRIAL_STEPS, _FINAL_STEPS, _IDLE_STEPS = 100, 3_000, 200


def step_seconds(problem: GromovWasserstein) -> float:
    """A model, never a measurement, so that the answer does not depend on the machine."""
    n, m = problem._shape
    product = 3e-11 if isinstance(problem._loss, SplitLoss) else 5e-9
    return (5e-4 + n * m * (1e-7 + product * (n + m))) * (1 if problem._margins.balanced else 3)


def cheap_restarts(problem: GromovWasserstein) -> int:
    affordable = int(_RESTART_SECONDS / (_STEPS_A_START * step_seconds(problem)))
    return min(affordable, _MOST_RESTARTS, math.prod(problem._shape) // 3)


def is_huge(problem: GromovWasserstein) -> bool:
    """Whether even the starts must keep away from n×n arrays."""
    return max(problem._shape) ** 2 > _MOST_PROFILED_PAIRS and problem._factors() is not None


def is_close_match(landscape: Landscape, value: float, share: float = 5e-3) -> bool:
    """Whether an objective that cannot be negative is within this share of the product plan's from zero."""
    problem, costs = landscape.problem, landscape.linear_costs
    signed = not problem._loss.regular or (problem.features is not None and total(abs(costs) - costs) > 0)
    return value <= share * landscape.scale and not signed


class Descent(ABC):
    """The way down from one start."""

    #: How tightly a start is followed before it is compared with the others.
    trial_tol: ClassVar[float] = 0.0

    def __init__(self, landscape: Landscape, start: Plan, run: Run) -> None:
        self.landscape, self.plan, self.linearised = landscape, start, Linearised(landscape, run)
        self.potentials: Any = None
        self.value, self.residual = math.inf, 1.0

    @abstractmethod
    def step(self, tol: float) -> bool:
        """Solve one linear problem. Returns whether `plan` is stationary within `tol`."""


class MultiStart(Solver[GromovWasserstein]):
    """What the exact and the entropic solver share. With `init`, there is one descent, from its plan."""

    problem_type = GromovWasserstein
    warm_starts = True
    takes_numpy_views = True
    _descent: ClassVar[type[Descent]]

    def __init__(self, *, restarts: int | None = None, seed: int = 0) -> None:
        self.restarts = None if restarts is None else as_count(restarts, "restarts", least=0)
        self.seed = as_count(seed, "seed", least=0)

    @abstractmethod
    def _starts(self, landscape: Landscape, run: Run, best: Callable[[], Descent]) -> Iterator[Plan]:
        """Each is asked for after the last has been followed; `best()` is the best descent so far."""

    def solve(self, problem: GromovWasserstein, run: Run) -> Result:
        if self.restarts and run.init is not None:
            raise InputError("With init there is one descent, from its plan. Leave out restarts, or init.")
        # The distortion is a small difference of large sums, which float32 cannot hold.
        place = Place.of(problem.like).widened()
        wide, start = move((problem, _initial_plan(problem, run)), place)
        small = math.prod(problem._shape) <= _MOST_HOST_PAIRS and not holds_user_code(problem)
        if start is None and small and place != place.on_host():
            found = self._search(move(wide, place.on_host()), None, run)
            start = move(found.plan, place)
            if not run.remaining or run.status != "converged":
                return _result(found, place)
        return _result(self._search(wide, start, run), place)

    def _search(self, problem: GromovWasserstein, start: Plan | None, run: Run) -> Descent:
        landscape = Landscape(problem)
        search = _Search(lambda plan: type(self)._descent(landscape, plan, run), run)
        search.starts = iter([start]) if start else self._starts(landscape, run, lambda: search.best)
        run.iterate(search.step)
        return search.best or type(self)._descent(landscape, landscape.product, run)


def _result(found: Descent, place: Place) -> Result:
    plan, potentials = move((found.plan, found.potentials and tuple(found.potentials)), place)
    return Result(plan, potentials, stationarity=found.residual, adviser=optimal_potential)


def _initial_plan(problem: GromovWasserstein, run: Run) -> Plan | None:
    if run.init is None:
        return None
    plan = run.init.plan
    if not isinstance(plan, Plan) or plan.shape != problem._shape or not all_finite(plan.marginals[0]):
        raise InputError(
            f"init has the plan {plan!r}, but this needs a finite one of shape {problem._shape}."
        )
    return plan


class _Search:
    """Follows each start for a while, then the best of them to the end."""

    starts: Iterator[Plan]

    def __init__(self, begin: Callable[[Plan], Descent], run: Run) -> None:
        self._begin, self._run = begin, run
        self.best: Any = None
        self._current: Descent | None = None
        self._steps, self._final, self._best_is_done = 0, False, False
        self._lowest, self._lowest_at = (math.inf, math.inf), 0

    def step(self) -> Step:
        run = self._run
        if self._current is None:
            start = None if self._is_unbeatable() else next(self.starts, None)
            if start is None and self._best_is_done:
                return Step(self.best.residual, 0, done=True)
            self._current, self._final = (self.best, True) if start is None else (self._begin(start), False)
            self._steps, self.best = 0, self.best or self._current
        descent = self._current
        tol = run.tol if self._final else max(run.tol, descent.trial_tol)
        stationary = descent.step(tol)
        self._steps += 1
        if self._final:
            if not stationary and (self._steps >= _FINAL_STEPS or self._is_idle(descent)):
                run.stall()
            return Step(descent.residual, done=stationary)
        if stationary or self._steps >= _TRIAL_STEPS or run.remaining == 1:
            margin = 1e-12 * descent.landscape.scale  # a tie goes to the earlier start on every backend
            if descent is self.best or descent.value < self.best.value - margin:
                self.best, self._best_is_done = descent, stationary and tol == run.tol
            self._current = None
        if run.remaining == 1:
            return Step(self.best.residual, done=self._best_is_done)
        return Step(descent.residual, done=False)

    def _is_idle(self, descent: Descent) -> bool:
        """Whether neither the value nor the residual has reached a new low for a long time."""
        lowest = min(self._lowest[0], descent.value), min(self._lowest[1], descent.residual)
        if lowest != self._lowest:
            self._lowest, self._lowest_at = lowest, self._steps
        return self._steps - self._lowest_at >= _IDLE_STEPS

    def _is_unbeatable(self) -> bool:
        return self.best is not None and is_close_match(self.best.landscape, self.best.value, 1e-13)
