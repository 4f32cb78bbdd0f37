"""The sweeps of a barycenter whose plans may miss their marginals."""

from __future__ import annotations

import math
from collections.abc import Sequence

from otframe.backends import Array, Place
from otframe.backends.arrays import clip, divide, dot, exp, finite, precision
from otframe.geometry import Geometry
from otframe.plans import GibbsPlan
from otframe.problems.barycenter import PenalisedBarycenter
from otframe.problems.barycenter.responses import bounded, consensus, response
from otframe.solvers.barycenter.scheme import BarycenterScheme, Pass
from otframe.solvers.scaling.scheme import Sweep


class PenalisedScheme(BarycenterScheme):
    """The inner marginal is that on the support, and the outer one that on the input. Either may be exact."""

    def __init__(self, problem: PenalisedBarycenter, geometries: Sequence[Geometry], accuracy: float) -> None:
        self._inner, self._outer = problem._duals()
        self._inner_is_exact = self._inner.weight == math.inf
        super().__init__(problem, geometries, accuracy)
        self.newton_price = math.inf

    def _evened(self, weights: Array) -> Array:
        return weights

    def _references(self, b: Array) -> Array:
        """Some penalties let a plan put mass on an empty atom."""
        return self._xp.where(b > 0, b, float(self._outer.floor > -math.inf))

    def _unreachable(self) -> Array | None:
        return super()._unreachable() if self._inner_is_exact else None

    def _consensus(self, softmins: Array, epsilon: float) -> tuple[Array, Array, Array]:
        """The potentials, ε log a, and the soft-mins as they were used."""
        softmins = bounded(softmins, self._inner, epsilon) if self._forbids else softmins
        return *consensus(self._inner, softmins, self._shares, epsilon), softmins

    def _potentials(self, z: Array, epsilon: float) -> Array:
        if self._inner_is_exact:
            return super()._potentials(z, epsilon)
        return self._consensus(self._xp.reshape(z, self._shape), epsilon)[0]

    def _fitted(self, s: int, softmin: Array, epsilon: float) -> Array:
        """The multiplier is G + ε, for the slope of P log P is log P + 1."""
        if self._outer.weight == math.inf:
            return super()._fitted(s, softmin, epsilon)
        return response(self._outer, softmin, self._b[s], epsilon) - epsilon

    def sweep(self, z: Array, epsilon: float) -> Sweep:
        xp, found = self._xp, self._pass(z, epsilon)
        a, self._epsilon = self._shares @ found.sent, epsilon
        if self._inner_is_exact:
            image, wanted = self._potentials(found.softmins, epsilon), a
        else:
            f, level, softmins = self._consensus(found.softmins, epsilon)
            image, wanted = softmins + level, exp((f - found.softmins) / epsilon)
        residual = self._disagreement(found.sent, wanted) / clip(xp.sum(a), self._mass)
        gains = [self._outer.value(clip(g + epsilon, self._outer.floor)) for g in found.folded]
        objective = self._mean_gain(gains) - epsilon * xp.sum(a)
        return Sweep(xp.reshape(image, (-1,)), objective, residual)

    def _shift(self, s: int, found: Pass) -> Array:
        """The mean of f, in a number that the problem's precision holds exactly."""
        sent = found.sent[s, :]
        mean = divide(dot(finite(found.f[s, :]), sent), self._xp.sum(sent))
        return Place.of(sent).receive(Place.of(self._problem.like).receive(finite(mean)))

    def _potential_size(self, s: int, found: Pass) -> Array:
        transforms, f, g = self._at(self._epsilon)[s], found.f[s, :], found.folded[s]
        shift, received = self._shift(s, found), finite(exp((g - transforms.columns(f)) / transforms.epsilon))
        size = dot(abs(finite(f - shift)), found.sent[s, :]) + dot(abs(finite(g + shift)), received)
        return size + 2 * precision(f) / precision(self._problem.like) * abs(shift) * self._mass

    def _plan(self, s: int, found: Pass, b: Array, g: Array, epsilon: float) -> GibbsPlan:
        shift = self._shift(s, found)
        plan = super()._plan(s, found._replace(f=found.f - shift), b, g + shift, epsilon)
        return plan._replace(_shift=Place.of(plan.f).receive(shift))

    def _masses(self, found: Pass, epsilon: float) -> Array:
        if self._inner_is_exact:
            return super()._masses(found, epsilon)
        softmins = bounded(found.softmins, self._inner, epsilon)
        return exp(consensus(self._inner, softmins, self._shares, epsilon)[1] / epsilon)
