"""The declaration, value, certificate and gradient of weak transport."""

from __future__ import annotations

from typing import Any

from otframe.backends import Array, Place, adapter_of, namespace
from otframe.backends.arrays import divide, dot, total
from otframe.backends.gradients import constant_work, with_gradient_of
from otframe.errors import InputError, require_fits
from otframe.plans import DensePlan
from otframe.problems.balanced import in_gauge
from otframe.problems.base import Result, Solution
from otframe.problems.clouds import CloudsProblem
from otframe.problems.precise import widened, within_marginals
from otframe.problems.report import Certificate
from otframe.problems.weak.objective import Barycentric, Custom, Objective, UserFunctions, WeakFunction


class WeakSolution(Solution):
    """Its potentials (f, g) have fᵢ = C(xᵢ, πᵢ) − ⟨g, πᵢ⟩, the least over all laws.

    Attributes:
        laws: The conditional laws π, `(n, m)`; each row sums to 1.
    """

    laws: Array


class Weak(CloudsProblem):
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
        self._declare(source, target)
        n, m = len(self.source), len(self.target)
        require_fits(f"The {n}×{m} conditional laws", 64.0 * n * m, "Reduce the atoms with Quantization.")
        if cost is None or gradient is None:
            self._require_one_space("The barycentric cost")
            self._functions = None
        else:
            self._functions = UserFunctions(cost, gradient, self.like)
            with constant_work(Place.of(self.like)):
                Custom(self.source, self.target, self._functions).require_matching_gradient()

    @property
    def cost(self) -> WeakFunction | None:
        """The function given, or `None` for the barycentric cost."""
        return None if self._functions is None else self._functions.cost

    def _objective(self) -> Objective:
        if self._functions is None:
            return Barycentric(self.source, self.target)
        return Custom(self.source, self.target, self._functions)

    def evaluate(self, result: Result) -> Solution:
        objective, laws = self._objective(), result.extras["laws"]
        a, g = objective.a, objective.extended(laws, result.extras["g"])
        potentials = in_gauge(objective.costs(laws) - laws @ g, g, a, objective.b)
        residual = float(widened(self)._objective().residual(*widened((laws, g))))
        solution = WeakSolution(
            self, objective.value(laws), DensePlan(a[:, None] * laws), potentials, residual
        )
        return solution._replace(laws=laws)

    def certify(self, solution: Any) -> Certificate:
        objective = self._objective()
        plan, unsent, unmet = within_marginals(solution.plan, objective.a, objective.b)
        coupling, a = plan.dense() + unsent[:, None] * unmet / (total(unmet) or 1.0), objective.a[:, None]
        upper = float(objective.value(namespace(a).where(a > 0, divide(coupling, a), solution.laws)))
        rounding = 8 * solution._rounding * objective.scale
        lower = float(objective.lower(solution.laws, solution.potentials[1])) - rounding
        return Certificate(max(lower, 0.0) if self.cost is None else lower, upper + rounding)

    def differentiate(self, solution: Any) -> Solution:
        (f, g), a = solution.potentials, self.source.weights
        lagrangian = dot(adapter_of(a).detach(a), self._objective().costs(solution.laws))
        lagrangian = lagrangian + dot(f, a) + dot(g, self.target.weights)
        return self._guarded(solution, value=with_gradient_of(solution.value, lagrangian))

    def _probes(self) -> tuple[Array, ...]:
        if self._functions is None:
            return ()
        objective = Custom(self.source, self.target, self._functions)
        return (objective.costs(objective.sample_laws()),)

    def __repr__(self) -> str:
        cost = "barycentric" if self.cost is None else "custom cost"
        return f"Weak({len(self.source)}×{len(self.target)}, {cost})"
