"""Follow one plan by another."""

from __future__ import annotations

import numpy as np

from otframe.backends import Array, from_host, move, namespace, to_host
from otframe.backends.arrays import divide, scatter_add, take, total
from otframe.backends.inputs import common_place
from otframe.errors import InputError, require_fits
from otframe.plans.base import Plan
from otframe.plans.permutations import MARGINAL_SLACK
from otframe.plans.sparse import SparsePlan

_MOST_PATHS = 2**24


def glue(first: Plan, second: Plan) -> Plan:
    """Sparse if both are, unless paths through the middle atoms are too many; otherwise implicit."""
    if not isinstance(second, Plan):
        raise InputError(
            f"A plan glues to another plan, such as solution.plan, not a {type(second).__name__}."
        )
    if first.shape[1] != second.shape[0]:
        raise InputError(
            f"A plan of shape {first.shape} glues to one with {first.shape[1]} rows, not of shape "
            f"{second.shape}. To go through a plan backwards, pass its .T."
        )
    first, second = move((first, second), common_place([first._like, second._like]))
    arriving, leaving = first.marginals[1], second.marginals[0]
    if (difference := total(abs(arriving - leaving))) > MARGINAL_SLACK * total(arriving):
        raise InputError(
            f"The first plan's target and the second's source must be one measure, but their weights differ by "
            f"{difference:.3g} in all."
        )
    scale = divide(namespace(leaving).ones_like(leaving), leaving)
    if isinstance(first, SparsePlan) and isinstance(second, SparsePlan):
        return _joined(first, scale, second) or GluedPlan(first, scale, second)
    return GluedPlan(first, scale, second)


def _joined(first: SparsePlan, scale: Array, second: SparsePlan) -> SparsePlan | None:
    """The indices are joined on the host; the masses stay in place, with their gradients."""
    middles, onward = to_host(first.columns), to_host(second.rows)
    degrees = np.bincount(onward, minlength=second.shape[0])
    counts = degrees[middles]
    if counts.sum() > max(_MOST_PATHS, 4 * (len(middles) + len(onward))):
        return None
    before = np.repeat(np.arange(len(middles)), counts)
    offsets = (np.cumsum(degrees) - degrees)[middles] - (np.cumsum(counts) - counts)
    after = np.argsort(onward, kind="stable")[np.arange(len(before)) + offsets[before]]
    shape = first.shape[0], second.shape[1]
    keys = to_host(first.rows)[before].astype(np.int64) * shape[1] + to_host(second.columns)[after]
    pairs, slots = np.unique(keys, return_inverse=True)
    rows, columns, before, after, slots = (
        from_host(indices, scale) for indices in (*np.divmod(pairs, shape[1]), before, after, slots)
    )
    masses = take(first.masses, before) * take(second.masses * take(scale, second.rows), after)
    return SparsePlan(rows, columns, scatter_add(slots, masses, len(pairs)), shape)


class GluedPlan(Plan):
    """first · diag(scale) · second, applied factor by factor."""

    def __init__(self, first: Plan, scale: Array, second: Plan) -> None:
        self._first, self._scale, self._second = first, scale, second

    @property
    def shape(self) -> tuple[int, int]:
        return self._first.shape[0], self._second.shape[1]

    @property
    def T(self) -> GluedPlan:
        return GluedPlan(self._second.T, self._scale, self._first.T)

    @property
    def _like(self) -> Array:
        return self._scale

    def _product(self, vectors: Array) -> Array:
        return self._first._product(self._scale[:, None] * self._second._product(vectors))

    def _rows(self, rows: Array) -> Array:
        size = 8.0 * rows.shape[0] * self._scale.shape[0]
        require_fits("Rows of the glued plan", size, "Use plan @ v instead.")
        return self._second.T._product((self._first._rows(rows) * self._scale).T).T

    def _scaled(self, u: Array, v: Array) -> GluedPlan:
        ones = namespace(u).ones_like(self._scale)
        return GluedPlan(self._first._scaled(u, ones), self._scale, self._second._scaled(ones, v))
