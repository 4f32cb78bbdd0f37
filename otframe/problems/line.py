"""Exact transport on the line or the circle, where the certificate and the map need no n×m pass."""

from __future__ import annotations

import math
from typing import Any

from otframe.backends import Array, Place, from_host, move, namespace, to_host
from otframe.backends.arrays import all_finite, masked_product, take, total
from otframe.backends.gradients import detach
from otframe.divergences import KL
from otframe.geometry import PointCloud
from otframe.geometry.line import FEW_PAIRS, cost_kind, line_kind, line_power, line_transform, worth_compiling
from otframe.measures.measure import Measure
from otframe.measures.quantiles import sweep
from otframe.plans import SparsePlan
from otframe.problems.balanced import Balanced, Declaration
from otframe.problems.base import Result, Solution
from otframe.problems.precise import within_marginals
from otframe.problems.report import Certificate


@Balanced._variant
class LineBalanced(Balanced):
    """`Balanced` with ε = 0, between points in 1-D, for a cost with structure there."""

    geometry: PointCloud

    @staticmethod
    def _covers(given: Declaration) -> bool:
        if not (_on_line(given.source) and _on_line(given.target)):
            return False
        if not given.is_exact or not isinstance(given.regularizer, KL | None):
            return False
        costs = given.cost if given.geometry is None else given.geometry
        return costs is None or (line_kind(costs) or cost_kind(costs)) is not None

    def evaluate(self, result: Result) -> Solution:
        """For many atoms, one compiled pass over the plan and one over each side do all of it."""
        geometry, p, plan = self.geometry, line_power(self.geometry), result.plan
        sparse = isinstance(plan, SparsePlan) and plan.shape == geometry.shape
        if p is None or not sparse or not result.potentials or not worth_compiling(geometry):
            return super().evaluate(result)
        from otframe.kernels.line import Monotone, audit

        a, b = map(to_host, self.marginals)
        claimed = Monotone(*map(to_host, (plan.rows, plan.columns, plan.masses, *result.potentials)))
        found = audit(to_host(geometry.x)[:, 0], a, to_host(geometry.y)[:, 0], b, p, claimed)
        if found is None:
            return super().evaluate(result)
        vars(plan)["marginals"], potentials = move((found.marginals, found.potentials), Place.of(self.like))
        return Solution(self, from_host(found.cost, self.like)[()], plan, potentials, found.residual)

    def certify(self, solution: Solution) -> Certificate:
        plan, potentials = solution.plan, solution.potentials
        if math.prod(self.geometry.shape) <= FEW_PAIRS or not isinstance(plan, SparsePlan) or not potentials:
            return super().certify(solution)
        (a, b), xp = self.marginals, namespace(plan.masses)
        g = xp.where(xp.isfinite(potentials[1]), potentials[1], 0.0)
        f = line_transform(self.geometry, xp.where(b > 0, g, -math.inf))
        if f is None or not all_finite(plan.masses):
            return super().certify(solution)
        terms = xp.concat([a * f, b * g])
        # Each round of the transform may settle a near tie the wrong way.
        rounding = (4 * solution._rounding + len(self.source).bit_length() * 2.0**-51) * total(abs(terms))
        return Certificate(total(terms) - rounding, self._completed_cost(plan, a, b) + rounding)

    def _completed_cost(self, plan: SparsePlan, a: Array, b: Array) -> float:
        """The cost of a coupling: the plan scaled to within the marginals, and the rest sent in sorted order."""
        geometry, (within, unsent, unmet) = self.geometry, within_marginals(plan, a, b)
        kept = float(within._cost(geometry))
        if min(total(unsent), total(unmet)) == 0:
            return kept
        rest = sweep(geometry.x[:, 0], unsent, geometry.y[:, 0], unmet)
        return kept + total(masked_product(rest.masses, geometry.entries(rest.rows, rest.columns)))

    def _map(self, solution: Solution, points: Any) -> Array:
        """The mean of the target's quantiles over the levels of each atom, or of the nearest one with mass."""
        plan = solution.plan
        if not isinstance(plan, SparsePlan):
            return super()._map(solution, points)
        cost, x = self.geometry.cost, detach(self._positions("source", "map")[:, 0])
        images = cost.average(self._positions("target", "map"), plan._row_means)
        xp, sends = namespace(x), plan.marginals[0] > 0
        if points is None and bool(xp.all(sends)):
            return images
        queries = x if points is None else detach(self._new_points(points)[:, 0])
        period = getattr(cost, "period", None) if line_kind(self.geometry) == "circle" else None
        (senders,) = xp.nonzero(sends)
        followed = take(images, take(senders, _nearest(take(x, senders), queries, period)))
        return xp.where(sends[:, None], images, followed) if points is None else followed

    def __repr__(self) -> str:
        return super().__repr__().removeprefix("Line")


def _on_line(measure: Any) -> bool:
    points = measure.points if isinstance(measure, Measure) else measure
    return tuple(getattr(points, "shape", ()))[1:] == (1,)


def _nearest(x: Array, queries: Array, period: float | None) -> Array:
    xp, n = namespace(x), x.shape[0]
    if period is not None:
        x, queries = x % period, queries % period
        x = xp.concat([x - period, x, x + period])
    order = xp.argsort(x)
    x = take(x, order)
    return take(order, xp.searchsorted(x[:-1] / 2 + x[1:] / 2, queries)) % n
