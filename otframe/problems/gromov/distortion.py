"""The quadratic form E(P) = Σ L(Dᵢₖ, D′ⱼₗ) Pᵢⱼ Pₖₗ, without its four indices."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any

from otframe.backends import Array, adapter_of, namespace
from otframe.backends.arrays import full, largest, take
from otframe.geometry import Geometry
from otframe.geometry.base import ALL, spans
from otframe.geometry.cost_matrix import stored_costs
from otframe.geometry.space import Space
from otframe.plans import DensePlan, GibbsPlan, Plan, SparsePlan
from otframe.problems.gromov.loss import Loss, SplitLoss, joined
from otframe.problems.gromov.product import ProductPlan


class Distortion(ABC):
    """The symmetric bilinear form B with B(P, P) = E(P).

    `moments(P)` is an array, linear in P, that determines B(P, ·). Solvers mix moments in place of plans.
    """

    @abstractmethod
    def moments(self, plan: Plan) -> Array: ...

    @abstractmethod
    def pair(self, moments: Array, plan: Plan) -> Array:
        """B(P, plan), from the moments of P."""

    @abstractmethod
    def costs(self, moments: Array, factor: float, extra: Any) -> Geometry:
        """factor · B(P, ·) + extra, as costs. `extra` is a number, or a matrix if the form is dense."""

    def energy(self, plan: Plan) -> Array:
        return self.pair(self.moments(plan), plan)

    def coupling_costs(self, moments: Array, factor: float, extra: Any) -> tuple[Geometry, Any, Any]:
        """`costs`, less a term for each row and one for each column, which no coupling notices."""
        return self.costs(moments, factor, extra), 0.0, 0.0


class DenseDistortion(Distortion):
    """The moments are the n×m matrix of B(P, ·) itself."""

    def __init__(self, source: Array, target: Array, loss: Loss, symmetric: bool) -> None:
        self._loss = loss
        self._sides = [(source, target)]
        if not symmetric:
            self._sides.append((source.T, target.T))
        self._split = None
        if isinstance(loss, SplitLoss):
            self._split = [(*loss.left(u), *loss.right(v)) for u, v in self._sides]

    def moments(self, plan: Plan) -> Array:
        if self._split is not None:
            return _split_moments(self._split, plan)
        entries = _entries(plan)
        return _mean([self._summed(u, v, *entries) for u, v in self._sides])

    @cached_property
    def narrows(self) -> bool:
        """Whether `updated` may be called: the loss splits, and its terms are of a size that float32 holds."""
        return self._split is not None and all(1e-12 < largest(term) < 1e12 for term in self._split[0])

    @cached_property
    def _narrow_split(self) -> list[list[Array]]:
        xp = namespace(self._sides[0][0])
        return [[xp.astype(term, xp.float32) for term in terms] for terms in self._split or ()]

    def updated(self, moments: Array, difference: Array, unit: float) -> Array:
        """`moments` after the plan has changed by `unit` times a small float32 `difference`."""
        xp = namespace(moments)
        result = xp.astype(_split_moments(self._narrow_split, DensePlan(difference)), moments.dtype)
        result *= unit
        result += moments
        return result

    def _summed(self, u: Array, v: Array, rows: Array, columns: Array, masses: Array) -> Array:
        sums = full((u.shape[0], v.shape[0]), 0.0, u)
        for span in spans(masses.shape[0], u.shape[0] + v.shape[0]):
            sums = sums + self._loss.table(take(u, rows[span]), take(v, columns[span]), masses[span])
        return sums

    def pair(self, moments: Array, plan: Plan) -> Array:
        return plan._cost(stored_costs(moments))

    def energy(self, plan: Plan) -> Array:
        return super().energy(DensePlan(plan._dense()) if isinstance(plan, GibbsPlan) else plan)

    def costs(self, moments: Array, factor: float, extra: Any) -> Geometry:
        costs = factor * moments
        if not isinstance(extra, float) or extra:
            costs += extra
        return stored_costs(costs)._replace(forbids=False)


def _split_moments(sides: Sequence[Sequence[Array]], plan: Plan) -> Array:
    p, q = plan.marginals
    return _mean([joined(_sandwich(h, plan, k), p @ f, q @ g) for f, h, g, k in sides])


def _mean(parts: list[Array]) -> Array:
    return parts[0] if len(parts) == 1 else (parts[0] + parts[1]) / 2


def _entries(plan: Plan) -> tuple[Array, Array, Array]:
    """Negative ones too, since a sparse plan may be the difference of two."""
    return (plan.rows, plan.columns, plan.masses) if isinstance(plan, SparsePlan) else plan._entries()


def _sandwich(left: Array, plan: Plan, right: Array) -> Array:
    """leftᵀ P right."""
    if isinstance(plan, ProductPlan):
        return (plan.u @ left)[:, None] * (plan.v @ right)
    if isinstance(plan, SparsePlan) and plan.masses.shape[0] <= sum(plan.shape):
        return (plan.masses[:, None] * take(left, plan.rows)).T @ take(right, plan.columns)
    return left.T @ (plan._dense() @ right)


def sparse_distortion(source: Space, target: Space, loss: Loss, plan: SparsePlan) -> Array:
    """E term by term. Nothing cancels, so an isometry gives exactly 0."""
    rows, columns, masses = plan.rows, plan.columns, plan.masses
    count, value = masses.shape[0], full((), 0.0, masses)
    for span in spans(count, 4 * adapter_of(masses).tile_size(masses.device) // max(count, 1)):
        u = source.geometry.subset(rows[span], rows).block(ALL, ALL)
        v = target.geometry.subset(columns[span], columns).block(ALL, ALL)
        value = value + namespace(masses).sum(masses[span] * (loss(u, v) @ masses))
    return value
