"""Barycenters whose plans may miss their marginals, at a price."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

from otframe.backends import Array, Place, move, namespace
from otframe.backends.arrays import clip, divide, dot, exp, finite, full, inner_product, log, quietly, total
from otframe.backends.gradients import constant_work, detach
from otframe.backends.inputs import first_position
from otframe.divergences.duals import BoxDual, Dual
from otframe.errors import InfeasibleError, InputError
from otframe.geometry import Geometry
from otframe.plans import GibbsPlan, Plan
from otframe.problems.barycenter.base import Request
from otframe.problems.barycenter.exact_dual import admissible, feasible_potentials, highest_potentials
from otframe.problems.barycenter.fixed import FixedBarycenter
from otframe.problems.barycenter.responses import bounded, consensus, response
from otframe.problems.base import Result, Solution
from otframe.problems.report import Certificate

_NEGLIGIBLE = 1e-25
_MOST_RATIO = 1e2  # past it a gain may be too steep for the digits of its potential


class PenalisedBarycenter(FixedBarycenter):
    """Each input's term gains D₁(Pₛ1 | a) + D₂(Pₛᵀ1 | bₛ).

    If ε > 0, the multipliers (f, g) of the two marginals give P = exp((f + g − C) / ε − 1). They can be large
    and of opposite signs, which float32 could not add up. So a plan may hold f less a `_shift`, and g plus it.
    """

    def _check(self, request: Request) -> None:
        if request.debiased:
            raise InputError("A barycenter with a penalty cannot be debiased. Leave out one of the two.")
        self.penalty = request.penalty
        if not self.epsilon:
            self._require_bounded()

    @quietly
    def _require_bounded(self) -> None:
        with constant_work(Place.of(self.like)):
            (inner, outer), shares = self._duals(), detach(self._shares)
            highest = highest_potentials(self._geometries, outer.least, shares)
            bounded_below = admissible(highest, inner, shares)
        if not bool(namespace(shares).all(bounded_below)):
            raise InputError(
                "This barycenter has no minimum: negative costs pay more for new mass than the penalty charges. "
                "Raise the penalty's weight, or use KL."
            )

    def _require_feasible(self) -> None:
        """Where an input's atom cannot be left out, it must reach an atom of the support that may hold mass."""
        xp, (inner, outer), marginals = namespace(self.like), self.penalty, self._marginals
        zero, one = full(1, 0.0, self.like), full(1, 1.0, self.like)
        if not any(own.forbids for own in self._geometries):
            return
        if outer is not None and math.isfinite(total(outer._terms(zero, one))):
            return
        usable = xp.ones_like(self.support.weights)
        if inner is None:
            floor = self._duals()[1].floor  # with one, mass may go to an empty atom
            for geometry, b in zip(self._geometries, marginals, strict=True):
                usable = xp.where(_reaches(geometry, b + float(floor > -math.inf)), usable, 0.0)
        for s, geometry, b in zip(self._active, self._geometries, marginals, strict=True):
            if bool(xp.any(stranded := (b > 0) & ~_reaches(geometry.T, usable))):
                raise InfeasibleError(
                    f"Atom {first_position(stranded)} of measures[{s}] can reach no usable atom of the support, "
                    "and may not be dropped. Allow it a partner, or put a KL penalty on the inputs' side."
                )

    @property
    def _marginals(self) -> tuple[Array, ...]:
        return tuple(measure.weights for measure in self._inputs)

    def _duals(self) -> list[Dual]:
        return [BoxDual() if own is None else own._dual(self.like) for own in self.penalty]

    def _multipliers(self, plan: GibbsPlan) -> tuple[Array, Array]:
        """In float64, where the device has it."""
        f, g, shift = move((*plan._exponents(), getattr(plan, "_shift", 0.0)), Place.of(plan.f).widened())
        return f + shift, g + (self.epsilon - shift)

    def _objective(
        self, plan: Plan, geometry: Geometry, a: Array, b: Array, duals: Sequence[Dual | None] = (None, None)
    ) -> Array:
        """With the target in place of an exact marginal, which makes the error one of second order.

        `duals` do as much for the penalties, which would charge a marginal's error at their full weight.
        """
        if not isinstance(plan, GibbsPlan):
            sides = zip(self.penalty, plan.marginals, (a, b), strict=True)
            penalties = sum(own._total(have, want) for own, have, want in sides if own is not None)
            return self._term(plan, geometry, a, b) + penalties
        xp, value = namespace(a), -self.epsilon * total(plan.marginals[0])
        marginals, targets = move((plan.marginals, (a, b)), Place.of(a).widened())
        for penalty, dual, potential, have, want in zip(
            self.penalty, duals, self._multipliers(plan), marginals, targets, strict=True
        ):
            if penalty is None:
                value = value + inner_product(want, potential)
            else:
                # Where one of two such tiny masses has underflowed, the penalty would be infinite.
                counts = have + want > _NEGLIGIBLE * (xp.sum(have) + xp.sum(targets[1]))
                have, want = xp.where(counts, have, 0.0), xp.where(counts, want, 0.0)
                if dual is not None:
                    # A dropped atom's potential is only a stand-in for infinity.
                    regular = (have > 0) & (have < _MOST_RATIO * want)
                    gains = dual.value(clip(xp.where(regular, potential, 0.0), dual.least))
                    value = value + xp.sum(xp.where(regular, want * gains, 0.0))
                    have, want = xp.where(regular, 0.0, have), xp.where(regular, 0.0, want)
                value = value + inner_product(have, potential) + penalty._total(have, want)
        return Place.of(a).receive(value)

    def evaluate(self, result: Result) -> Solution:
        a, parts = result.extras["weights"], zip(result.plan, self._geometries, self._marginals, strict=True)
        duals = self._duals() if self.epsilon else (None, None)
        terms = [self._objective(plan, geometry, a, b, duals) for plan, geometry, b in parts]
        measure, residual = self.support._replace(weights=a), self._residual(result) if self.epsilon else None
        return self._solution(measure, terms, result.plan, result.potentials, residual)

    def _residual(self, result: Result) -> float:
        xp, plans, a = namespace(self.like), result.plan, result.extras["weights"]
        duals, marginals = self._duals(), self._marginals
        errors = [
            _distance_to_update(dual, potential, have, want, self.epsilon)
            for plan, b in zip(plans, marginals, strict=True)
            for dual, potential, have, want in zip(
                duals, self._multipliers(plan), plan.marginals, (a, b), strict=True
            )
        ]
        return float(xp.max(xp.stack(errors)) / xp.max(xp.stack([xp.sum(own) for own in (a, *marginals)])))

    def certify(self, solution: Any) -> Certificate:
        xp, plans, a = namespace(self.like), self._among(solution.plan), solution.measure.weights
        lower, magnitude = self._entropic_dual(plans) if self.epsilon else self._exact_dual(solution)
        if self.penalty[0] is None:
            a = xp.min(xp.stack([plan.marginals[0] for plan in plans]), axis=0)
        parts = zip(plans, self._geometries, self._marginals, strict=True)
        terms = [self._feasible_objective(plan, geometry, a, b) for plan, geometry, b in parts]
        upper = float(dot(self._shares, xp.stack(terms)))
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
        gains = [outer.value(clip(g, outer.least)) for g in gs]
        return namespace(self.like).stack(list(map(inner_product, self._marginals, gains)))

    def _entropic_dual(self, plans: Sequence[GibbsPlan]) -> tuple[float, float]:
        xp, epsilon, (inner, outer) = namespace(self.like), self.epsilon, self._duals()
        gs = [
            response(outer, C.T.softmin(self._multipliers(plan)[0], epsilon), b, epsilon)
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
                g = namespace(b).where(detach(b) > 0, Place.of(g).receive(self._multipliers(plan)[1]), g)
            terms = terms + share * dot(finite(dual.value(g)), b)
        return terms

    def __repr__(self) -> str:
        return self._described(f"on {len(self.support)} fixed atoms", f"penalty={self.penalty}")


def _reaches(geometry: Geometry, weights: Array) -> Array:
    """For each row, whether it is allowed some column that has weight."""
    xp = namespace(weights)
    return xp.isfinite(geometry.best(xp.where(weights > 0, xp.zeros_like(weights), -math.inf), 1)[0][:, 0])


def _distance_to_update(dual: Dual, potential: Array, have: Array, want: Array, epsilon: float) -> Array:
    """How far Sinkhorn's update would move a marginal, in L1."""
    have, want = move((have, want), Place.of(potential))
    xp, known = namespace(have), (have > 0) & (want > 0)
    if dual.weight == math.inf:
        return xp.sum(abs(have - want))
    h = xp.where(known, potential + epsilon * (log(want) - log(have)), 0.0)
    updated = exp(log(want) + (dual.prox(h, epsilon) - h) / epsilon)
    return xp.sum(xp.where(known, abs(have - updated), 0.0))
