"""The transport problem that is left when the distortion is replaced by its tangent."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np

from otframe.backends import Array, from_host, namespace, to_host
from otframe.backends.arrays import arange, exp, full, log, take, total
from otframe.divergences import KL
from otframe.geometry import Geometry
from otframe.plans import GibbsPlan, Plan, SparsePlan
from otframe.problems.balanced import Balanced
from otframe.problems.base import Problem, Solution
from otframe.problems.bounds import c_transform
from otframe.problems.gromov.loss import SplitLoss
from otframe.problems.gromov.margins import entropy
from otframe.problems.gromov.problem import GromovWasserstein
from otframe.problems.partial import Partial
from otframe.problems.unbalanced import Unbalanced
from otframe.solvers.exact.transport import ExactTransport
from otframe.solvers.gromov.exchanges import Exchanges
from otframe.solvers.loop import Run

_MOST_EXCHANGING_ATOMS = 400
_MOST_LOG_MASS = 200
_LOG_FACTORS = np.linspace(-30, 30, 241)


class Landscape:
    """What all the descents on one problem share.

    Attributes:
        scale: The size of the objective's terms at the product plan.
    """

    def __init__(self, problem: GromovWasserstein) -> None:
        self.problem, self.margins, self.weights = problem, problem._margins, problem._weights
        self.form, self.linear_costs = problem._distortion(), problem._linear_costs()
        self.product = problem._product_plan()
        self.product_moments = self.form.moments(self.product)
        spread = (
            0.0
            if problem.features is None
            else float(self.product.u @ abs(self.linear_costs) @ self.product.v)
        )
        rounding = 2.0**-52 * sum(rho * total(self.weights[k]) ** 2 for k, rho in self.margins.soft)
        self.scale = abs(self.pair(self.product_moments, self.product)) + spread + rounding or 1.0

    @cached_property
    def exchanges(self) -> Exchanges | None:
        """Where they are cheap."""
        problem, loss = self.problem, self.problem._loss
        if sum(problem._shape) > _MOST_EXCHANGING_ATOMS or not isinstance(loss, SplitLoss):
            return None
        return Exchanges(problem.source, problem.target, loss, problem.alpha)

    def moments(self, plan: Plan) -> Array:
        return self.product_moments if plan is self.product else self.form.moments(plan)

    def pair(self, moments: Array, plan: Plan) -> float:
        return self.problem.alpha * float(self.form.pair(moments, plan))

    def linear(self, plan: Plan) -> float:
        return float(self.problem._linear(plan))

    def penalty(self, plan: Plan) -> float:
        return float(self.margins.penalty(plan.marginals, self.weights))

    def tangent(self, plan: Plan) -> tuple[float, float]:
        """The mass m and the shift s with which ρ KL(p⊗p | a⊗a) has the slope of 2ρm KL(p | a) + s Σp."""
        shift = sum(
            2 * rho * float(entropy(plan.marginals[k], self.weights[k])) for k, rho in self.margins.soft
        )
        return self.margins.mass or total(plan.marginals[0]), shift

    def best_factor(self, plan: Plan, quadratic: float) -> float:
        """The multiple of `plan` with the least objective, given its distortion; 1 if the mass is fixed."""
        if self.margins.mass is not None:
            return 1.0
        from scipy.optimize import brentq

        (mass, shift), epsilon = self.tangent(plan), self.problem.epsilon
        stiffness = sum(rho for _, rho in self.margins.soft) * mass**2
        second = quadratic + mass * shift - stiffness
        first = self.linear(plan) + (epsilon and epsilon * (float(plan._information(*self.weights)) - mass))

        def slope(t: float) -> float:  # in t = log(factor), divided by the factor
            return math.exp(t) * (2 * second + stiffness * (4 * t + 2)) + first + epsilon * mass * (t + 1)

        t = _LOG_FACTORS
        best = int(
            np.argmin(np.exp(2 * t) * (second + 2 * stiffness * t) + np.exp(t) * (first + epsilon * mass * t))
        )
        low, high = t[max(best - 1, 0)], t[min(best + 1, len(t) - 1)]
        return math.exp(brentq(slope, low, high, xtol=1e-14) if slope(low) < 0 < slope(high) else t[best])


def rescaled(plan: Plan, factor: float) -> Plan:
    n, m = plan.shape
    return plan if factor == 1 else plan._scaled(full(n, factor, plan._like), full(m, 1.0, plan._like))


class Linearised:
    """Solves one tangent problem after another, each from the answer to the last."""

    def __init__(self, landscape: Landscape, run: Run) -> None:
        self._landscape, self._run = landscape, run
        self._transport: ExactTransport | None = None
        self._last: Solution | None = None

    def solve(
        self, moments: Array, mass: float, shift: float, tol: float
    ) -> tuple[Plan, tuple[Array, Array]]:
        """The plan and the potentials, for the tangent at a plan with these moments and `Landscape.tangent`."""
        landscape, margins, (a, b) = self._landscape, self._landscape.margins, self._landscape.weights
        epsilon = landscape.problem.epsilon
        linear = landscape.linear_costs + shift if shift else landscape.linear_costs
        slope = moments, 2 * landscape.problem.alpha, linear
        if margins.balanced:
            costs, rows, columns = landscape.form.coupling_costs(*slope)
            if epsilon:
                plan, (f, g) = self._inner(Balanced(a, b, geometry=costs, epsilon=epsilon), tol)
            else:
                plan, (f, g) = self._pivot(costs)
            return plan, (f + rows, g + columns)
        costs = landscape.form.costs(*slope)
        if margins.partial:
            return self._inner(Partial(a, b, geometry=costs, mass=mass, epsilon=epsilon), tol)
        first, second = (2 * mass * rho for rho in margins.strengths)
        if margins.mass is None and not epsilon:
            # A constant in the costs only scales the plan, and the descent picks the scale anew.
            least = float(to_host(c_transform(costs, 0 * b, b, 0.0))[to_host(a) > 0].min())
            if abs(least) > _MOST_LOG_MASS * (first + second):
                costs = landscape.form.costs(*slope[:2], linear - least)
        if second == 0:
            return _free_columns(costs, a, b, first, epsilon)
        if first == 0:
            plan, (g, f) = _free_columns(costs.T, b, a, second, epsilon)
            return plan.T, (f, g)
        penalty = (KL(first) if first < math.inf else None, KL(second) if second < math.inf else None)
        return self._inner(Unbalanced(a, b, geometry=costs, penalty=penalty, epsilon=epsilon), tol)

    def _inner(self, problem: Problem, tol: float) -> tuple[Plan, Any]:
        # Missing a tolerance tighter than the user's is no failure: the outer residual is the judge.
        self._last = self._run.solve(problem, required=False, init=self._last, tol=tol)
        if not self._last.converged and not self._last.residual <= max(tol, self._run.tol):
            self._last = self._run.solve(problem, tol=max(tol, self._run.tol))
        return self._last.plan, self._last.potentials

    def _pivot(self, costs: Geometry) -> tuple[Plan, Any]:
        a, b = self._landscape.weights
        earlier = self._transport
        transport = self._transport = (
            ExactTransport(costs, a, b) if earlier is None else earlier.recost(costs)
        )
        return vertex_of(transport.solve(), a), [from_host(part, a) for part in transport.potentials()]


def vertex_of(transport: ExactTransport, like: Array) -> SparsePlan:
    rows, columns, masses = (from_host(part, like) for part in transport.plan())
    return SparsePlan(rows, columns, masses, transport.shape)


def optimal_potential(costs: Geometry, a: Array, b: Array) -> Array:
    """The advice that a certificate needs for its profile bound."""
    return from_host(ExactTransport(costs, a, b).solve().potentials()[1], b)


def _free_columns(costs: Geometry, a: Array, b: Array, strength: float, epsilon: float) -> tuple[Plan, Any]:
    """With nothing asked of the columns, each row chooses alone."""
    xp, g = namespace(b), namespace(b).zeros_like(b)
    if epsilon:
        f = c_transform(costs, g, b, epsilon) / (1 + epsilon / strength)
        return GibbsPlan(costs, a, b, f, g, epsilon), (f, g)
    values, columns = costs.best(xp.where(b > 0, g, -math.inf), 1)
    f, rows = values[:, 0], arange(a.shape[0], a)[a > 0]
    masses = a if strength == math.inf else exp(log(a) - f / strength)
    return SparsePlan(rows, take(columns[:, 0], rows), take(masses, rows), costs.shape), (f, g)
