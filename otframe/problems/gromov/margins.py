"""What a Gromov-Wasserstein problem asks of the marginals of its plan."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from otframe.backends import Array, namespace
from otframe.backends.arrays import divide, full, precision, total
from otframe.backends.inputs import as_number
from otframe.divergences import KL
from otframe.errors import InputError
from otframe.plans import Plan
from otframe.plans.base import information
from otframe.problems.bounds import mass_tolerance
from otframe.problems.gromov.product import ProductPlan


class Margins(NamedTuple):
    """The rules for the rows and for the columns.

    Attributes:
        strengths: The weight of each side's KL penalty: infinite if its weights bind, 0 if it is free.
        mass: The mass of every feasible plan; `None` if it may vary.
        partial: Whether binding weights are only upper limits.
    """

    strengths: tuple[float, float]
    mass: float | None
    partial: bool = False

    @property
    def balanced(self) -> bool:
        return min(self.strengths) == math.inf and not self.partial

    @property
    def soft(self) -> list[tuple[int, float]]:
        """The sides that have a penalty, with its weight."""
        return [(side, strength) for side, strength in enumerate(self.strengths) if 0 < strength < math.inf]

    def penalty(self, marginals: tuple[Array, Array], weights: tuple[Array, Array]) -> Any:
        """Σ ρ KL(p⊗p | a⊗a)."""
        value = 0.0
        for side, strength in self.soft:
            p, a, xp = marginals[side], weights[side], namespace(weights[side])
            mass = xp.sum(p)
            value = value + strength * (2 * mass * entropy(p, a) - mass**2 + xp.sum(a) ** 2)
        return value

    def error(self, plan: Plan, weights: tuple[Array, Array]) -> float:
        """How far the plan is from feasible, in L1 and relative to the mass."""
        if self.mass is None:
            return 0.0
        error = abs(total(plan.marginals[0]) - self.mass) if self.partial else 0.0
        for strength, have, want in zip(self.strengths, plan.marginals, weights, strict=True):
            if strength == math.inf:
                error += total(
                    namespace(have).clip(have - want, min=0.0) if self.partial else abs(have - want)
                )
        return error / self.mass

    def rounded(self, plan: Plan, weights: tuple[Array, Array]) -> tuple[Plan, ProductPlan | None]:
        """A feasible plan close to this one: a scaled copy, and a product that sends what is missing."""
        if self.mass is None:
            return plan, None
        xp = namespace(weights[0])
        binding = [strength == math.inf for strength in self.strengths]
        ones = [xp.ones_like(w) for w in weights]
        for side in (side for side in (0, 1) if binding[side]):
            shrinkage = xp.clip(divide(weights[side], plan.marginals[side], 1.0), max=1.0)
            plan = plan._scaled(*((shrinkage, ones[1]), (ones[0], shrinkage))[side])
        missing = self.mass - total(plan.marginals[0])
        if missing < 0:
            return plan._scaled(ones[0] * (self.mass / (self.mass - missing)), ones[1]), None
        u, v = (
            xp.clip(want - have, min=0.0) if binds else want
            for binds, have, want in zip(binding, plan.marginals, weights, strict=True)
        )
        if min(missing, total(u), total(v)) <= 8 * 2.0**-52 * self.mass:
            return plan, None
        return plan, ProductPlan(u * (missing / total(u)), v / total(v))


def entropy(p: Array, a: Array) -> Array:
    """Σ p log(p / a)."""
    return information(p, a, full((), 1.0, a))


def declare_margins(a: Array, b: Array, penalty: Any, mass: Any) -> Margins:
    masses, slack = (total(a), total(b)), mass_tolerance(precision(a))
    if mass is not None:
        if penalty is not None:
            raise InputError("Give penalty or mass, not both: each is a way to leave some mass behind.")
        mass = as_number(mass, "mass", strict=True)
        if mass > min(masses) * (1 + slack):
            raise InputError(
                f"mass is {mass:.9g}, but source has {masses[0]:.9g} and target has {masses[1]:.9g}. "
                "It can be at most the smaller."
            )
        return Margins((math.inf, math.inf), min(mass, *masses), partial=True)
    pair = penalty if isinstance(penalty, tuple | list) else (penalty, penalty)
    if len(pair) != 2:
        raise InputError(f"penalty must be one divergence or a pair, not {len(pair)} of them.")
    strengths = _strength(pair[0]), _strength(pair[1])
    if max(strengths) == 0:
        raise InputError("penalty frees both marginals, so nothing would move. Use (None, 0) to free one.")
    bound = [mass for mass, strength in zip(masses, strengths, strict=True) if strength == math.inf]
    if bound and max(bound) - min(bound) > slack * max(bound):
        raise InputError(
            f"GromovWasserstein needs equal masses, but source has {masses[0]:.9g} and target has "
            f"{masses[1]:.9g}. Call normalized() on both measures, or give penalty= or mass=."
        )
    return Margins(strengths, sum(bound) / len(bound) if bound else None)


def _strength(penalty: Any) -> float:
    if penalty is None:
        return math.inf
    if type(penalty) is KL:
        return penalty.weight
    if isinstance(penalty, int | float) and penalty == 0:
        return 0.0
    raise InputError(
        "A Gromov-Wasserstein penalty is otframe.divergences.KL(weight), None for an exact marginal, or 0 for "
        f"a free one; got {penalty!r}."
    )
