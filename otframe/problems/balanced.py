"""Transport that moves all the mass."""

from __future__ import annotations

from typing import Any, ClassVar, NamedTuple, Self, TypeVar

from otframe.backends import Array, namespace
from otframe.backends.arrays import dot, precision, total
from otframe.backends.backend import is_wide
from otframe.backends.gradients import deferred, detach, tracked_arrays, with_gradient_of
from otframe.divergences import KL, Divergence
from otframe.errors import InputError
from otframe.geometry import Geometry
from otframe.plans import GibbsPlan, Plan
from otframe.plans.derivatives import fixed_plan_cost
from otframe.problems.base import Problem, Result, Solution
from otframe.problems.bounds import dual_bound, mass_tolerance, primal_bound
from otframe.problems.epsilon import Relative
from otframe.problems.implicit import implicit_plan
from otframe.problems.pairwise import PairwiseProblem
from otframe.problems.precise import entry_rounding
from otframe.problems.report import Certificate

Variant = TypeVar("Variant", bound=type[Problem])


class Declaration(NamedTuple):
    """The unchecked arguments of `Balanced`; `None` where one was left out."""

    source: Any
    target: Any
    cost: Any
    geometry: Any
    epsilon: Any
    regularizer: Any

    @property
    def is_exact(self) -> bool:
        epsilon = self.epsilon.ratio if isinstance(self.epsilon, Relative) else self.epsilon
        return epsilon is None or bool(getattr(epsilon, "ndim", 0) == 0 and epsilon == 0)


class Balanced(PairwiseProblem):
    """min ⟨C, P⟩ + ε D(P | a⊗b) over the couplings P of two measures of equal mass.

    Args:
        source: A measure. A bare 2-D array is a uniform cloud; a 1-D one is a histogram if the cost is a matrix.
        target: Likewise.
        cost: A `Cost`, a function or a matrix; ‖x − y‖² by default.
        geometry: The costs given outright, in place of `cost`.
        epsilon: 0 for the exact problem, a positive number, or `Relative(r)`.
        regularizer: The divergence D.
    """

    _variants: ClassVar[list[Any]] = []
    _even = False

    def __new__(cls, source: Any = None, target: Any = None, cost: Any = None, **options: Any) -> Any:
        if cls is Balanced:
            given = Declaration(source, target, cost, *map(options.get, Declaration._fields[3:]))
            for variant in cls._variants:
                if variant._covers(given):
                    extends = Balanced in variant.__mro__
                    return super().__new__(variant) if extends else variant(source, target, cost, **options)
        return super().__new__(cls)

    @staticmethod
    def _variant(variant: Variant) -> Variant:
        """Have `Balanced(...)` build `variant` when `variant._covers(declaration)`.

        The solvers of `Balanced` expect atoms and KL. A variant that has them subclasses it. Any other is kept
        from those solvers by not doing so, and passes `isinstance` all the same.
        """
        Balanced._variants.append(variant)
        Balanced.register(variant)
        return variant

    def __init__(
        self,
        source: Any,
        target: Any,
        cost: Any = None,
        *,
        geometry: Geometry | None = None,
        epsilon: float | Relative = 0,
        regularizer: Divergence = KL(),
    ) -> None:
        if not isinstance(regularizer, Divergence):
            raise InputError(
                f"regularizer must be a divergence such as otframe.divergences.KL(), not {regularizer!r}."
            )
        self._declare(source, target, cost, geometry, epsilon)
        if self.epsilon and not isinstance(regularizer, KL):
            raise InputError(f"{type(self).__name__} takes only the KL regularizer, not {regularizer!r}.")
        if regularizer.weight != 1:
            vars(self)["epsilon"] *= regularizer.weight
        a, b = self.source.weights, self.target.weights
        first, second = require_equal_masses(a, b)
        # A parameter may be stepped in place, so only constant weights are known to stay even.
        constant = not (getattr(a, "requires_grad", False) or getattr(b, "requires_grad", False))
        self._even = constant and _are_even(first, second, a)

    @property
    def marginals(self) -> tuple[Array, Array]:
        """The weights (a, b), with any rounding difference between their masses shared out."""
        a, b = self.source.weights, self.target.weights
        return (a, b) if self._even else evened(a, b)

    def _moved_from(self, original: Self) -> Self:
        # Rounding that was negligible in one precision is not in another.
        return self if is_wide(self.like) == is_wide(original.like) else self._replace(_even=False)

    def evaluate(self, result: Result) -> Solution:
        a, b = self.marginals
        plan, potentials = result.plan, result.potentials
        if not isinstance(plan, Plan) or plan.shape != self.geometry.shape:
            raise InputError(
                f"A solver of Balanced returns a Plan of shape {self.geometry.shape}, not {plan!r}."
            )
        if isinstance(plan, GibbsPlan) and plan.epsilon == self.epsilon:
            potentials = potentials or (plan.f, plan.g)
            # The dual's error is of second order in the residual, where the primal's is of first.
            excess = total(plan.marginals[0]) - total(a) * total(b)
            value = dot(potentials[0], a) + dot(potentials[1], b) - self.epsilon * excess
        else:
            value = self._objective(plan, a, b)
        potentials = potentials and in_gauge(potentials[0], potentials[1], a, b)
        return Solution(self, value, plan, potentials, marginal_error(plan, a, b))

    def _objective(self, plan: Plan, a: Array, b: Array) -> Array:
        cost = plan._cost(self.geometry)
        if not self.epsilon:
            return cost
        return cost + self.epsilon * (
            plan._information(a, b) - total(plan.marginals[0]) + total(a) * total(b)
        )

    def certify(self, solution: Solution) -> Certificate:
        a, b = self.marginals
        g = namespace(b).zeros_like(b) if solution.potentials is None else solution.potentials[1]
        lower, magnitude = dual_bound(self.geometry, a, b, g, self.epsilon)
        upper = primal_bound(
            self.geometry, a, b, solution.plan, self.epsilon, solution._rounding, lower, solution.potentials
        )
        rounding = 4 * solution._rounding * magnitude
        upper += magnitude * entry_rounding(solution.plan)
        return Certificate(lower - rounding, upper + rounding)

    def differentiate(self, solution: Solution) -> Solution:
        plan = solution.plan
        if isinstance(plan, GibbsPlan) and plan.epsilon == self.epsilon:
            constant = solution._replace(problem=None, plan=detach(plan._replace(geometry=None)))
            (value,) = deferred([solution.value], lambda live: [live._envelope(constant)], self)
            a, b = evened_live(self.source.weights, self.target.weights)
            plan = implicit_plan(plan._replace(geometry=self.geometry, a=a, b=b), solution.residual)
            return solution._replace(value=value, plan=plan, potentials=in_gauge(plan.f, plan.g, a, b))
        value = with_gradient_of(solution.value, self._envelope(solution))
        if self.epsilon or tracked_arrays(self.source.weights, self.target.weights):
            return self._guarded(solution, value=value)
        return self._guarded(solution, value=value, plan=plan)  # an exact plan is locally constant

    def _envelope(self, solution: Solution) -> Array:
        """The Lagrangian, with the plan and the potentials held fixed: it has the gradient of the value."""
        a, b, plan = self.source.weights, self.target.weights, solution.plan
        entropic = isinstance(plan, GibbsPlan)
        lagrangian = fixed_plan_cost(plan, self.geometry) if entropic else plan._cost(self.geometry)
        if tracked_arrays(a, b):
            if solution.potentials is None:
                raise InputError(
                    f"Gradients in the weights need potentials, and {solution.solver} gives none."
                )
            shift = self.epsilon * (total(a) - 1)
            lagrangian = (
                lagrangian + dot(solution.potentials[0] + shift, a) + dot(solution.potentials[1] + shift, b)
            )
        return lagrangian

    def _transport_cost(self, solution: Solution) -> Array:
        return super()._transport_cost(solution) if self.epsilon else solution.value


def require_equal_masses(a: Array, b: Array) -> tuple[float, float]:
    first, second = total(a), total(b)
    if abs(first - second) > mass_tolerance(precision(a)) * max(first, second):
        raise InputError(
            f"Balanced needs equal masses, but source has {first:.9g} and target has {second:.9g}. "
            "Call normalized() on both measures, or use Unbalanced."
        )
    return first, second


def _are_even(first: float, second: float, like: Array) -> bool:
    return abs(first - second) <= 2 * precision(like) * first


def evened(a: Array, b: Array) -> tuple[Array, Array]:
    """Both weights scaled to their mean mass. The value's gradient is then the potentials in their gauge."""
    first, second = total(a), total(b)
    if _are_even(first, second, a):
        return a, b
    return a * ((first + second) / (2 * first)), b * ((first + second) / (2 * second))


def evened_live(a: Array, b: Array) -> tuple[Array, Array]:
    """`evened`, with the masses differentiated too, so that any change of the weights stays feasible."""
    if not tracked_arrays(a, b):
        return evened(a, b)
    xp = namespace(a)
    mass = (xp.sum(a) + xp.sum(b)) / 2
    # An empty atom's gradient may be infinite, and `where` keeps that from the others.
    a, b = (xp.where(weights > 0, weights * (mass / xp.sum(weights)), weights) for weights in (a, b))
    return a, b


def in_gauge(f: Array, g: Array, a: Array, b: Array) -> tuple[Array, Array]:
    """The potentials shifted so that ⟨f, a⟩ = ⟨g, b⟩."""
    shift = (dot(f, a) - dot(g, b)) / (2 * total(a))
    return f - shift, g + shift


def marginal_error(plan: Plan, a: Array, b: Array) -> float:
    """The L1 distance of both marginals from their targets, relative to the mass."""
    rows, columns = plan.marginals
    return total(abs(namespace(a).concat((rows - a, columns - b)))) / total(a)
