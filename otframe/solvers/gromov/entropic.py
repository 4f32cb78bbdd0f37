"""Gromov-Wasserstein with ε > 0."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from otframe.backends import Array, from_host, namespace, to_host
from otframe.backends.arrays import dot, largest, precision, total
from otframe.plans import DensePlan, Plan
from otframe.problems.base import Result
from otframe.problems.gromov.distortion import DenseDistortion
from otframe.problems.gromov.problem import GromovWasserstein
from otframe.solvers.gromov.conditional_gradient import GromovConditionalGradient
from otframe.solvers.gromov.extrapolation import Extrapolation
from otframe.solvers.gromov.linearised import Landscape, rescaled
from otframe.solvers.gromov.search import (
    Descent,
    MultiStart,
    cheap_restarts,
    is_close_match,
    is_huge,
    step_seconds,
)
from otframe.solvers.gromov.starts import Starts
from otframe.solvers.loop import Run
from otframe.solvers.registry import register

_EXACT_STEPS = 400
_MANY_PAIRS = 250_000
_RESTARTS_FOR_ONE = 8  # an entropic descent costs about this many exact ones


class _GibbsDescent(Descent):
    """Seeks the plan that is the entropic optimum of its own tangent.

    A point is all that a tangent depends on: the moments, then the log of the mass and the shift. The residual
    estimates the L1 change of the plan in one more plain step, from its change in the last.
    """

    trial_tol = 1e-3

    def __init__(self, landscape: Landscape, start: Plan, run: Run) -> None:
        super().__init__(landscape, start, run)
        self._dense, self._tol = isinstance(landscape.form, DenseDistortion), run.tol
        # Makes the last two entries of a point count as much as all the moments.
        moments = landscape.product_moments
        self._largest_moment = largest(moments) or 1.0
        self._unit = math.prod(moments.shape) ** 0.5 * self._largest_moment
        self._anchor: tuple[Array, Array] | None = None
        self._guess = self._image(start)[0]
        self._extrapolation = Extrapolation(self._guess)
        self._held: Plan | None = None
        self._noise, self._change = 0.0, 1.0
        # Large matrix products dwarf the sweeps, so tighter inner solves pay by saving outer steps.
        self._care = 0.01 if self._dense and math.prod(moments.shape) >= _MANY_PAIRS else 1.0

    def _moments(self, plan: Plan) -> Array:
        """From the last plan's, where float32 rounding of the difference moves the next plan by less than tol."""
        form, moments = self.landscape.form, None
        if not (isinstance(plan, DensePlan) and isinstance(form, DenseDistortion)):
            return self.landscape.moments(plan)
        if self._anchor is not None:
            change, earlier = plan.matrix - self._anchor[0], self._anchor[1]
            error = 2.0**-23 * total(abs(change)) / total(plan.marginals[0]) * self._largest_moment
            if (
                1e-10 < self._largest_moment < 1e10
                and 1e-30 < error < self._tol * self.landscape.problem.epsilon / 2
            ):
                moments = form.updated(earlier, change)
        moments = form.moments(plan) if moments is None else moments
        self._anchor = plan.matrix, moments
        return moments

    def _image(self, plan: Plan) -> tuple[Array, float, float]:
        """The point of the plan's best multiple, its objective without the entropic term, and the factor."""
        landscape, xp = self.landscape, namespace(plan._like)
        moments = self._moments(plan)
        quadratic = landscape.pair(moments, plan)
        if (factor := landscape.best_factor(plan, quadratic)) != 1:
            plan, moments = rescaled(plan, factor), factor * moments
        mass, shift = landscape.tangent(plan)
        scalars = from_host(self._unit * np.array([np.log(mass), shift / landscape.scale]), moments)
        value = factor**2 * quadratic + landscape.linear(plan) + landscape.penalty(plan)
        return xp.concat([xp.reshape(moments, (-1,)), scalars]), value, factor

    def step(self, tol: float) -> bool:
        landscape, guess = self.landscape, self._guess
        moments = namespace(guess).reshape(guess[:-2], landscape.product_moments.shape)
        log_mass, shift = to_host(guess[-2:]) / self._unit
        mass = landscape.margins.mass or float(np.exp(np.clip(log_mass, -60, 60)))
        accuracy = max(min(self._change / 100, 1e-3) * self._care, self._tol / 2)
        shift = float(shift) * landscape.scale if landscape.margins.soft else 0.0
        plan, potentials = self.linearised.solve(moments, mass, shift, accuracy)
        held = DensePlan(plan._dense()) if self._dense else plan
        image, value, factor = self._image(held)
        value += self._entropic_term(plan, held, factor)
        noise = self._noise_of(accuracy, potentials)
        if self._held is not None and not value <= self.value + noise + self._noise:
            self._guess = self._extrapolation.retreat()
            return False
        image -= guess
        if self._held is not None:
            change = _distance(held, self._held) / total(held.marginals[0])
            self._change = max(
                min(change * self._extrapolation.contraction(guess, image), 2.0), abs(factor - 1)
            )
        self.residual = max(self._change, accuracy)
        self.plan, self.potentials, self.value, self._held, self._noise = plan, potentials, value, held, noise
        if self.residual > self._tol:
            self._guess = self._extrapolation.advance(guess, image)
        return self.residual <= tol

    def _entropic_term(self, plan: Any, held: Plan, factor: float) -> float:
        """ε KL(factor · P | a⊗b), for a Gibbs plan that is also at hand as `held`."""
        (a, b), epsilon = self.landscape.weights, self.landscape.problem.epsilon
        (p, q), mass = held.marginals, total(held.marginals[0])
        information = float(dot(plan.f, p) + dot(plan.g, q) - held._cost(plan.geometry))
        return factor * information + epsilon * (factor * mass * (math.log(factor) - 1) + total(a) * total(b))

    def _noise_of(self, accuracy: float, potentials: Any) -> float:
        """How far a marginal error of `accuracy` can move the objective."""
        terms = sum(total(abs(f) * w) for f, w in zip(potentials, self.landscape.weights, strict=True))
        return accuracy * (terms + self.landscape.problem.epsilon * total(self.landscape.product.u))


def _distance(first: Plan, second: Plan) -> float:
    if isinstance(first, DensePlan) and isinstance(second, DensePlan):
        return total(abs(first.matrix - second.matrix))
    return sum(
        total(abs(one - other))
        for (_, one), (_, other) in zip(first._strips(), second._strips(), strict=True)
    )


@register
class GromovSinkhorn(MultiStart):
    """Warm-started entropic transport on successive tangents. An iteration is one such problem.

    It starts from the unregularised solution, and from the product plan.

    Args:
        restarts: How many seeded starts the unregularised search makes; one in eight is made here too. By
            default, as many as are cheap.
        seed: Of those starts.
    """

    name = "gromov_sinkhorn"
    host_work = "the choice of starts"
    _descent = _GibbsDescent

    def declines(self, problem: GromovWasserstein) -> str | None:
        return None if problem.epsilon else "it needs epsilon > 0"

    def estimate(self, problem: GromovWasserstein) -> float:
        return 0.2 + 100 * step_seconds(problem)

    def solve(self, problem: GromovWasserstein, run: Run) -> Result:
        result = super().solve(problem, run)
        if result.potentials is not None:  # the plan is about to be held in the problem's precision
            plan = result.plan
            size = (total(abs(plan.f) * plan.a) + total(abs(plan.g) * plan.b)) / total(plan.a)
            run.allow_rounding(min(3 * precision(problem.like) * size / problem.epsilon, 2e-2))
        return result

    def _starts(self, landscape: Landscape, run: Run, best: Callable[[], Descent]) -> Iterator[Plan]:
        problem = landscape.problem
        restarts = cheap_restarts(problem) if self.restarts is None else self.restarts
        exact = GromovConditionalGradient(self.restarts, self.seed)
        sharp = run.solve(
            problem._replace(epsilon=0.0), exact, required=False, tol=1e-3, max_iter=_EXACT_STEPS
        )
        if math.isfinite(float(sharp.value)):
            yield sharp.plan
            hasty = self.restarts is None and restarts == 0
            if hasty and (is_huge(problem) or is_close_match(landscape, float(sharp.value))):
                return
        yield landscape.product
        starts = Starts(landscape, self.seed)
        for _ in range(restarts // _RESTARTS_FOR_ONE):
            yield starts.anchored(None)
