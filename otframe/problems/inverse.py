"""Learning the cost from an observed plan."""

from __future__ import annotations

import math
from typing import Any, Self

import numpy as np

from otframe.backends import Array, HostArray, adapter_of, cached, from_host, move, namespace, to_host
from otframe.backends.arrays import dot, precision, total
from otframe.backends.inputs import as_floats, as_number, common_place, require_finite, require_weights
from otframe.costs import Bilinear
from otframe.errors import InfeasibleError, InputError, require_fits
from otframe.geometry.cost_matrix import stored_costs
from otframe.measures.measure import as_points
from otframe.plans import DensePlan, Plan
from otframe.problems.balanced import Balanced, in_gauge, marginal_error
from otframe.problems.base import Problem, Result, Solution
from otframe.problems.bounds import c_transform, dual_bound
from otframe.problems.inverse_features import Features, Matrices, Products, Response
from otframe.problems.precise import widened, within_marginals
from otframe.problems.report import Certificate


class InverseSolution(Solution):
    """Its plan and potentials are optimal for the fitted cost.

    Attributes:
        parameters: θ, one for each feature; or the matrix A of the bilinear cost.
        cost: The fitted cost as `Balanced` takes it: a matrix, or a `Bilinear`.
    """

    parameters: Array
    cost: Any


class Inverse(Problem):
    """min over θ of ⟨C_θ, P̂⟩ + ε KL(P̂ | a⊗b) − OT_ε(C_θ) + l1·‖θ‖₁, for a cost C_θ that is linear in θ.

    This is how far the observed plan P̂ is from optimal between its own marginals a and b: the dual gap at
    ε = 0, and the Fenchel-Young loss ε KL(P̂ | P_θ) otherwise. At ε = 0 a cost has no scale, so θ is held to
    make a unit of mass dearer by 1 under the independent coupling than under P̂.

    Args:
        plan: The observed `(n, m)` masses or counts: an array, a SciPy sparse array or a `Plan`.
        features: R matrices of shape `(n, m)`, for the cost Σ θᵣ C⁽ʳ⁾.
        points: In place of `features`, a pair (x, y) of clouds, for the cost ⟨Ax, y⟩.
        epsilon: The regularisation under which the plan is taken to have arisen.
        l1: The weight of the penalty that makes θ sparse.
    """

    def __init__(
        self, plan: Any, features: Any = None, *, points: Any = None, epsilon: float = 0, l1: float = 0
    ) -> None:
        self.epsilon, self.l1 = as_number(epsilon, "epsilon"), as_number(l1, "l1")
        if isinstance(plan, Plan) or hasattr(plan, "toarray"):
            size = 64.0 * math.prod(plan.shape)
            require_fits("Fitting a cost to this plan", size, "Fit a sample of the matched pairs.")
            plan = plan.dense() if isinstance(plan, Plan) else plan.toarray()
        observed = as_floats(plan, "plan")
        if observed.ndim != 2 or 0 in observed.shape:
            raise InputError(f"plan must be a matrix of shape (n, m), not {tuple(observed.shape)}.")
        require_weights(observed, "plan's entries")
        basis = _basis(features, points, observed)
        given = tuple(adapter_of(array).snapshot(array) for array in (observed, *basis))
        given = move(given, common_place(given))
        self.observed, self._basis, self._rounding = given[0], given[1:], precision(given[0])

    def _moved_from(self, original: Self) -> Self:
        return self._replace(_rounding=max(self._rounding, precision(self.observed)))

    @cached
    def _marginals(self) -> tuple[Array, Array]:
        return DensePlan(self.observed).marginals

    @cached
    def _mass(self) -> float:
        return total(self.observed)

    @cached
    def _features(self) -> Features:
        if len(self._basis) == 1:
            return Matrices(self._basis[0], *self._marginals, self._rounding)
        return Products(self._basis[0], self._basis[1], *self._marginals, self._rounding)

    @cached
    def _penalties(self) -> HostArray:
        spreads = self._features.spreads
        return self.l1 / np.where(np.isfinite(spreads), spreads, 1.0)

    @cached
    def _advantage(self) -> HostArray:
        """How much less of each feature the observed plan has than the independent one, which has none."""
        advantage = -self._features.moments(self.observed)
        if not self.epsilon and np.abs(advantage).max() <= 64 * self._rounding * self._mass:
            raise InfeasibleError(
                "No feature tells the plan from the independent coupling, so no cost makes it the better one. "
                "Add features that depend on both sides, or use epsilon > 0."
            )
        return advantage

    @cached
    def _entropy(self) -> float:
        return self._regularisation(self.observed) if self.epsilon else 0.0

    def _regularisation(self, coupling: Array) -> float:
        information = float(DensePlan(coupling)._information(*self._marginals))
        return self.epsilon * (information + self._mass * (self._mass - 1))

    def _forward(self, theta: HostArray) -> Balanced:
        return Balanced(*self._marginals, self._features.costs(theta), epsilon=self.epsilon)

    def _loss(self, theta: HostArray, optimum: float) -> float:
        return float(self._entropy - theta @ self._advantage - optimum + self._penalties @ np.abs(theta))

    def _mismatch(self, coupling: Array) -> HostArray:
        """The observed moments less the coupling's: the gradient of the loss, if the coupling is optimal."""
        return -self._advantage - self._features.moments(coupling)

    def _stationarity(self, theta: HostArray, coupling: Array) -> float:
        gradient, penalties = self._mismatch(coupling), self._penalties
        excess = np.where(
            theta != 0, np.abs(gradient + penalties * np.sign(theta)), np.abs(gradient) - penalties
        )
        return float(max(excess.max(), 0.0)) / self._mass

    def _full_costs(self, parameters: Array) -> Array:
        if len(self._basis) == 1:
            return namespace(parameters).tensordot(parameters, self._basis[0], axes=1)
        return self._basis[0] @ parameters.T @ self._basis[1].T

    def evaluate(self, result: Result) -> Solution:
        wide, theta, like = widened(self), result.extras["theta"], self.observed
        (a, b), g, coupling = wide._marginals, widened(result.potentials)[1], widened(result.plan).dense()  # type: ignore[index]
        shape = (-1,) if len(self._basis) == 1 else (self._basis[1].shape[1], -1)
        parameters = (theta / wide._features.spreads).reshape(shape)
        centred = wide._features.costs(theta)
        value = wide._upper(theta, g)[0]
        if self.epsilon:
            residual = wide._stationarity(theta, coupling)
        else:
            residual = max(value - wide._exact_lower(theta, coupling)[0], 0.0) / max(value, wide._mass)
        # The solver saw the costs without their row terms and column terms, which the potentials take back.
        additive = wide._full_costs(from_host(parameters, a)) - centred
        f = c_transform(stored_costs(centred), g, b, self.epsilon) + dot(additive, b) / wide._mass
        g = g + a @ (additive - dot(additive, b)[:, None] / wide._mass) / wide._mass
        potentials = tuple(from_host(to_host(potential), like) for potential in in_gauge(f, g, a, b))
        solution = InverseSolution(self, from_host(max(value, 0.0), like), result.plan, potentials, residual)
        solution.parameters = from_host(parameters, like)
        solution.cost = (
            self._full_costs(solution.parameters) if len(shape) == 1 else Bilinear(solution.parameters)
        )
        return solution._replace(_fit=_Fit(theta, to_host(widened(result.potentials)[1])))  # type: ignore[index]

    def _upper(self, theta: HostArray, g: Array) -> tuple[float, float]:
        """At least the loss of θ, and the size of its terms."""
        optimum, size = dual_bound(
            stored_costs(self._features.costs(theta)), *self._marginals, g, self.epsilon
        )
        return self._loss(theta, optimum), size + self._mass * float(np.abs(theta).sum())

    def _exact_lower(self, theta: HostArray, coupling: Array) -> tuple[float, float]:
        """The largest τ·mass with |mismatch − τ·advantage| ≤ l1 up to rounding, and what that rounding is worth."""
        mismatch, advantage = self._mismatch(coupling), self._advantage
        slack = max(1e-10, 4 * self._rounding) * self._mass
        room = self._penalties + slack
        ceilings = (mismatch * np.sign(advantage) + room)[advantage != 0] / np.abs(advantage[advantage != 0])
        rate = float(ceilings.min())
        feasible = (np.abs(mismatch - rate * advantage) <= room + slack).all()
        return rate * self._mass if feasible and rate > 0 else 0.0, 2 * slack * float(np.abs(theta).sum())

    def _entropic_lower(self, coupling: Array) -> float:
        """The dual value of a coupling whose moments are brought to within l1 of the observed ones.

        Mixing it with the observed plan always does that. A linear correction loses less, if it stays positive.
        """
        mismatch, limits = self._mismatch(coupling), self._penalties
        share = float((limits / np.maximum(np.abs(mismatch), limits + 1e-300)).min())
        couplings = [self.observed + share * (coupling - self.observed)]
        moved = Response(self._features, coupling).moved(mismatch - np.clip(mismatch, -limits, limits))
        moved = namespace(moved).clip(moved, min=0.0)
        errors = marginal_error(DensePlan(moved), *self._marginals), np.abs(self._mismatch(moved)) - limits
        if max(errors[0], errors[1].max() / self._mass) <= max(1e-12, 4 * self._rounding):
            couplings.append(moved)
        return self._entropy - min(map(self._regularisation, couplings))

    def certify(self, solution: Any) -> Certificate:
        theta, (a, b) = solution._fit.theta, self._marginals
        plan, unsent, unmet = within_marginals(DensePlan(solution.plan.dense()), a, b)
        coupling = plan.dense() + unsent[:, None] * unmet / (total(unmet) or 1.0)
        upper, size = self._upper(theta, from_host(solution._fit.g, a))
        lower, slack = (
            (self._entropic_lower(coupling), 0.0) if self.epsilon else self._exact_lower(theta, coupling)
        )
        rounding = max(8 * solution._rounding, 1e-12) * size
        return Certificate(max(lower - slack - rounding, 0.0), upper + rounding)

    def _transport_cost(self, solution: Any) -> Array:
        return solution.plan._cost(stored_costs(self._full_costs(solution.parameters)))

    def __repr__(self) -> str:
        n, m = self.observed.shape
        model = f"{self._basis[0].shape[0]} features" if len(self._basis) == 1 else "bilinear"
        return f"Inverse({n}×{m}, {model}, epsilon={self.epsilon:g}, l1={self.l1:g})"


class _Fit:
    """The parameters and the potential in the units of the centred features, on the host."""

    def __init__(self, theta: HostArray, g: HostArray) -> None:
        self.theta, self.g = theta, g


def _basis(features: Any, points: Any, observed: Array) -> tuple[Array, ...]:
    n, m = observed.shape
    if (features is None) == (points is None):
        raise InputError("Give either features, a stack of matrices, or points=(x, y) for a bilinear cost.")
    if points is not None:
        if not isinstance(points, tuple | list) or len(points) != 2:
            raise InputError("points must be a pair (x, y) of clouds.")
        x, y = (as_points(getattr(side, "points", side), "points", observed) for side in points)
        if (x.shape[0], y.shape[0]) != (n, m):
            raise InputError(f"plan has shape {(n, m)}, but points has {x.shape[0]} and {y.shape[0]} rows.")
        return x, y
    if isinstance(features, tuple | list) and features:
        matrices = [as_floats(matrix, "features", observed) for matrix in features]
        if (shapes := {tuple(matrix.shape) for matrix in matrices}) != {(n, m)}:
            raise InputError(f"Each feature must have the plan's shape {(n, m)}; got {sorted(shapes)}.")
        matrices = move(matrices, common_place(matrices))
        features = namespace(matrices[0]).stack(matrices)
    features = as_floats(features, "features", observed)
    if features.ndim != 3 or tuple(features.shape[1:]) != (n, m) or not features.shape[0]:
        raise InputError(
            f"features must have shape (R, {n}, {m}), like the plan, not {tuple(features.shape)}."
        )
    require_finite(features, "features")
    return (features,)
