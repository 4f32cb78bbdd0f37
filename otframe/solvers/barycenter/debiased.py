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
from otframe.solvers.barycenter.deconvolution import Deconvolution, is_nearly_diagonal, kernel_parts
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
    """z is as in the plain scheme, which has no use for its weighted mean. Here that mean is −ε log G."""

    def __init__(self, problem: FixedBarycenter, geometries: Sequence[Geometry], accuracy: float) -> None:
        super().__init__(problem, geometries, accuracy)
        assert problem._self_geometry is not None
        self._own_geometry = problem._self_geometry.prepared()
        self._parts = kernel_parts(self._own_geometry)
        if not is_nearly_diagonal(self._parts, problem.epsilon):
            self.newton_price = math.inf
        self._deconvolution: Deconvolution | None = None
        self._given: Array | None = None
        self._best: _Visit | None = None
        self._sweeps, self._quiet_sweeps = 0, _LOOSE_QUIET_SWEEPS if accuracy >= _LOOSE else _QUIET_SWEEPS

    def resumed(self, init: Solution) -> Array:
        z = super().resumed(init)
        if (own := getattr(init, "_self_plan", None)) is not None:
            self._given = Place.of(z).receive(own.f) / own.epsilon
        return z

    def _mean(self, softmins: Array) -> Array:
        return self._shares @ self._open(self._xp.reshape(softmins, self._shape))

    def _potentials(self, z: Array, epsilon: float) -> Array:
        plain = super()._potentials(z, epsilon)
        return plain if self._is_plain_at(epsilon) else plain + epsilon * self._log_d

    def _deconvolution_at(self, epsilon: float) -> Deconvolution:
        if self._deconvolution is None or self._deconvolution.epsilon != epsilon:
            self._deconvolution = Deconvolution(self._own_geometry, self._parts, epsilon, self._given)
            self._given, self._best, self._sweeps = None, None, 0
        return self._deconvolution

    def _is_plain_at(self, epsilon: float) -> bool:
        """Where Newton steps may be taken, the larger ε on the way are not debiased: K is not diagonal there."""
        return self.newton_price < math.inf and epsilon != self._problem.epsilon

    def sweep(self, z: Array, epsilon: float) -> Sweep:
        if self._is_plain_at(epsilon):
            self._deconvolution = None
            return super().sweep(z, epsilon)
        xp, mean = self._xp, self._mean(z)
        log_d, masses, lacking = self._deconvolution_at(epsilon)(self._without_closed(mean / -epsilon))
        self._log_d, self._self_masses = log_d + math.log(self._mass) / 2, self._mass * masses
        found = self._pass(z, epsilon)
        a, new_mean = self._shares @ found.sent, self._mean(found.softmins)
        # log dᵀKd, were d to change in proportion to G. Its excess is a χ² distance, in which light atoms show.
        growth = logsumexp(self._without_closed(2 * (self._log_d - new_mean / epsilon) - xp.log(masses)))
        excess = clip(growth - 2 * math.log(self._mass), most=1.0)
        # Atoms that are wrongly empty leave every marginal right, so what they lack counts too.
        mismatch = xp.maximum(xp.sum(abs(masses - a / self._mass)), xp.maximum(lacking, excess))
        residual = xp.maximum(self._disagreement(found.sent, a) / self._mass, mismatch)
        self._remember(_Visit(residual, z, self._log_d))
        self._sweeps += 1
        if self._sweeps == self._quiet_sweeps and epsilon == self._problem.epsilon:
            self._deconvolution_at(epsilon).start_sharpening(self._accuracy)
        # G falls as d rises, so its new value is only half trusted.
        image = self._open(found.softmins) + (mean - new_mean) / 2
        objective = self._mean_gain(found.folded) - epsilon * self._mass / 2 * growth
        return Sweep(xp.reshape(image, (-1,)), objective, residual)

    def _remember(self, visit: _Visit) -> None:
        """The deconvolution is never exact, so only a z that was swept has a known residual."""
        best = self._best or visit
        self._best = either(visit.residual <= best.residual, visit, best)

    def newton_direction(self, z: Array, epsilon: float, damping: float) -> Array:
        """As if K were diagonal, so that d is G and the masses are d²: log d moves by half of what log a does."""
        if self._is_plain_at(epsilon):
            return super().newton_direction(z, epsilon, damping)
        self.sweep(z, epsilon)
        assert self._last is not None
        steps = self._newton_steps(self._last, self._self_masses, epsilon, damping, give=0.5)
        return self._xp.reshape(steps - 2 * (self._shares @ steps), (-1,))

    def sharpen(self) -> None:
        super().sharpen()
        self._best = None

    def _result(self, z: Array, epsilon: float) -> Result:
        self._deconvolution_at(epsilon)  # forgets the visits at any other ε
        if self._best is None:
            self.sweep(z, epsilon)
        assert self._best is not None and self._problem._self_geometry is not None
        _, z, self._log_d = self._best
        result = super()._result(z, epsilon)
        ones, h = result.plan[0].a, Place.of(self._problem.like).receive(epsilon * self._log_d)
        result.extras["self_plan"] = GibbsPlan(self._problem._self_geometry, ones, ones, h, h, epsilon)
        return result
