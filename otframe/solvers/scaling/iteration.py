"""Drive a scheme to its optimum at any ε.

ε is lowered by factors of 3, each stage solved loosely by Anderson-accelerated sweeps. Once a stage has cost
as much as a few Newton steps, Newton takes over where the scheme offers it. If that is slow too, the loose
stages left mass on the wrong side of a gap, so the descent starts again and solves each stage tightly.
"""

from __future__ import annotations

import math
from functools import partial

from otframe.backends import Array
from otframe.solvers.loop import Run, Step
from otframe.solvers.scaling.anderson import Anderson
from otframe.solvers.scaling.newton import Newton
from otframe.solvers.scaling.scheme import Scheme

_FACTOR = 3.0
_LOOSE, _TIGHT = 2e-2, 1e-4
_COLD_RESIDUAL = 0.7  # a warm start this far off is no better than annealing
_HIGHEST_FLOOR = 2e-2  # past it the plan is rounding noise, which must not pass as converged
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
        self._enter(0 if warm else self._top, start)

    def _enter(self, level: int, z: Array, *, newton: bool = False) -> None:
        """Have the next step begin the stage ε · 3^level."""
        self._level, self.potentials, self._uses_newton = level, z, newton or self._tight
        self._method: Anderson | Newton | None = None
        self._spent, self._floor_read_at, self._settled = 0, 0, False

    @property
    def _epsilon(self) -> float:
        return self._final * _FACTOR**self._level

    def step(self) -> Step:
        count = self._advance()
        assert self._method is not None
        best = self._method.best
        self.potentials, residual = best.image, self._scheme.overall_residual(best)
        self._spent += count
        if self._trying_warm:
            self._trying_warm = False
            if residual > _COLD_RESIDUAL:
                self._enter(self._top, self._start)
                return Step(residual, count, done=False, restarts=True)
        if residual <= self._target(residual):
            return Step(residual, count, done=self._finish_stage(), restarts=self._method is None)
        self._escalate()
        return Step(residual, count, done=False, restarts=self._method is None)

    def _advance(self) -> int:
        count = 1 if self._uses_newton else self._run.stride
        steps = count - (self._method is None)
        if self._method is None and self._uses_newton:
            self._method = Newton(self._scheme, self.potentials, self._epsilon)
        elif self._method is None:
            sweep = partial(self._scheme.sweep, epsilon=self._epsilon)
            self._method = Anderson(sweep, self.potentials, self._scheme.weights, self._epsilon)
        for _ in range(steps):
            self._method.advance()
        return count

    def _target(self, residual: float) -> float:
        # Reading the floor waits for the device, so it is done ever more rarely.
        settles = not (self._level or self._settled) and residual <= _HIGHEST_FLOOR
        if settles or self._spent >= 2 * self._floor_read_at:
            self._floor = 3 * self._scheme.rounding(self.potentials) / self._epsilon
            self._floor_read_at, self._settled = self._spent, self._settled or settles
        if self._level:
            return max(_TIGHT if self._tight else _LOOSE, self._floor)
        if residual <= _HIGHEST_FLOOR:  # the potentials have their final size by now
            self._run.allow_rounding(min(self._floor, _HIGHEST_FLOOR))
        return max(self._margin * self._run.tol - self._floor / 2, self._margin * self._run.tol / 2)

    def _finish_stage(self) -> bool:
        z = self.potentials
        if self._level:
            # For small ε the optimal potentials are nearly linear in it, but only a tight solve shows the slope.
            guess = z + (z - self._solved) / _FACTOR if self._tight and self._solved is not None else z
            self._solved = z if self._tight else None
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

    def _escalate(self) -> None:
        if not self._uses_newton:
            if self._spent >= 30 + 2 * self._scheme.newton_price:
                self._scheme.sharpen()
                self._enter(self._level, self.potentials, newton=True)
        elif not self._tight and self._spent >= _NEWTON_STEPS:
            self._tight = True
            self._enter(self._top, self._start)
        elif self._spent >= _TIGHT_NEWTON_STEPS:
            self._run.stall()
