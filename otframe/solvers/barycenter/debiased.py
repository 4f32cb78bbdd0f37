"""The sweeps of a debiased barycenter.

Its masses are both a = d · G, where G is the geometric mean of what the inputs send, and a = d · Kd. So d ≥ 0
solves Kd = G wherever it is positive: a deconvolution, which the usual multiplicative updates of d approach like
1/k. Projected gradient steps with momentum approach it like 1/k², and each costs a single product with K. But atoms
that hit zero keep shaking the smooth part of d, so bursts of those steps alternate with the usual ones.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial

from otframe.backends import Array, Place
from otframe.backends.arrays import exp, full, on_cpu
from otframe.divergences.duals import clip
from otframe.geometry import Geometry, Grid
from otframe.geometry.transforms import SoftTransforms
from otframe.plans import GibbsPlan
from otframe.problems.barycenter import FixedBarycenter
from otframe.problems.barycenter.fixed import self_mismatch
from otframe.problems.base import Result
from otframe.solvers.barycenter.scheme import BarycenterScheme
from otframe.solvers.scaling.scheme import Sweep

_CYCLE, _BURST = 100, range(10, 30)  # in sweeps
_PLAIN_STEPS, _MOMENTUM_STEPS = 8, 50  # in each sweep
_LEAST = 1e-9  # of the step size: an empty atom keeps a finite potential, and can soon fill again
_PLAIN_RANGE = 100.0  # of log Kd; within it no product underflows
_LOOSE = 5e-6  # plain steps usually reach such an accuracy alone, and leave a smoother barycenter


class DebiasedScheme(BarycenterScheme):
    """z is as in the plain scheme. log d is added to every potential, and each sweep also advances it."""

    def __init__(self, problem: FixedBarycenter, geometries: Sequence[Geometry], accuracy: float) -> None:
        super().__init__(problem, geometries, accuracy)
        assert problem._self_geometry is not None
        self._own_geometry, self.newton_price = problem._self_geometry.prepared(), math.inf
        self._own: SoftTransforms | None = None
        self._log_d = self._previous = full(
            self._shape[1], math.log(self._mass / self._shape[1] ** 2) / 2, self._shares
        )
        self._sweeps = self._steps = 0
        self._quiet_sweeps = _CYCLE if accuracy > _LOOSE else 0

    def resume(self, own: GibbsPlan) -> None:
        """Start from the self plan of an earlier solution."""
        self._log_d = self._previous = Place.of(self._shares).receive(own.f) / own.epsilon

    def _smoothed(self, logs: Array, epsilon: float) -> Array:
        """log K exp(logs)."""
        if self._own is None or self._own.epsilon != epsilon:
            self._own, self._sweeps, self._steps = None, 0, 0
            self._own = self._own_geometry._transforms_at(epsilon, 0.0)
        return self._own.rows(epsilon * logs) * (-1 / epsilon)

    def _potentials(self, z: Array, epsilon: float) -> Array:
        return super()._potentials(z, epsilon) + epsilon * self._log_d

    def sweep(self, z: Array, epsilon: float) -> Sweep:
        xp, plain = self._xp, super().sweep(z, epsilon)
        assert self._last is not None
        smoothed, log_g = self._smoothed(self._log_d, epsilon), self._shares @ self._last.softmins / -epsilon
        a, smooth = self._shares @ self._last.sent, partial(self._smoothed, epsilon=epsilon)
        mismatch = self_mismatch(smooth, self._log_d, smoothed, a) / self._mass
        # G falls as d rises, so only half the way is safe.
        self._deconvolve((clip(log_g, -1e30) + smoothed) / 2, smoothed, epsilon)
        residual = xp.maximum(plain.residual, mismatch)
        return Sweep(plain.image, -residual, residual)  # a saddle point has no objective that must rise

    def _deconvolve(self, target: Array, smoothed: Array, epsilon: float) -> None:
        """Move log Kd toward `target`."""
        self._sweeps += 1
        bursts = self._sweeps % _CYCLE in _BURST and self._sweeps > self._quiet_sweeps
        if bursts and epsilon == self._problem.epsilon:
            self._accelerate(target, epsilon)
            return
        self._log_d = self._log_d + target - smoothed
        for _ in range(_PLAIN_STEPS - 1):
            self._log_d = self._log_d + target - self._smoothed(self._log_d, epsilon)
        self._previous, self._steps = self._log_d, 0

    def _accelerate(self, target: Array, epsilon: float) -> None:
        xp = self._xp
        # d is held in units of a step that is safe at each atom, however small the masses there.
        unit = 2 * target - self._smoothed(target, epsilon)
        d, previous = (xp.exp(clip(own - unit, -300.0, 300.0)) for own in (self._log_d, self._previous))
        least, ratio = full((), _LEAST, d), self._ratios(unit, target, epsilon)
        for _ in range(min(_MOMENTUM_STEPS, 2 * d.shape[0])):  # a few atoms need few steps
            self._steps += 1
            ahead = xp.maximum(d + self._steps / (self._steps + 3) * (d - previous), least)
            d, previous = xp.maximum(ahead + (1 - ratio(ahead)), least), d
        self._log_d, self._previous = xp.log(d) + unit, xp.log(previous) + unit

    def _ratios(self, unit: Array, target: Array, epsilon: float) -> Callable[[Array], Array]:
        """The map from d, in units of exp(unit), to Kd / exp(target). On a grid it seldom needs logarithms."""
        xp, grid = self._xp, self._own_geometry
        # Reading the range would make a device wait.
        plain = isinstance(grid, Grid) and grid._by_axes and on_cpu(target)
        if not (plain and float(xp.max(target) - xp.min(target)) < _PLAIN_RANGE):
            return lambda d: xp.exp(self._smoothed(xp.log(d) + unit, epsilon) - target)
        assert isinstance(grid, Grid)
        factors = [
            xp.where(costs < 3 * _PLAIN_RANGE * epsilon, exp(costs / -epsilon), 0.0)
            for costs in grid._axis_costs()
        ]
        units, inverse = xp.exp(unit - xp.max(target)), xp.exp(xp.max(target) - target)

        def ratio(d: Array) -> Array:
            sums = d * units
            for factor in reversed(factors):  # each sums out the last axis, and puts the new one first
                sums = factor @ xp.reshape(sums, (-1, factor.shape[1])).T
            return xp.reshape(sums, (-1,)) * inverse

        return ratio

    def _result(self, z: Array, epsilon: float) -> Result:
        result, geometry = super()._result(z, epsilon), self._problem._self_geometry
        assert geometry is not None
        ones, h = result.plan[0].a, Place.of(self._problem.like).receive(epsilon * self._log_d)
        result.extras["self_plan"] = GibbsPlan(geometry, ones, ones, h, h, epsilon)
        return result
