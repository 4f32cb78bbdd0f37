"""The way down from one start, with ε > 0."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from otframe.backends import Array, HostArray, from_host, namespace, to_host
from otframe.backends.arrays import dot, largest, total
from otframe.plans import DensePlan, Plan
from otframe.problems.gromov.distortion import DenseDistortion
from otframe.solvers.gromov.extrapolation import Extrapolation
from otframe.solvers.gromov.linearised import Landscape, rescaled
from otframe.solvers.gromov.search import Descent
from otframe.solvers.loop import Run

_MANY_MOMENTS = 250_000  # from here, matrix products and passes over the moments dwarf the sweeps
_FLUSH = 2.0**-60  # added and taken away, it rounds to zero what would be slow subnormal numbers


class _Point(NamedTuple):
    """All that a tangent depends on."""

    moments: Array
    #: The logarithm of the mass, and the shift over the landscape's scale.
    scalars: HostArray


class GibbsDescent(Descent):
    """Seeks the plan that is the entropic optimum of its own tangent.

    The residual estimates the L1 change of the plan in one more plain step, from its change in the last.
    """

    trial_tol = 1e-3

    def __init__(self, landscape: Landscape, start: Plan, run: Run) -> None:
        super().__init__(landscape, start, run)
        self._dense, self._tol = isinstance(landscape.form, DenseDistortion), run.tol
        count = math.prod(landscape.product_moments.shape)
        self._large, self._unit = count >= _MANY_MOMENTS, largest(landscape.product_moments) or 1.0
        self._scalar_weight = count**0.5  # as much as all the moments
        self._guess = self._image(start, landscape.moments(start))[0]
        self._extrapolation = Extrapolation()
        #: The last plan that was accepted, in the form that is quickest to read, and its moments.
        self._held: tuple[Plan, Array] | None = None
        self._noise, self._change = 0.0, 1.0

    def step(self, tol: float) -> bool:
        # Where an outer step is dear, tighter inner solves pay by saving some.
        accuracy = max(min(self._change / 100, 1e-3) * (0.01 if self._large else 1.0), self._tol / 2)
        plan, potentials = self._solve_tangent(accuracy)
        held = DensePlan(plan._dense())._replace(marginals=plan.marginals) if self._dense else plan
        moments, change = self._moments_and_change(held)
        image, value, factor = self._image(held, moments)
        value += self._entropic_term(plan, held, factor)
        noise = self._noise_of(accuracy, potentials)
        if self._held is not None and not value <= self.value + noise + self._noise:
            self._take(self._extrapolation.retreat())
            return False
        move = self._move_to(image)
        if self._held is not None:
            self._change = max(min(change * self._extrapolation.contraction(move), 2.0), abs(factor - 1))
        self.plan, self.potentials, self.value = plan, potentials, value
        self._held, self._noise, self.residual = (held, moments), noise, max(self._change, accuracy)
        if self.residual > self._tol:
            self._take(self._extrapolation.advance(move))
        return self.residual <= tol

    def _solve_tangent(self, accuracy: float) -> tuple[Plan, Any]:
        landscape, (log_mass, shift) = self.landscape, self._guess.scalars.tolist()
        mass = landscape.margins.mass or float(np.exp(np.clip(log_mass, -60, 60)))
        shift = shift * landscape.scale if landscape.margins.soft else 0.0
        return self.linearised.solve(self._guess.moments, mass, shift, accuracy)

    def _moments_and_change(self, plan: Plan) -> tuple[Array, float]:
        """The plan's moments, and its L1 distance from the last plan, relative to its mass."""
        form, mass = self.landscape.form, total(plan.marginals[0])
        if self._held is None:
            return form.moments(plan), math.nan
        earlier, moments = self._held
        if not (self._large and isinstance(form, DenseDistortion)):
            strips = zip(plan._strips(), earlier._strips(), strict=True)
            return form.moments(plan), sum(total(abs(new - old)) for (_, new), (_, old) in strips) / mass
        difference = self._narrowed(plan._dense() - earlier._dense(), mass)
        difference += _FLUSH
        difference -= _FLUSH
        change = float(namespace(difference).sum(abs(difference)))
        # Float32 products of the difference serve where their rounding moves the next plan by less than tol.
        if form.narrows and 2.0**-23 * change * self._unit < self._tol * self.landscape.problem.epsilon / 2:
            return form.updated(moments, difference, mass), change
        return form.moments(plan), change

    def _image(self, plan: Plan, moments: Array) -> tuple[_Point, float, float]:
        """The point of the plan's best multiple, its objective without the entropic term, and the factor."""
        landscape = self.landscape
        quadratic = landscape.pair(moments, plan)
        if (factor := landscape.best_factor(plan, quadratic)) != 1:
            plan, moments = rescaled(plan, factor), factor * moments
        mass, shift = landscape.tangent(plan)
        value = factor**2 * quadratic + landscape.linear(plan) + landscape.penalty(plan)
        return _Point(moments, np.array([np.log(mass), shift / landscape.scale])), value, factor

    def _narrowed(self, difference: Array, unit: float) -> Array:
        """A temporary array over `unit`, in float32 if it is large."""
        xp = namespace(difference)
        difference *= 1 / unit
        return xp.astype(difference, xp.float32) if self._large else difference

    def _move_to(self, image: _Point) -> Array:
        """From the guess, as one vector."""
        xp, (moments, scalars) = namespace(image.moments), self._guess
        head = xp.reshape(self._narrowed(image.moments - moments, self._unit), (-1,))
        return xp.concat([head, from_host(self._scalar_weight * (image.scalars - scalars), head)])

    def _take(self, stride: Array) -> None:
        xp, (moments, scalars) = namespace(stride), self._guess
        moved = xp.astype(xp.reshape(stride[:-2], moments.shape), moments.dtype)
        moved *= self._unit
        moved += moments
        self._guess = _Point(moved, scalars + to_host(stride[-2:]) / self._scalar_weight)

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
