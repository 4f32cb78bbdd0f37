"""Transport whose cost depends on the whole law of where each atom goes."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from otframe.backends import Array, Place, adapter_of, cached, from_host, namespace
from otframe.backends.arrays import divide, dot, largest, masked_product, precision, total
from otframe.backends.gradients import constant_work, with_gradient_of
from otframe.backends.inputs import as_floats, require_finite
from otframe.errors import GradientError, InputError, require_fits
from otframe.plans import DensePlan
from otframe.problems.balanced import evened, in_gauge, require_equal_masses
from otframe.problems.base import Result, Solution
from otframe.problems.pairwise import PairwiseProblem
from otframe.problems.precise import widened, within_marginals
from otframe.problems.report import Certificate

WeakFunction = Callable[[Array, Array, Array], Array]


class WeakSolution(Solution):
    """Its potentials (f, g) have fᵢ = C(xᵢ, πᵢ) − ⟨g, πᵢ⟩, the least over all laws.

    Attributes:
        laws: The conditional laws π, `(n, m)`; each row sums to 1.
    """

    laws: Array


class Weak(PairwiseProblem):
    """min Σ aᵢ C(xᵢ, πᵢ) over couplings P, where πᵢ = Pᵢ / aᵢ is the law of where atom i goes.

    Args:
        source: A measure of atoms, or a bare `(n, d)` cloud.
        target: Likewise, of the same mass.
        cost: `cost(x, y, laws)` gives the n values of C for `(n, m)` laws. It is convex and smooth in each
            row, and defined for positive rows whose sum is a little off 1. By default ‖xᵢ − mean of πᵢ‖².
        gradient: `gradient(x, y, laws)` gives the `(n, m)` derivatives of `cost` in the laws.
    """

    def __init__(
        self,
        source: Any,
        target: Any,
        cost: WeakFunction | None = None,
        *,
        gradient: WeakFunction | None = None,
    ) -> None:
        if (cost is not None or gradient is not None) and not (callable(cost) and callable(gradient)):
            raise InputError("A weak cost needs two functions of (x, y, laws): cost= and its gradient=.")
        self._declare(source, target, None if cost is None else _no_pair_cost, None, 0)
        require_equal_masses(self.source.weights, self.target.weights)
        n, m = self.geometry.shape
        require_fits(f"The {n}×{m} conditional laws", 64.0 * n * m, "Reduce the atoms with Quantization.")
        self._cost = None if cost is None or gradient is None else _UserCost(cost, gradient, self.like)
        if self._cost is not None:
            with constant_work(Place.of(self.like)):
                self._require_matching_gradient()

    @property
    def _points(self) -> tuple[Array, Array]:
        """Centred for the barycentric cost, whose means would otherwise cancel far from the origin."""
        x, y = self._positions("source", "Weak"), self._positions("target", "Weak")
        centre = adapter_of(y).detach(namespace(y).mean(y, axis=0))
        return (x, y) if self._cost else (x - centre, y - centre)

    def _costs(self, laws: Array) -> Array:
        x, y = self._points
        if self._cost:
            return self._cost.call("cost", x, y, laws)
        steps = laws @ y - x
        return dot(steps, steps)

    def _slopes(self, laws: Array) -> Array:
        x, y = self._points
        return self._cost.call("gradient", x, y, laws) if self._cost else 2 * (laws @ y - x) @ y.T

    def _sample_laws(self) -> tuple[Array, Array]:
        """The independent coupling's laws, and laws that are seeded distortions of them."""
        b = self.target.weights / total(self.target.weights)
        tilted = b * from_host(np.random.default_rng(0).uniform(0.2, 1, self.geometry.shape), b)
        xp = namespace(b)
        return b * xp.ones_like(tilted), tilted / xp.sum(tilted, axis=1, keepdims=True)

    def _require_matching_gradient(self) -> None:
        start, end = self._sample_laws()
        middle, step, xp = (start + end) / 2, (end - start) / 20, namespace(start)
        costs, slopes = self._costs(middle), xp.where(middle > 0, self._slopes(middle), 0.0)
        require_finite(costs, "The weak cost")
        require_finite(slopes, "The weak cost's gradient")
        ahead, behind = self._costs(middle + step) - costs, costs - self._costs(middle - step)
        slope, slack = dot(slopes, step), 1e3 * precision(costs) * (largest(costs) + largest(slopes))
        if not bool(xp.all((behind - slack <= slope) & (slope <= ahead + slack))):
            raise InputError(
                "gradient is not the derivative of cost in the laws, or cost is not convex in them."
            )

    @cached
    def _scale(self) -> float:
        """The size of the objective's terms, below a hundredth of which the value counts as zero."""
        a, b = self.source.weights, self.target.weights
        if self._cost is None:
            return sum(total(w * dot(z, z)) for w, z in zip((a, b), self._points, strict=True))
        laws = self._sample_laws()[1]
        return total(a * abs(self._costs(laws))) + total(a @ abs(masked_product(laws, self._slopes(laws))))

    def _lower(self, laws: Array, g: Array) -> float:
        """The dual value of g for the costs' tangents at `laws`, which lie below them."""
        xp, (a, b) = namespace(g), evened(self.source.weights, self.target.weights)
        reduced = xp.where(b > 0, self._slopes(laws) - g, math.inf)
        regret = dot(laws, xp.where(laws > 0, reduced - xp.min(reduced, axis=1, keepdims=True), 0.0))
        return total(masked_product(a, self._costs(laws) - laws @ g - regret)) + total(g * b)

    def _residual(self, laws: Array, g: Array) -> float:
        a, b = evened(self.source.weights, self.target.weights)
        value = total(a * self._costs(laws))
        gap = abs(value - self._lower(laws, g)) / (max(abs(value), 1e-2 * self._scale) or 1.0)
        return gap + total(abs(a @ laws - b)) / total(b)

    def evaluate(self, result: Result) -> Solution:
        laws, g = result.extras["laws"], result.extras["g"]
        xp, (a, b) = namespace(g), evened(self.source.weights, self.target.weights)
        costs, slopes = self._costs(laws), self._slopes(laws)
        tangents = dot(laws, xp.where(laws > 0, slopes - g, 0.0))[:, None]
        extended = xp.min(slopes - tangents, axis=0)
        g = xp.where((b > 0) | ~xp.isfinite(extended), g, extended)
        solution = WeakSolution(
            self,
            dot(a, costs),
            DensePlan(a[:, None] * laws),
            in_gauge(costs - laws @ g, g, a, b),
            widened(self)._residual(*widened((laws, g))),
        )
        solution.laws = laws
        return solution

    def certify(self, solution: Any) -> Certificate:
        xp, (a, b) = namespace(self.like), evened(self.source.weights, self.target.weights)
        plan, unsent, unmet = within_marginals(solution.plan, a, b)
        coupling = plan.dense() + unsent[:, None] * unmet / (total(unmet) or 1.0)
        laws = xp.where(a[:, None] > 0, divide(coupling, a[:, None]), solution.laws)
        rounding = 8 * solution._rounding * self._scale
        lower = self._lower(solution.laws, solution.potentials[1]) - rounding
        return Certificate(lower if self._cost else max(lower, 0.0), total(a * self._costs(laws)) + rounding)

    def differentiate(self, solution: Any) -> Solution:
        (f, g), a = solution.potentials, self.source.weights
        lagrangian = dot(adapter_of(a).detach(a), self._costs(solution.laws))
        lagrangian = lagrangian + dot(f, a) + dot(g, self.target.weights)
        return self._guarded(solution, value=with_gradient_of(solution.value, lagrangian))

    def _probes(self) -> tuple[Array, ...]:
        return (self._costs(self._sample_laws()[1]),) if self._cost else ()

    def _transport_cost(self, solution: Solution) -> Array:
        return solution.value

    def __repr__(self) -> str:
        cost = "barycentric" if self._cost is None else "custom cost"
        return f"Weak({len(self.source)}×{len(self.target)}, {cost})"


def _no_pair_cost(x: Array, y: Array) -> Array:
    """A stand-in that lets the two measures differ in dimension."""
    return 0 * (x[..., 0] + y[..., 0])


class _UserCost:
    """The user's functions, called in the library and on the device where they were declared."""

    def __init__(self, cost: WeakFunction, gradient: WeakFunction, like: Array) -> None:
        self._functions, self._like = {"cost": cost, "gradient": gradient}, adapter_of(like).detach(like)

    def call(self, name: str, x: Array, y: Array, laws: Array) -> Array:
        here, home = Place.of(laws), Place.of(self._like)
        arguments = map(Place(home.adapter, home.device, here.dtype).receive, (x, y, laws))
        found = as_floats(self._functions[name](*arguments), f"The result of {name}", laws)
        shape = tuple(laws.shape[: 1 if name == "cost" else 2])
        if tuple(found.shape) != shape:
            raise InputError(f"{name}(x, y, laws) must have shape {shape}, not {tuple(found.shape)}.")
        if adapter_of(found) is not here.adapter and adapter_of(found).tracks_gradient(found):
            raise GradientError("The weak cost has torch parameters: give the points as torch tensors too.")
        return here.receive(found)
