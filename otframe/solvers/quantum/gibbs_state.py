"""The entropic plan exp((F⊗I + I⊗G − C) / ε) of two potentials, and the derivatives of the dual there."""

from __future__ import annotations

import math

from otframe.backends import Array
from otframe.backends import hermitian as h
from otframe.backends.arrays import exp, full, logsumexp
from otframe.problems.quantum.supports import OnSupports
from otframe.solvers.quantum.normal_equations import sandwich
from otframe.solvers.unread import surely

_MOST_NODES = 28


class GibbsState:
    """F is shifted by a multiple of the identity so that the plan has the right trace and cannot overflow."""

    def __init__(self, reduced: OnSupports, f: Array, g: Array, epsilon: float) -> None:
        self._reduced, self.epsilon = reduced, epsilon
        exponents, self._vectors = reduced.xp.linalg.eigh(h.kron_sum(f, g) - reduced.cost)
        shift = logsumexp(exponents / epsilon) - math.log(reduced.mass)
        self._logs = exponents / epsilon - shift
        self.potentials = h.shifted(f, -epsilon * shift), g
        self.objective = reduced.dual(f, g, epsilon, exponents)
        self.plan = self._power(1.0)
        self._marginals = reduced.marginals(self.plan)

    @property
    def missing(self) -> tuple[Array, Array]:
        (first, second), (sent, received) = self._reduced.states, self._marginals
        return first - sent, second - received

    def _power(self, exponent: float) -> Array:
        xp, logs = self._reduced.xp, exponent * self._logs
        return h.compose(xp.where(logs > xp.max(logs) - 80, exp(logs), 0.0), self._vectors)  # no subnormals

    def moved(self, side: int, change: Array) -> GibbsState:
        f, g = self.potentials
        return GibbsState(self._reduced, *((f, g + change) if side else (f + change, g)), self.epsilon)

    def scaling_step(self, side: int) -> Array:
        """ε (log wanted − log marginal): Sinkhorn's update where matrices commute, and an ascent always."""
        wanted = h.diagonal(self._reduced.xp.log(self._reduced.weights[side]), self.plan)
        return self.epsilon * (wanted - h.log(self._marginals[side]))

    def hessian(self) -> Array:
        """Of the trace of the plan in (F, G) / ε, to about 0.1%.

        It is ∫₀¹ T^s · T^(1−s) ds, taken by the trapezoid rule in logit(s). The exact formula would need an
        array of (nm)² (n² + m²) numbers.
        """
        xp, total, used = self._reduced.xp, 0.0, full((), 0.0, self._logs)
        reach = xp.log1p(self._logs[-1] - self._logs[0]) + 3
        for node in range(_MOST_NODES):
            s, last = 1 / (1 + math.exp(node + 0.5)), reach <= node
            weight = xp.where(last, 1 - used, 2 * s * (1 - s))
            used = used + weight
            total = total + weight * sandwich(self._power(s), self._power(1 - s), *self._reduced.sizes)
            if surely(last):
                break
        return total
