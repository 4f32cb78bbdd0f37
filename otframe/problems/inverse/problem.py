"""The declaration, value and certificate of inverse transport."""

from __future__ import annotations

import math
from typing import Any, Self

from otframe.backends import Array, HostArray, Place, adapter_of, cached, from_host, move, to_host
from otframe.backends.arrays import dot, full, precision, total
from otframe.backends.gradients import constant_work
from otframe.backends.inputs import as_floats, as_number, common_place, require_weights
from otframe.backends.node import first_array
from otframe.errors import InputError, require_fits
from otframe.geometry.cost_matrix import stored_costs
from otframe.plans import DensePlan, Plan
from otframe.problems.balanced import in_gauge
from otframe.problems.base import Problem, Result, Solution
from otframe.problems.bounds import c_transform
from otframe.problems.epsilon import Relative
from otframe.problems.inverse.loss import Loss
from otframe.problems.inverse.models import BilinearModel, FeatureModel
from otframe.problems.precise import widened
from otframe.problems.report import Certificate


class _Fit:
    """θ and g for the centred features and a unit of mass. They stay on the host in float64 when a solution moves."""

    def __init__(self, theta: HostArray, g: HostArray) -> None:
        self.theta, self.g = theta, g


class InverseSolution(Solution):
    """Its plan and potentials are optimal for the fitted cost.

    Attributes:
        parameters: θ, one for each feature; or the matrix A of the bilinear cost.
        cost: The fitted cost as `Balanced` takes it: a matrix, or a `Bilinear`.
    """

    parameters: Array
    cost: Any
    _fit: _Fit


class Inverse(Problem):
    """min over θ of ⟨C_θ, P̂⟩ + ε KL(P̂ | a⊗b) − OT_ε(C_θ) + l1·‖θ‖₁, for a cost C_θ that is linear in θ.

    This is how far the observed plan P̂ is from optimal between its own marginals a and b: the dual gap at
    ε = 0, and the Fenchel-Young loss ε KL(P̂ | P_θ) otherwise. At ε = 0 a cost has no scale, so θ is held to
    make a unit of mass dearer by 1 under the independent coupling than under P̂.

    Args:
        plan: The observed `(n, m)` masses or counts: an array, a SciPy sparse array or a `Plan`.
        features: R matrices of shape `(n, m)`, for the cost Σ θᵣ C⁽ʳ⁾.
        points: In place of `features`, a pair (x, y) of clouds, for the cost ⟨Ax, y⟩.
        epsilon: The regularisation under which the plan is taken to have arisen. `Relative` scales the root of
            the sum of the features' variances.
        l1: The weight of the penalty that makes θ sparse.
    """

    def __init__(
        self,
        plan: Any,
        features: Any = None,
        *,
        points: Any = None,
        epsilon: float | Relative = 0,
        l1: float = 0,
    ) -> None:
        if (features is None) == (points is None):
            raise InputError(
                "Give either features, a stack of matrices, or points=(x, y) for a bilinear cost."
            )
        plan = _as_matrix(plan)
        model = FeatureModel(features, plan) if points is None else BilinearModel(points, plan)
        self.plan, self._model = move((plan, model), common_place([plan, first_array(model)]))
        self._rounding, self.l1 = precision(self.plan), as_number(l1, "l1")
        if isinstance(epsilon, Relative):
            epsilon = epsilon.ratio * (self._deviation() or 1.0)
        self.epsilon = as_number(epsilon, "epsilon")

    def _deviation(self) -> float:
        """That of a cost whose parameters are ±1 at random; 0 if it is within rounding error."""
        with constant_work(Place.of(self.plan)):
            plan, model = widened((self.plan, self._model))
            square, variance = model.moments(*DensePlan(plan / total(plan)).marginals)
        return math.sqrt(variance) if variance > (4 * self._rounding) ** 2 * square else 0.0

    def _moved_from(self, original: Self) -> Self:
        return self._replace(_rounding=max(self._rounding, precision(self.plan)))

    @cached
    def _loss(self) -> Loss:
        return Loss(*widened((self.plan, self._model)), self.epsilon, self.l1, self._rounding)

    def _result(self, theta: HostArray, plan: Plan, g: Array) -> Result:
        """What a solver found for the `_loss`."""
        a, b = self._loss.a, self._loss.b
        plan = plan._scaled(full(a.shape, self._loss.mass, a), full(b.shape, 1.0, b))
        return Result(move(plan, Place.of(self.plan)), fit=_Fit(theta, to_host(g)))

    def evaluate(self, result: Result) -> Solution:
        loss, fit = self._loss, result.extras["fit"]
        coupling, g = widened(result.plan).dense() / loss.mass, from_host(fit.g, loss.b)
        value = max(loss.upper(fit.theta, g)[0], 0.0)
        if self.epsilon:
            residual = loss.stationarity(fit.theta, loss.mismatch(coupling))
        else:
            residual = max(value - loss.exact_lower(fit.theta, coupling)[0], 0.0) / max(value, 1.0)
        parameters = from_host((fit.theta / loss.features.spreads).reshape(self._model.shape), loss.b)
        potentials = self._potentials(fit.theta, parameters, g)
        parameters, potentials = move((parameters, potentials), Place.of(self.plan))
        solution = InverseSolution(
            self, full((), loss.mass * value, self.plan), result.plan, potentials, residual
        )
        return solution._replace(parameters=parameters, cost=self._model.cost(parameters), _fit=fit)

    def _potentials(self, theta: HostArray, parameters: Array, g: Array) -> tuple[Array, Array]:
        """They take back the mass, and the row terms and column terms that the solver's costs lacked."""
        loss, centred = self._loss, self._loss.features.costs(theta)
        additive = widened(self._model).costs(parameters) - centred
        row_terms = dot(additive, loss.b)
        f = c_transform(stored_costs(centred), g, loss.b, self.epsilon) - self.epsilon * math.log(loss.mass)
        return in_gauge(f + row_terms, g + loss.a @ (additive - row_terms[:, None]), loss.a, loss.b)

    def certify(self, solution: Any) -> Certificate:
        loss, theta = self._loss, solution._fit.theta
        coupling = loss.rounded(solution.plan.dense() / loss.mass)
        upper, size = loss.upper(theta, from_host(solution._fit.g, loss.b))
        if self.epsilon:
            lower, slack = loss.entropic_lower(theta, coupling), 0.0
        else:
            lower, slack = loss.exact_lower(theta, coupling)
        rounding = max(8 * solution._rounding, 1e-12) * (size + abs(upper))
        return Certificate(loss.mass * max(lower - slack - rounding, 0.0), loss.mass * (upper + rounding))

    def _transport_cost(self, solution: Any) -> Array:
        return solution.plan._cost(stored_costs(self._model.costs(solution.parameters)))

    def __repr__(self) -> str:
        n, m = self.plan.shape
        return f"Inverse({n}×{m}, {self._model!r}, epsilon={self.epsilon:g}, l1={self.l1:g})"


def _as_matrix(plan: Any) -> Array:
    if isinstance(plan, Plan) or hasattr(plan, "toarray"):
        size = 64.0 * math.prod(plan.shape)
        require_fits("Fitting a cost to this plan", size, "Fit a sample of the matched pairs.")
        plan = plan.dense() if isinstance(plan, Plan) else plan.toarray()
    matrix = as_floats(plan, "plan")
    if matrix.ndim != 2 or 0 in matrix.shape:
        raise InputError(f"plan must be a matrix of shape (n, m), not {tuple(matrix.shape)}.")
    require_weights(matrix, "plan's entries")
    return adapter_of(matrix).snapshot(matrix)
