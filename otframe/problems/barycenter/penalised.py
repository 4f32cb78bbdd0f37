"""Barycenters whose plans may miss their marginals, at a price."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from otframe.backends import Array, Place, namespace
from otframe.backends.arrays import clip, divide, dot, exp, log, logsumexp, quietly, total
from otframe.backends.gradients import constant_work, detach
from otframe.divergences.duals import BoxDual, Dual, KLDual
from otframe.errors import InputError
from otframe.geometry import Geometry
from otframe.geometry.joint import inner_product
from otframe.plans import GibbsPlan, Plan
from otframe.problems.barycenter.base import Request
from otframe.problems.barycenter.exact_dual import admissible, feasible_potentials, highest_potentials
from otframe.problems.barycenter.fixed import FixedBarycenter
from otframe.problems.base import Result, Solution
from otframe.problems.report import Certificate
from otframe.problems.several import finite
from otframe.problems.unbalanced import as_penalties

_BISECTIONS = 56


class PenalisedBarycenter(FixedBarycenter):
    """Each input's term gains D₁(Pₛ1 | a) + D₂(Pₛᵀ1 | bₛ).

    If ε > 0, the multipliers (f, g) of the two marginals give P = exp((f + g − C) / ε − 1).

    Attributes:
        penalty: (D₁, D₂), with `None` for an exact marginal.
    """

    def _check(self, request: Request) -> None:
        if request.debiased:
            raise InputError("A barycenter with a penalty cannot be debiased. Leave out one of the two.")
        self.penalty = as_penalties(request.penalty)
        if not self.epsilon:
            self._require_bounded()

    @quietly
    def _require_bounded(self) -> None:
        with constant_work(Place.of(self.like)):
            (inner, outer), shares = self._duals(), detach(self._shares)
            bounded_below = admissible(
                highest_potentials(self._geometries, outer.least, shares), inner, shares
            )
        if not bool(namespace(shares).all(bounded_below)):
            raise InputError(
                "This barycenter has no minimum: negative costs pay more for new mass than the penalty charges. "
                "Raise the penalty's weight, or use KL."
            )

    @property
    def _marginals(self) -> tuple[Array, ...]:
        return tuple(measure.weights for measure in self._inputs)

    def _duals(self) -> list[Dual]:
        return [BoxDual() if own is None else own._dual(self.like) for own in self.penalty]

    def _multipliers(self, plan: GibbsPlan) -> tuple[Array, Array]:
        f, g = plan._exponents()
        return f, g + self.epsilon

    def _objective(self, plan: Plan, geometry: Geometry, a: Array, b: Array) -> Array:
        """With the target in place of an exact marginal, which makes the error one of second order."""
        if not isinstance(plan, GibbsPlan):
            sides = zip(self.penalty, plan.marginals, (a, b), strict=True)
            penalties = sum(own._total(have, want) for own, have, want in sides if own is not None)
            return self._term(plan, geometry, a, b) + penalties
        value = -self.epsilon * total(plan.marginals[0])
        for penalty, potential, have, want in zip(
            self.penalty, self._multipliers(plan), plan.marginals, (a, b), strict=True
        ):
            if penalty is None:
                value = value + inner_product(want, potential)
            else:
                # Mass too small to hold in the reference counts as none.
                have = namespace(have).where((want == 0) & (have < 1e-25 * total(have)), 0.0, have)
                value = value + inner_product(have, potential) + penalty._total(have, want)
        return value

    def evaluate(self, result: Result) -> Solution:
        a, parts = result.extras["weights"], zip(result.plan, self._geometries, self._marginals, strict=True)
        terms = [self._objective(plan, geometry, a, b) for plan, geometry, b in parts]
        residual = self._residual(result.plan, a) if self.epsilon else None
        return self._solution(
            self.support._replace(weights=a), terms, result.plan, result.potentials, residual
        )

    def _residual(self, plans: Sequence[GibbsPlan], a: Array) -> float:
        duals, marginals = self._duals(), self._marginals
        errors = [
            _distance_to_update(dual, potential, have, want, self.epsilon)
            for plan, b in zip(plans, marginals, strict=True)
            for dual, potential, have, want in zip(
                duals, self._multipliers(plan), plan.marginals, (a, b), strict=True
            )
        ]
        return float(np.max(errors)) / max(map(total, (a, *marginals)))

    def certify(self, solution: Any) -> Certificate:
        xp, plans, a = namespace(self.like), self._among(solution.plan), solution.measure.weights
        lower, magnitude = self._entropic_dual(plans) if self.epsilon else self._exact_dual(solution)
        if self.penalty[0] is None:
            a = xp.min(xp.stack([plan.marginals[0] for plan in plans]), axis=0)
        parts = zip(plans, self._geometries, self._marginals, strict=True)
        upper = float(
            dot(self._shares, xp.stack([self._feasible_objective(P, C, a, b) for P, C, b in parts]))
        )
        rounding = 16 * solution._rounding * (abs(lower) + magnitude + self.epsilon * total(a))
        return Certificate(lower - rounding, upper + (rounding if rounding < math.inf else 0.0))

    def _exact_dual(self, solution: Any) -> tuple[float, float]:
        """A lower bound, and the size of the terms in it."""
        duals, marginals, given = self._duals(), self._marginals, self._among(solution.potentials)
        bounds = [(-math.inf, 0.0)]
        # A gain that is infinite on the floor would outweigh even a tiny mass, so a margin is tried too.
        for least in {duals[1].least, duals[1].floor * (1 - 1e-8)}:
            if gs := feasible_potentials(self._geometries, duals, self._shares, marginals, given, least):
                gains = self._gains(duals[1], gs)
                bounds.append((float(dot(self._shares, gains)), float(dot(self._shares, abs(gains)))))
        return max(bounds)

    def _gains(self, outer: Dual, gs: Sequence[Array]) -> Array:
        pairs = zip(gs, self._marginals, strict=True)
        return namespace(self.like).stack(
            [inner_product(b, outer.value(clip(g, outer.least))) for g, b in pairs]
        )

    def _entropic_dual(self, plans: Sequence[GibbsPlan]) -> tuple[float, float]:
        xp, epsilon, (inner, outer) = namespace(self.like), self.epsilon, self._duals()
        gs = [
            response(outer, C.T.softmin(plan._exponents()[0], epsilon), b, epsilon)
            for C, plan, b in zip(self._geometries, plans, self._marginals, strict=True)
        ]
        softmins = xp.stack(
            [C.softmin(g - epsilon, epsilon) for C, g in zip(self._geometries, gs, strict=True)]
        )
        f, _ = consensus(inner, bounded(softmins, inner, epsilon), self._shares, epsilon)
        gains = self._gains(outer, gs)
        lower = float(dot(self._shares, gains - epsilon * xp.sum(exp((f - softmins) / epsilon), axis=1)))
        return lower, float(dot(self._shares, abs(gains)))

    def _feasible_objective(self, plan: Plan, geometry: Geometry, a: Array, b: Array) -> Array:
        xp = namespace(a)
        if self.penalty[0] is None:
            plan = plan._scaled(divide(a, plan.marginals[0]), xp.ones_like(b))
        if self.penalty[1] is None:
            plan = plan._scaled(xp.ones_like(a), divide(b, plan.marginals[1]))
            if not total(abs(plan.marginals[1] - b)) <= 1e-9 * total(b):
                return xp.sum(b) * math.inf
        return self._objective(plan, geometry, a, b)

    def _weight_terms(self, solution: Any, shares: list[float]) -> Array:
        dual, terms = self._duals()[1], 0.0
        parts = shares, self._marginals, self._among(solution.plan), self._among(solution.potentials)
        for share, b, plan, given in zip(*parts, strict=True):
            g = clip(given + self.epsilon, dual.least)
            if self.epsilon:
                # At an empty atom the slope may be infinite; the potential without its ε log b stands in.
                g = namespace(b).where(detach(b) > 0, self._multipliers(plan)[1], g)
            terms = terms + share * dot(finite(dual.value(g)), b)
        return terms

    def __repr__(self) -> str:
        return self._described(f"on {len(self.support)} fixed atoms", f"penalty={self.penalty}")


def consensus(dual: Dual, softmins: Array, shares: Array, epsilon: float) -> tuple[Array, Array]:
    """The best `(S, n)` potentials on the barycenter's side, from the finite soft-mins there, and ε log a.

    Each is Sinkhorn's update toward a, and a is optimal where their gains have a weighted sum of zero.
    """
    xp = namespace(softmins)
    if dual.weight == math.inf:
        level = -(shares @ softmins)
        return softmins + level, level
    if isinstance(dual, KLDual):
        width = dual.weight + epsilon
        level = width * logsumexp(xp.log(shares)[:, None] - softmins / width, axis=0)
    else:
        low, level = -xp.max(softmins, axis=0), -xp.min(softmins, axis=0)
        for _ in range(_BISECTIONS):
            middle = (low + level) / 2
            enough = shares @ dual.value(dual.prox(softmins + middle, epsilon)) >= 0
            low, level = xp.where(enough, low, middle), xp.where(enough, middle, level)
    return dual.prox(softmins + level, epsilon), level


def response(dual: Dual, softmin: Array, b: Array, epsilon: float) -> Array:
    """The best multiplier on a penalised input, from the soft-min of C − f there."""
    xp = namespace(b)
    h = bounded(xp.where(b > 0, softmin + epsilon * (log(b) + 1), 0.0), dual, epsilon)
    return xp.where(b > 0, dual.prox(h, epsilon), dual.floor)


def bounded(softmins: Array, dual: Dual, epsilon: float) -> Array:
    """The soft-mins, with a finite stand-in, as good as infinite, where an input cannot reach the atom."""
    xp = namespace(softmins)
    scale = epsilon + (dual.weight if dual.weight < math.inf else 1e3 * epsilon)
    return xp.where(xp.isinf(softmins), xp.max(abs(finite(softmins))) + 1e3 * scale, softmins)


def _distance_to_update(dual: Dual, potential: Array, have: Array, want: Array, epsilon: float) -> float:
    """How far Sinkhorn's update would move a marginal, in L1."""
    if dual.weight == math.inf:
        return total(abs(have - want))
    xp, known = namespace(have), (have > 0) & (want > 0)
    h = xp.where(known, potential + epsilon * (log(want) - log(have)), 0.0)
    return total(xp.where(known, abs(have - exp(log(want) + (dual.prox(h, epsilon) - h) / epsilon)), 0.0))
