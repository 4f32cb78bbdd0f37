"""The sweeps of a debiased barycenter.

Its masses are both a = d · G, where G is the geometric mean of what the inputs send, and a = d · Kd. So d is a
deconvolution of G, and each sweep takes a few steps toward it.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

from otframe.backends import Array, Place
from otframe.backends.arrays import clip, logsumexp
from otframe.geometry import Geometry
from otframe.plans import GibbsPlan
from otframe.problems.barycenter import FixedBarycenter
from otframe.problems.base import Result, Solution
from otframe.solvers.barycenter.deconvolution import Deconvolution
from otframe.solvers.barycenter.scheme import BarycenterScheme
from otframe.solvers.scaling.scheme import Sweep
from otframe.solvers.unread import either

_QUIET_SWEEPS = 8  # at the final ε, before d is sharpened
# Plain steps usually reach a loose accuracy alone, and leave a smoother barycenter.
_LOOSE, _LOOSE_QUIET_SWEEPS = 5e-5, 100


class _Visit(NamedTuple):
    residual: Array
    z: Array
    log_d: Array


class DebiasedScheme(BarycenterScheme):
    """z is as in the plain scheme, which has no use for its weighted mean. Here that mean is −ε log G.

    The larger ε on the way down are not debiased. Their plain sweeps are cheaper, and have Newton steps.
    """

    def __init__(self, problem: FixedBarycenter, geometries: Sequence[Geometry], accuracy: float) -> None:
        super().__init__(problem, geometries, accuracy)
        assert problem._self_geometry is not None
        self._own_geometry, self._final = problem._self_geometry, problem.epsilon
        self._deconvolution = Deconvolution(self._own_geometry.prepared(), self._final)
        self._plain_price = self.newton_price
        self._final_price = self.newton_price if self._deconvolution.is_nearly_diagonal else math.inf
        self._sweeps_to_sharpening = _LOOSE_QUIET_SWEEPS if accuracy >= _LOOSE else _QUIET_SWEEPS
        self._best: _Visit | None = None

    def resumed(self, init: Solution) -> Array:
        z = super().resumed(init)
        if (own := getattr(init, "_self_plan", None)) is not None:
            self._deconvolution.resume(Place.of(z).receive(own.f) / own.epsilon)
        return z

    def _mean(self, softmins: Array) -> Array:
        return self._shares @ self._open(self._xp.reshape(softmins, self._shape))

    def _potentials(self, z: Array, epsilon: float) -> Array:
        plain = super()._potentials(z, epsilon)
        return plain + epsilon * self._log_d if epsilon == self._final else plain

    def sweep(self, z: Array, epsilon: float) -> Sweep:
        self.newton_price = self._final_price if epsilon == self._final else self._plain_price
        if epsilon != self._final:
            return super().sweep(z, epsilon)
        found = self._debiased_sweep(z, epsilon)
        # The deconvolution is never exact, so only a z that was swept has a known residual.
        visit = _Visit(found.residual, z, self._log_d)
        self._best = either(visit.residual <= self._best.residual, visit, self._best) if self._best else visit
        self._sweeps_to_sharpening -= 1
        if self._sweeps_to_sharpening == 0:
            self._deconvolution.start_sharpening(self._accuracy)
        return found

    def _debiased_sweep(self, z: Array, epsilon: float) -> Sweep:
        xp, mean, mass = self._xp, self._mean(z), self._mass
        log_d, shares, lacking = self._deconvolution(self._without_closed(mean / -epsilon))
        self._log_d, self._self_masses = log_d + math.log(mass) / 2, mass * shares
        found = self._pass(z, epsilon)
        a, new_mean = self._shares @ found.sent, self._mean(found.softmins)
        errors = self._disagreement(found.sent, a) / mass, xp.sum(abs(self._self_masses - a)) / mass
        # log dᵀKd, were d to change in proportion to G.
        growth = logsumexp(self._without_closed(2 * (log_d - new_mean / epsilon) - xp.log(shares)))
        # Atoms that are wrongly all but empty spoil no marginal. They show in what they lack, and in a χ² distance.
        residual = xp.max(xp.stack([*errors, lacking, clip(growth - math.log(mass), most=1.0)]))
        # G falls as d rises, so its new value is only half trusted.
        image = self._open(found.softmins) + (mean - new_mean) / 2
        objective = self._mean_gain(found.folded) - epsilon * mass / 2 * growth
        return Sweep(xp.reshape(image, (-1,)), objective, residual)

    def newton_direction(self, z: Array, epsilon: float, damping: float) -> Array:
        """As if K were diagonal, so that d is G and the masses are d²: log d moves by half of what log a does."""
        if epsilon != self._final:
            return super().newton_direction(z, epsilon, damping)
        self.sweep(z, epsilon)
        assert self._last is not None
        steps = self._newton_steps(self._last, self._self_masses, epsilon, damping, give=0.5)
        return self._xp.reshape(steps - 2 * (self._shares @ steps), (-1,))

    def sharpen(self) -> None:
        super().sharpen()
        self._best = None

    def _result(self, z: Array, epsilon: float) -> Result:
        if self._best is None:
            self.sweep(z, epsilon)
        assert self._best is not None
        _, z, self._log_d = self._best
        result = super()._result(z, epsilon)
        ones, h = result.plan[0].a, Place.of(self._problem.like).receive(epsilon * self._log_d)
        result.extras["self_plan"] = GibbsPlan(self._own_geometry, ones, ones, h, h, epsilon)
        return result
