"""What the problems with relaxed marginals share: their value, dual bound and gradient."""

from __future__ import annotations

from abc import abstractmethod
from typing import Any

from otframe.backends import Array, Place, move, namespace
from otframe.backends.arrays import all_finite, clip, dot, full, log, masked_product, precision, total
from otframe.backends.gradients import constant_work, deferred, detach, tracked_arrays, with_gradient_of
from otframe.errors import InputError
from otframe.geometry import Geometry
from otframe.plans import GibbsPlan, Plan
from otframe.plans.base import information
from otframe.plans.derivatives import fixed_plan_cost
from otframe.problems.base import Result, Solution
from otframe.problems.bounds import primal_bound
from otframe.problems.implicit import Conditions, implicit_plan
from otframe.problems.pairwise import PairwiseProblem
from otframe.problems.precise import entry_rounding
from otframe.problems.report import Certificate
from otframe.problems.sides import Side, residual

#: A relative gap that is not worth more passes over the costs.
CLOSED = 1e-7


class RelaxedProblem(PairwiseProblem):
    """min ⟨C, P⟩ + ε KL(P | a⊗b), plus a convex condition on each marginal.

    A solver may return float64 potentials and sparse plans for a float32 problem; they are measured first.
    """

    @abstractmethod
    def _sides(self) -> tuple[Side, Side]:
        """The two conditions, for use without gradients."""

    @abstractmethod
    def _penalties(self, rows: Array, columns: Array) -> Array | float:
        """What these float64 marginals add to the objective."""

    @abstractmethod
    def _primal_bound(self, solution: Solution, sides: Any, lower: float) -> float:
        """At least the objective of a feasible plan close to the solution's."""

    @abstractmethod
    def _conditions(self, f: Array, g: Array) -> Conditions:
        """The optimality conditions at these potentials, as the implicit gradient needs them."""

    def evaluate(self, result: Result) -> Solution:
        plan, place = result.plan, Place.of(self.like)
        if not isinstance(plan, Plan) or plan.shape != self.geometry.shape or result.potentials is None:
            raise InputError(
                f"A solver of {type(self).__name__} returns potentials and a Plan of shape "
                f"{self.geometry.shape}, not {plan!r}."
            )
        first, second = sides = result.extras.get("sides") or self._sides()
        (f, g), marginals = move((result.potentials, plan.marginals), place.widened())
        if isinstance(plan, GibbsPlan) and plan.epsilon == self.epsilon:
            # The dual's error is of second order in the residual, where the primal's may be of first.
            excess = total(marginals[0]) - total(first.weights) * total(second.weights)
            value = first.gain(f) + second.gain(g) - self.epsilon * excess
        else:
            value, plan = self._objective(plan), move(plan, place)
        missed = residual(sides, (f, g), marginals, self.epsilon)
        return Solution(self, place.receive(value), plan, (place.receive(f), place.receive(g)), missed)

    def _objective(self, plan: Plan) -> Array:
        a, b, wide = self.source.weights, self.target.weights, Place.of(self.like).widened()
        rows, columns = move(plan.marginals, wide)
        value = wide.receive(plan._cost(self.geometry)) + self._penalties(rows, columns)
        if not self.epsilon:
            return value
        return value + self.epsilon * (float(plan._information(a, b)) - total(rows) + total(a) * total(b))

    def _bound_at(self, solution: Solution, rows: Array, columns: Array, lower: float) -> float:
        """At least the objective of the plan rounded to these marginals, which have one mass."""
        (a, b), one = (self.source.weights, self.target.weights), full((), 1.0, rows)
        plan, epsilon = solution.plan, self.epsilon
        upper = primal_bound(self.geometry, rows, columns, plan, epsilon, solution._rounding, lower)
        if epsilon:  # from KL(P | rows⊗columns) to KL(P | a⊗b)
            change = float(information(rows, a, one) + information(columns, b, one))
            upper += epsilon * (change + total(a) * total(b) - total(rows) ** 2)
        return upper + float(self._penalties(rows, columns))

    def certify(self, solution: Solution) -> Certificate:
        sides, (f, g) = self._sides(), solution.potentials
        lower, error, size = _dual_bound(self.geometry, *sides, g, self.epsilon)
        # Beside a light penalty, one potential may have lost the digits that the other has kept.
        if not float(solution.value) - lower + error <= CLOSED * abs(lower):
            other = _dual_bound(self.geometry.T, *sides[::-1], f, self.epsilon)
            lower, error, size = other if other[0] - other[1] > lower - error else (lower, error, size)
        error += 4 * solution._rounding * abs(lower)
        upper = self._primal_bound(solution, sides, lower) + size * entry_rounding(solution.plan)
        return Certificate(lower - error, upper + error)

    def differentiate(self, solution: Solution) -> Solution:
        plan = solution.plan
        if not isinstance(plan, GibbsPlan):
            return self._guarded(solution, value=with_gradient_of(solution.value, self._envelope(solution)))
        constant = solution._replace(problem=None, plan=detach(plan))
        (value,) = deferred([solution.value], lambda live: [live._envelope(constant)], self)
        if self._tunes_penalties():  # the implicit gradient follows only the costs and the weights
            return self._guarded(solution, value=value)
        with constant_work(Place.of(self.like)):
            conditions = detach(self)._conditions(*solution.potentials)
        live = plan._replace(geometry=self.geometry, a=self.source.weights, b=self.target.weights)
        live = implicit_plan(live, solution.residual, conditions)
        f, g = map(with_gradient_of, solution.potentials, (live.f, live.g))
        return solution._replace(value=value, plan=live, potentials=(f, g))

    def _tunes_penalties(self) -> bool:
        """Whether a gradient is wanted in the parameters of a penalty."""
        return False

    def _envelope(self, solution: Solution) -> Array:
        """A function of the inputs that has the value's gradient: the plan and the potentials are held fixed."""
        plan, weights = solution.plan, (self.source.weights, self.target.weights)
        entropic = isinstance(plan, GibbsPlan)
        surrogate = fixed_plan_cost(plan, self.geometry) if entropic else plan._cost(self.geometry)
        if self._tunes_penalties():
            surrogate = surrogate + self._penalties(*detach(plan.marginals))
        if tracked_arrays(weights):
            for slopes, own in zip(self._weight_slopes(solution), weights, strict=True):
                surrogate = surrogate + dot(slopes, own)
        return surrogate

    def _weight_slopes(self, solution: Solution) -> list[Array]:
        place, epsilon, found = Place.of(self.like), self.epsilon, []
        with constant_work(place):
            sides, potentials = detach(self)._sides(), move(solution.potentials, place.widened())
            for k, side in enumerate(sides):
                slopes = side.slopes(potentials[k])
                if epsilon:
                    plan = solution.plan.T if k else solution.plan
                    # The ratio of the marginal to the weights, which an empty atom has too.
                    h = plan.geometry.softmin(plan._exponents()[1], epsilon)
                    ratios = place.widened().receive(namespace(h).exp((plan.f - h) / epsilon))
                    slopes = slopes + epsilon * (total(sides[1 - k].weights) - ratios)
                found.append(place.receive(slopes))
        return found


def _dual_bound(
    geometry: Geometry, first: Side, second: Side, g: Array, epsilon: float
) -> tuple[float, float, float]:
    """The dual value after `g` is made feasible, its rounding error, and the size of the gains in it."""
    xp = namespace(g)
    g = clip(g if all_finite(g) else xp.zeros_like(g), second.floor)
    f = first.respond(transform(geometry, second, g, epsilon), epsilon)
    h = transform(geometry.T, first, f, epsilon)
    g = second.respond(h, epsilon)
    value = size = error = 0.0
    for side, potential in ((first, f), (second, g)):
        value += (gain := float(side.gain(potential)))
        size += abs(gain) + total(abs(masked_product(side.weights, side.slopes(potential))))
        error += side.gain_error * total(side.weights)
    if epsilon:
        mass = total(masked_product(second.weights, xp.exp((g - h) / epsilon)))
        reference = total(first.weights) * total(second.weights)
        value -= epsilon * (mass - reference)
        error += 4 * precision(g) * epsilon * (mass + reference)
    return value, error + 4 * precision(g) * size, size


def transform(geometry: Geometry, side: Side, g: Array, epsilon: float) -> Array:
    """The c-transform on the rows, soft if ε > 0, of the potential `g` of the columns' `side`."""
    narrow, wide = Place.of(geometry.like), Place.of(g)
    if epsilon:
        return wide.receive(geometry.softmin(narrow.receive(g + epsilon * log(side.weights)), epsilon))
    return wide.receive(geometry.best(narrow.receive(side.in_play(g)), 1)[0][:, 0])
