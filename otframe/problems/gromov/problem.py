"""Transport between spaces that share no coordinates."""

from __future__ import annotations

import math
from typing import Any

from otframe.backends import Array, Place, move, namespace
from otframe.backends.arrays import dot, full, item_size, total
from otframe.backends.gradients import tracked_arrays, with_gradient_of, without_gradient
from otframe.backends.inputs import as_number, common_place
from otframe.errors import InputError, require_fits
from otframe.geometry import CostMatrix, Geometry
from otframe.geometry.base import ALL
from otframe.geometry.space import Space, as_space, matrix_space
from otframe.measures.measure import points_of
from otframe.plans import Plan, SparsePlan
from otframe.problems.balanced import evened, in_gauge
from otframe.problems.base import Problem, Result, Solution
from otframe.problems.epsilon import Relative, resolve_epsilon
from otframe.problems.gromov.bounds import lower_bound, upper_bound
from otframe.problems.gromov.distortion import DenseDistortion, Distortion, sparse_distortion
from otframe.problems.gromov.factored import FactoredDistortion, squared_euclidean_points
from otframe.problems.gromov.loss import SquareLoss, as_loss
from otframe.problems.gromov.margins import declare_margins
from otframe.problems.gromov.product import ProductPlan
from otframe.problems.report import Certificate

_MOST_SUMMED_ENTRIES = 2_000  # past it, a factored value comes from the moments


class LocalSolution(Solution):
    """The answer to a problem that is not convex."""

    @property
    def local_optimum(self) -> bool:
        """Whether the solver reached a stationary point. Only a closed `certificate()` proves it global."""
        return self.converged

    def _summary(self) -> dict[str, str]:
        note = "local; certificate() bounds the global one"
        return super()._summary() | {"optimum": note * self.local_optimum}


class GromovWasserstein(Problem):
    """min E(P) + ε KL(P | a⊗b) over couplings, where E(P) = Σ L(Dᵢₖ, D′ⱼₗ) Pᵢⱼ Pₖₗ.

    The problem is not convex: a solution is a local optimum, and its certificate bounds the global one.

    Args:
        source: A `Space`. A measure or a cloud has Euclidean distances, and a graph has uniform weights.
        target: Likewise.
        loss: L. (u − v)² by default; or `KL()`, a `Cost` on the line, or a function of two broadcastable arrays.
        features: An n×m matrix or geometry M of costs between the atoms. E becomes (1 − α)⟨M, P⟩ + αE.
        alpha: α, in [0, 1]. It needs `features`.
        epsilon: 0, a positive number, or `Relative(r)`, which refers to the gradient of E at the product plan.
        penalty: `KL(ρ)` replaces a marginal constraint by ρ KL(P1⊗P1 | a⊗a). A pair gives one for each side,
            where `None` keeps the marginal exact and 0 frees it: `(None, 0)` is the semi-relaxed problem.
        mass: Move only this much, with marginals at most a and b.
    """

    source: Space
    target: Space
    features: Geometry | None

    def __init__(
        self,
        source: Any,
        target: Any,
        *,
        loss: Any = None,
        features: Any = None,
        alpha: float = 0.5,
        epsilon: float | Relative = 0,
        penalty: Any = None,
        mass: float | None = None,
    ) -> None:
        spaces = as_space(source, "source"), as_space(target, "target")
        features = None if features is None else _as_features(features, len(spaces[0]), len(spaces[1]))
        likes = [space.measure.weights for space in spaces] + ([] if features is None else [features.like])
        self.source, self.target, self.features = move((*spaces, features), common_place(likes))
        self.alpha = fused_share(alpha, features)
        self._loss = as_loss(loss, self.like)
        self._margins = declare_margins(self.like, self.target.measure.weights, penalty, mass)
        if self._factors() is None:
            n, m = self._shape
            way_out = "Give both spaces SqEuclidean() distances, with no features or loss; or subsample them."
            require_fits(
                f"Comparing {n} atoms with {m}", 8 * (3 * n * n + 3 * m * m + 4 * n * m), way_out, 2**33
            )
        self.epsilon = self._resolved(epsilon)

    def _resolved(self, epsilon: float | Relative) -> float:
        if not isinstance(epsilon, Relative):
            return as_number(epsilon, "epsilon")
        form = self._distortion()
        slope = form.costs(form.moments(self._product_plan()), 2 * self.alpha, self._linear_costs())
        return resolve_epsilon(epsilon, slope, *self._weights)

    @property
    def like(self) -> Array:
        return self.source.measure.weights

    @property
    def _shape(self) -> tuple[int, int]:
        return len(self.source), len(self.target)

    @property
    def _weights(self) -> tuple[Array, Array]:
        a, b = self.like, self.target.measure.weights
        return evened(a, b) if self._margins.balanced else (a, b)

    def _factors(self) -> tuple[Array, Array] | None:
        if self.features is not None or not isinstance(self._loss, SquareLoss):
            return None
        x, y = squared_euclidean_points(self.source), squared_euclidean_points(self.target)
        return None if x is None or y is None else (x, y)

    def _distortion(self) -> Distortion:
        if (points := self._factors()) is not None:
            return FactoredDistortion(points[0], self.like, points[1], self.target.measure.weights)
        matrices = [space.geometry.prepared().block(ALL, ALL) for space in (self.source, self.target)]
        self._loss.check(*matrices)
        return DenseDistortion(
            matrices[0], matrices[1], self._loss, self.source._is_symmetric and self.target._is_symmetric
        )

    def _linear_costs(self) -> Any:
        return 0.0 if self.features is None else (1 - self.alpha) * self.features.block(ALL, ALL)

    def _product_plan(self) -> ProductPlan:
        a, b = self._weights
        mass = self._margins.mass or math.sqrt(total(a) * total(b))
        return ProductPlan(a * (mass / total(a)), b / total(b))

    def _linear(self, plan: Plan) -> Any:
        return 0.0 if self.features is None else (1 - self.alpha) * plan._cost(self.features)

    def _energy(self, plan: Plan) -> Array:
        """E, with the features' term."""
        most = sum(self._shape) if self._factors() is None else _MOST_SUMMED_ENTRIES
        if isinstance(plan, SparsePlan) and plan.masses.shape[0] <= most:
            value = sparse_distortion(self.source, self.target, self._loss, plan)
        else:
            value = self._distortion().energy(plan)
            value = namespace(value).where(value < 0, 0.0, value) if self._loss.regular else value
        return self.alpha * value + self._linear(plan)

    def _regularisation(self, plan: Plan) -> Any:
        """The penalties and the entropic term."""
        a, b = self._weights
        value = self._margins.penalty(plan.marginals, (a, b))
        if not self.epsilon:
            return value
        return value + self.epsilon * (
            plan._information(a, b) - total(plan.marginals[0]) + total(a) * total(b)
        )

    def evaluate(self, result: Result) -> Solution:
        plan, potentials, place = result.plan, result.potentials, Place.of(self.like)
        if not isinstance(plan, Plan) or plan.shape != self._shape:
            raise InputError(
                f"A solver of GromovWasserstein returns a Plan of shape {self._shape}, not {plan!r}."
            )
        wide, wide_plan = move((self, plan), place.widened())
        value = place.receive(wide._energy(wide_plan) + wide._regularisation(wide_plan))
        if potentials and self._margins.balanced:
            potentials = in_gauge(potentials[0], potentials[1], *wide._weights)
        plan, potentials = move((plan, potentials), place)
        residual = max(self._margins.error(plan, self._weights), result.extras.get("stationarity", 0.0))
        solution = LocalSolution(self, value, plan, potentials, residual)
        return solution._replace(_adviser=result.extras.get("adviser"))

    def certify(self, solution: Solution) -> Certificate:
        lower, upper = lower_bound(self, vars(solution).get("_adviser")), upper_bound(self, solution.plan)
        rounding = 4 * solution._rounding * max(abs(lower), abs(upper))
        return Certificate(lower - rounding, upper + rounding)

    def differentiate(self, solution: Solution) -> Solution:
        """By the envelope theorem: the plan is held fixed, and the potentials price the weights."""
        lagrangian, weights = self._energy(solution.plan), (self.like, self.target.measure.weights)
        if tracked := tracked_arrays(weights):
            if self._margins.balanced and solution.potentials:
                shift = self.epsilon * (total(self.like) - 1)
                prices = sum(dot(f + shift, w) for f, w in zip(solution.potentials, weights, strict=True))
            else:
                message = (
                    "With penalty or mass, GromovWasserstein has no gradient in the weights. Detach them."
                )
                prices = without_gradient(full((), 0.0, self.like), tracked, message)
            lagrangian = lagrangian + prices
        value = with_gradient_of(solution.value, lagrangian)
        if (
            tracked
            or self.epsilon
            or self._margins.soft
            or not solution.plan._most_entries(0) < sum(self._shape)
        ):
            return self._guarded(solution, value=value)
        return self._guarded(solution, value=value, plan=solution.plan)  # a vertex is locally constant

    def _transport_cost(self, solution: Solution) -> Array:
        if not self.epsilon and not self._margins.soft:
            return solution.value
        wide, plan = move((self, solution.plan), Place.of(self.like).widened())
        return Place.of(self.like).receive(wide._energy(plan))

    def _map(self, solution: Solution, points: Any) -> Array:
        if points is not None:
            raise InputError("A Gromov-Wasserstein plan maps only the source's own atoms. Call map().")
        return solution.plan._row_means(points_of(self.target.measure, "map"))

    def _interpolate(self, solution: Solution, t: float) -> Space:
        """Sturm's geodesic: the matched pairs are the atoms, and their two distances are blended."""
        size = 3 * solution.plan._most_entries(0.0) ** 2 * item_size(self.like)
        require_fits("The interpolating space", size, "Solve with epsilon=0, or on fewer atoms.")
        rows, columns, masses = solution.plan._entries()
        u = self.source.geometry.subset(rows, rows).block(ALL, ALL)
        v = self.target.geometry.subset(columns, columns).block(ALL, ALL)
        return matrix_space(masses, (1 - t) * u + t * v)

    def __repr__(self) -> str:
        margins = self._margins
        options = [f"alpha={self.alpha:g}"] * (self.features is not None)
        options += [f"epsilon={self.epsilon:.4g}"] * bool(self.epsilon)
        options += [f"mass={margins.mass:g}"] if margins.partial else []
        options += [f"penalty={margins.strengths}"] * (min(margins.strengths) < math.inf)
        return f"GromovWasserstein({', '.join([repr(self.source), repr(self.target), *options])})"


def fused_share(alpha: float, features: Any) -> float:
    """The weight of the distortion: all of it when there are no features."""
    alpha = as_number(alpha, "alpha", most=1)
    if features is None and alpha not in (0.5, 1):
        raise InputError("alpha weighs the distances against features, and there are none. Give features=.")
    return 1.0 if features is None else alpha


def _as_features(features: Any, n: int, m: int) -> Geometry:
    try:
        geometry = features if isinstance(features, Geometry) else CostMatrix(features)
    except InputError as error:
        raise InputError(f"features: {error}") from None
    if geometry.shape != (n, m):
        raise InputError(
            f"features has shape {geometry.shape}, but source has {n} atoms and target has {m}. Give the costs "
            "between their features, as a matrix or as otframe.geometry.PointCloud(f, g)."
        )
    if geometry.forbids:
        raise InputError("features has infinite entries. Use a large finite cost to discourage a pair.")
    return geometry
