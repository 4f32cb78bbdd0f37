"""Gromov-Wasserstein without regularisation."""

from __future__ import annotations

from collections.abc import Callable, Iterator

from otframe.backends import Array, to_host
from otframe.backends.arrays import total
from otframe.divergences import KL
from otframe.geometry.base import ALL
from otframe.plans import Plan, SparsePlan
from otframe.problems.gromov.problem import GromovWasserstein
from otframe.solvers.gromov.hull import Hull, mixed
from otframe.solvers.gromov.linearised import Landscape, rescaled
from otframe.solvers.gromov.search import (
    Descent,
    MultiStart,
    cheap_restarts,
    is_close_match,
    is_huge,
    step_seconds,
)
from otframe.solvers.gromov.starts import SAMPLE, Starts
from otframe.solvers.loop import Run
from otframe.solvers.registry import register

_MASS_RANGE = 1e9


class _VertexDescent(Descent):
    """The residual is the Frank-Wolfe gap, relative to the objective at the product plan."""

    def __init__(self, landscape: Landscape, start: Plan, run: Run) -> None:
        super().__init__(landscape, start, run)
        self._vertex: tuple[Plan, Array] = start, landscape.moments(start)
        self._adopt(*self._rescaled(*self._vertex))
        # Anything else, such as a few matched pairs, only says where to look first.
        sparse_enough = isinstance(start, SparsePlan) or landscape.problem._factors() is None
        self._feasible = sparse_enough and landscape.margins.error(start, landscape.weights) < 1e-12

    def _rescaled(self, plan: Plan, moments: Array) -> tuple[Plan, Array]:
        if self.landscape.margins.mass is not None:
            return plan, moments
        # Weak penalties give vertices whose mass cannot be squared, or is beyond the search for a factor.
        mass, usual = total(plan.marginals[0]), total(self.landscape.product.marginals[0])
        if mass > 0 and not usual / _MASS_RANGE < mass < usual * _MASS_RANGE:
            plan = rescaled(rescaled(plan, mass**-0.5), usual * mass**-0.5)
            moments = self.landscape.moments(plan)
        factor = self.landscape.best_factor(plan, self.landscape.pair(moments, plan))
        return rescaled(plan, factor), factor * moments

    def _adopt(self, plan: Plan, moments: Array, hull: Hull | None = None) -> None:
        self.plan, self._moments = plan, moments
        self._quadratic, self._linear = self.landscape.pair(moments, plan), self.landscape.linear(plan)
        self.value = self._quadratic + self._linear + self.landscape.penalty(plan)
        self._hull = hull or Hull(self.landscape, plan, self._quadratic)

    def _moments_of(self, vertex: Plan) -> Array:
        """From those of the last vertex, when few pairs have changed."""
        last, moments = self._vertex
        if isinstance(last, SparsePlan):
            change = mixed([vertex, last], [1.0, -1.0])
            if (count := change._most_entries(0)) == 0:
                return moments
            if count < vertex._most_entries(0) and not self.landscape.margins.soft:
                return moments + self.landscape.moments(change)
        return self.landscape.moments(vertex)

    def step(self, tol: float) -> bool:
        landscape = self.landscape
        mass, shift = landscape.tangent(self.plan)
        vertex, self.potentials = self.linearised.solve(self._moments, mass, shift, tol / 10)
        self._vertex = vertex, self._moments_of(vertex)
        if not self._feasible:
            self._adopt(*self._rescaled(*self._vertex))
            self._feasible = True
            return False
        cross = landscape.pair(self._moments, vertex)
        gap = 2 * (self._quadratic - cross) + self._linear - landscape.linear(vertex)
        gap += self._tangent_penalty(self.plan, mass, shift) - self._tangent_penalty(vertex, mass, shift)
        # Weak penalties leave so little mass that the whole objective is small.
        scale = min(landscape.scale, abs(self.value) + 1e-3 * landscape.scale) if shift else landscape.scale
        self.residual = max(gap, 0.0) / scale
        vertex, moments = self._rescaled(*self._vertex)
        step, gain = self._line_search(vertex, moments, cross, gap)
        least_gain = tol * abs(self.value) + 1e-13 * landscape.scale
        if self.residual <= tol and gain <= least_gain:
            return not self._exchange(least_gain)
        if step == 1 and not landscape.margins.soft:
            self._adopt(vertex, moments)
        else:
            self._hull.add(vertex, moments, step)
            plan = mixed(self._hull.plans, self._hull.shares)
            self._adopt(plan, landscape.moments(plan), self._hull)
        return False

    def _exchange(self, least_gain: float) -> bool:
        """Leave a stationary point for a lower plan, if exchanging partners finds one."""
        landscape, plan = self.landscape, self.plan
        if not landscape.exchanges or not isinstance(plan, SparsePlan) or len(self._hull.plans) > 1:
            return False
        slope = landscape.form.costs(self._moments, 2 * landscape.problem.alpha, landscape.linear_costs)
        lower = landscape.exchanges.improved(plan, to_host(slope.block(ALL, ALL)), least_gain)
        if lower is not None:
            self._adopt(*self._rescaled(lower, landscape.moments(lower)))
        return lower is not None

    def _tangent_penalty(self, plan: Plan, mass: float, shift: float) -> float:
        soft, weights = self.landscape.margins.soft, self.landscape.weights
        value = sum(2 * rho * mass * float(KL()._total(plan.marginals[k], weights[k])) for k, rho in soft)
        return value + (shift and shift * self.landscape.tangent(plan)[0])

    def _line_search(self, vertex: Plan, moments: Array, cross: float, gap: float) -> tuple[float, float]:
        """The best step toward the vertex, and what it gains. With a penalty, the hull refines the step."""
        landscape = self.landscape
        quadratic = landscape.pair(moments, vertex)
        if landscape.margins.soft:
            gain = self.value - quadratic - landscape.linear(vertex) - landscape.penalty(vertex)
            return float(gain > 0), gain
        curvature = self._quadratic - 2 * cross + quadratic
        step = min(max(gap / (2 * curvature), 0.0), 1.0) if curvature > 0 else 1.0
        return step, step * (gap - step * curvature)


@register
class GromovConditionalGradient(MultiStart):
    """Conditional gradient with exact line search, from several starts. An iteration is one linear problem.

    Args:
        restarts: How many seeded starts follow the profile and the product. By default, as many as are cheap.
        seed: Of those starts.
    """

    name = "gromov_conditional_gradient"
    host_work = "the pivots and the choice of starts"
    _descent = _VertexDescent

    def declines(self, problem: GromovWasserstein) -> str | None:
        return "it solves only the exact problem, epsilon=0" if problem.epsilon else None

    def estimate(self, problem: GromovWasserstein) -> float:
        return 0.1 + 30 * step_seconds(problem)

    def _starts(self, landscape: Landscape, run: Run, best: Callable[[], Descent]) -> Iterator[Plan]:
        problem = landscape.problem
        starts, cheap = Starts(landscape, self.seed), cheap_restarts(problem)
        # Where a descent is dear, a match that leaves next to nothing to gain ends the search.
        hasty = self.restarts is None and cheap == 0
        if max(problem._shape) > 2 * SAMPLE and problem._margins.balanced:
            outer = starts.outermost_match(run, self)
            if outer is not None:
                yield outer
                if hasty and is_close_match(landscape, best().value):
                    return
        if is_huge(problem):
            yield starts.sampled_match(run, self)
            if hasty:
                return
        else:
            yield starts.profile_match()
            if hasty and is_close_match(landscape, best().value):
                return
            if (isometry := starts.isometry()) is not None:
                yield isometry
        yield landscape.product
        for count in range(cheap if self.restarts is None else self.restarts):
            yield starts.anchored(best().plan if count % 2 else None)
