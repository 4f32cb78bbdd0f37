"""Drive a scheme to its optimum at any ε.

ε is lowered by factors of 3, each stage solved loosely by Anderson-accelerated sweeps. If the first stage does
not settle at once, there are outliers that the sampled costs missed, and the descent starts higher. Once a stage
has cost as much as a few Newton steps, Newton takes over where the scheme offers it. If that is slow too, the
loose stages left mass on the wrong side of a gap, so the descent starts again and solves each stage tightly.
"""

from __future__ import annotations

import math
from functools import partial

from otframe.backends import Array
from otframe.solvers.loop import HIGHEST_FLOOR, Run, Step
from otframe.solvers.scaling.anderson import Anderson
from otframe.solvers.scaling.newton import Newton
from otframe.solvers.scaling.scheme import Scheme
from otframe.solvers.unread import read

_FACTOR = 3.0
_LOOSE, _TIGHT = 2e-2, 1e-4
_SETTLED_MOVE = (
    0.05  # in units of ε; outliers weigh little in a residual, and are slow to move at a smaller ε
)
_DISTANT_MOVE = 0.3  # a potential that still moves this much after some sweeps has far to go
_CLIMB_AFTER, _CLIMB, _MOST_CLIMBS = 10, 3, 5  # sweeps, levels, times
_REVIEW, _SLOW = 10, 0.2  # so many sweeps are slow if they leave this share of the residual
_FLOOR_DUE = 30  # sweeps of a stage before rounding is suspected
_COLD_RESIDUAL = 0.7  # a warm start this far off is no better than annealing
_NEWTON_STEPS, _TIGHT_NEWTON_STEPS = 12, 80
_MAX_ITER, _PATIENCE = 200_000, 3_000


def scale(
    scheme: Scheme, start: Array, epsilon: float, spread: float, run: Run, *, warm: bool = False
) -> Array:
    """The scheme's optimal potentials at `epsilon`, or the best found when `run` ends.

    Args:
        scheme: The sweeps.
        start: The first potentials.
        epsilon: ε.
        spread: The size of the costs' variation, from `cost_spread`; annealing starts just below it.
        run: The loop.
        warm: Try `start` at the final ε first.
    """
    descent = _Descent(scheme, start, epsilon, spread, run, warm)
    run.iterate(descent.step, default_max_iter=_MAX_ITER, patience=_PATIENCE)
    return descent.potentials


class _Descent:
    def __init__(
        self, scheme: Scheme, start: Array, epsilon: float, spread: float, run: Run, warm: bool
    ) -> None:
        self._scheme, self._final, self._run, self._start = scheme, epsilon, run, start
        self._top = max(0, math.floor(math.log(max(spread, epsilon) / epsilon, _FACTOR)) - 1)
        self._trying_warm, self._tight, self._margin = warm and self._top > 0, False, 0.9
        self._solved: Array | None = None
        self._climbs = _MOST_CLIMBS if scheme.patience else 0
        self._enter(0 if warm else self._top, start)

    def _enter(self, level: int, z: Array, *, newton: bool = False) -> None:
        """Have the next step begin the stage ε · 3^level."""
        self._level, self.potentials, self._uses_newton = level, z, newton or self._tight
        self._method: Anderson | Newton | None = None
        self._review_due, self._reviewed = 1, math.inf
        self._turn: tuple[float, float] | None = None
        self._spent, self._floor, self._floor_due, self._floor_is_final = 0, 0.0, _FLOOR_DUE, False

    @property
    def _epsilon(self) -> float:
        return self._final * _FACTOR**self._level

    def step(self) -> Step:
        count = self._run.stride
        method = self._advanced(count)
        self.potentials, self._spent = method.best.image, self._spent + count
        residual, report = self._read(method)
        if self._trying_warm:
            self._trying_warm = False
            if residual > _COLD_RESIDUAL:
                self._enter(self._top, self._start)
                return Step(residual, count, done=False, restarts=True)
        if isinstance(method, Newton):
            settled, waits = True, False
            self._turn = (report, residual) if report else None
        else:
            settled = report <= _SETTLED_MOVE
            waits = bool(self._level) and not settled and self._spent < self._scheme.patience
        if residual <= self._target(residual) and not waits:
            return Step(residual, count, done=self._finish_stage(settled), restarts=self._method is None)
        self._escalate(method, residual, report)
        return Step(residual, count, done=False, restarts=self._method is None)

    def _advanced(self, count: int) -> Anderson | Newton:
        if self._method is None:
            count -= 1  # a method starts with a sweep
            if self._uses_newton:
                self._method = Newton(self._scheme, self.potentials, self._epsilon)
            else:
                sweep = partial(self._scheme.sweep, epsilon=self._epsilon)
                self._method = Anderson(sweep, self.potentials, self._scheme.weights, self._epsilon)
        elif isinstance(self._method, Newton) and self._turn:
            self._method.turn(*self._turn)
        for _ in range(count):
            self._method.advance()
        return self._method

    def _read(self, method: Anderson | Newton) -> tuple[float, float]:
        """The residual and the method's report, in one transfer."""
        residual = self._scheme.overall_residual(method.best)
        if not (self._level or self._uses_newton or self._may_climb):
            return float(residual), 0.0
        residual, report = read(residual, method.report)
        return residual, report

    def _target(self, residual: float) -> float:
        # Reading the floor waits for the device, so it is done ever more rarely.
        nearly_final = not self._level and residual <= HIGHEST_FLOOR  # the potentials have their final size
        if self._spent >= self._floor_due or (nearly_final and not self._floor_is_final):
            self._floor = 3 * self._scheme.rounding(self.potentials) / self._epsilon
            self._floor_due, self._floor_is_final = max(2 * self._spent, _FLOOR_DUE), nearly_final
        if self._level:
            return max(_TIGHT if self._tight else _LOOSE, self._floor)
        if nearly_final:
            self._run.allow_rounding(min(self._floor, HIGHEST_FLOOR))
        return max(self._margin * self._run.tol - self._floor / 2, self._margin * self._run.tol / 2)

    def _finish_stage(self, settled: bool) -> bool:
        z = self.potentials
        if self._level:
            # For small ε the optimal potentials are nearly linear in it, but only settled ones show the slope.
            guess = z + (z - self._solved) / _FACTOR if settled and self._solved is not None else z
            self._solved = z if settled else None
            self._enter(self._level - 1, guess)
            return False
        if self._scheme.confirms(z, self._final, self._run.tol):
            return True
        if self._margin < 1e-2:
            self._run.stall()
        self._margin /= 4
        self._scheme.sharpen()
        self._enter(0, z, newton=self._uses_newton)
        return False

    @property
    def _may_climb(self) -> bool:
        return self._level == self._top and self._spent >= _CLIMB_AFTER and self._climbs > 0

    def _escalate(self, method: Anderson | Newton, residual: float, report: float) -> None:
        if isinstance(method, Anderson):
            if self._may_climb and report > _DISTANT_MOVE:
                self._top, self._climbs = self._top + _CLIMB, self._climbs - 1
                self._enter(self._top, self.potentials)
            elif self._spent >= 30 + 2 * self._scheme.newton_price:
                self._scheme.sharpen()
                self._enter(self._level, self.potentials, newton=True)
            elif self._spent >= self._review_due:
                self._review(method, residual)
        elif self._turn and not self._tight and method.steps >= _NEWTON_STEPS:
            self._tight, self._solved = True, None
            self._enter(self._top, self._start)
        elif self._turn and method.steps >= _TIGHT_NEWTON_STEPS:
            self._run.stall()

    def _review(self, method: Anderson, residual: float) -> None:
        """Precondition slow sweeps. That costs as much as several, so it then stands for a while."""
        slow = residual > _SLOW * self._reviewed
        if slow and (inertia := self._scheme.inertia(self.potentials, self._epsilon)) is not None:
            method.precondition(inertia)
        wait = 3 * _REVIEW if slow else _REVIEW
        self._review_due, self._reviewed = self._spent + wait, residual * _SLOW ** (wait / _REVIEW - 1)
