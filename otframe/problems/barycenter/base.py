"""What every kind of barycenter shares."""

from __future__ import annotations

import numbers
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from otframe.backends import Array, from_host, move, namespace, to_host
from otframe.backends.arrays import dot, log, take, total
from otframe.backends.gradients import detach, tracked_arrays, with_gradient_of
from otframe.backends.inputs import as_number
from otframe.backends.node import first_array
from otframe.costs import Power
from otframe.costs.base import is_builtin
from otframe.costs.joint import as_shares, shares_for
from otframe.errors import InputError
from otframe.geometry import Geometry
from otframe.measures.gaussian import Gaussian
from otframe.measures.measure import Measure
from otframe.plans import GibbsPlan, Plan
from otframe.plans.joint import negentropy
from otframe.problems.base import Problem, Result, Solution
from otframe.problems.epsilon import Relative
from otframe.problems.several import as_list, as_measures, evened_weights, fixed_cost, meeting_place
from otframe.problems.unbalanced import as_penalties


class Request(NamedTuple):
    """The arguments of `Barycenter` that each kind checks for itself."""

    measures: list[Any]
    cost: Any
    support: Any
    epsilon: float | Relative
    debiased: bool
    #: (D₁, D₂), or `None` if both marginals are exact.
    penalty: Any


class BarycenterSolution(Solution):
    """A barycenter. `plan[s]` goes from it to input s, and `potentials[s]` is on that input's atoms.

    An input of weight zero plays no part, and has `None` for both.

    Attributes:
        measure: The barycenter: a grid if the support is one, and a `Gaussian` between Gaussians.
    """

    measure: Any
    #: Each input's own term of the value.
    _terms: Array
    #: The barycenter's plan with itself, if it is debiased.
    _self_plan: GibbsPlan | None = None


class Barycenter(Problem):
    """min Σ λₛ (⟨C, Pₛ⟩ + ε Σ Pₛ log Pₛ) over a measure and the plans Pₛ from it to each input.

    The answer is `solution.measure`.

    Args:
        measures: Measures of equal mass, or Gaussians.
        weights: The λₛ, which sum to 1; equal by default.
        cost: From the barycenter to an input: a `Cost`, a function, a matrix, a geometry, or a list with one
            for each input. ‖x − y‖² by default.
        support: Points or a measure, on which the masses are optimised; a number of atoms of equal mass, whose
            positions are optimised; or `None` for the inputs' shared grid or bins, else the true barycenter.
        epsilon: 0 for the exact problem, a positive number, or `Relative(r)`.
        debiased: Subtract half the barycenter's own term, which undoes the blur of ε.
        penalty: A divergence that relaxes both marginals of each plan, or a pair (on the barycenter's side, on the
            input's) in which `None` keeps that marginal exact. The masses may then differ.

    Attributes:
        support: The fixed atoms as a measure, the number of free atoms, or `None` for a true barycenter.
        penalty: The pair, or `None`.
    """

    measures: tuple[Any, ...]
    weights: Array
    support: Any = None
    epsilon: float = 0.0
    debiased: bool = False
    penalty: Any = None

    def __new__(cls, measures: Any = (), weights: Any = None, cost: Any = None, **options: Any) -> Any:
        if cls is not Barycenter:
            return super().__new__(cls)
        from otframe.problems import barycenter as kinds

        given, support = as_list(measures, 1), options.get("support")
        kind: type[Barycenter] = kinds.FixedBarycenter
        if any(isinstance(measure, Gaussian) for measure in given):
            kind = kinds.GaussianBarycenter
        elif isinstance(support, numbers.Number):
            kind = kinds.FreeBarycenter
        elif _as_penalty(options.get("penalty")):
            kind = kinds.PenalisedBarycenter
        elif (
            support is None
            and not _as_epsilon(options.get("epsilon", 0))
            and _wants_the_true_one(given, cost)
        ):
            kind = kinds.TrueBarycenter
        problem = super().__new__(kind)
        vars(problem)["_listed"] = given  # `measures` may be an iterator, which is now spent
        return problem

    def __init__(
        self,
        measures: Sequence[Any],
        weights: Any = None,
        cost: Any = None,
        *,
        support: Any = None,
        epsilon: float | Relative = 0,
        debiased: bool = False,
        penalty: Any = None,
    ) -> None:
        if debiased not in (True, False):
            raise InputError(f"debiased must be True or False, not {debiased!r}.")
        given = vars(self).pop("_listed", None) or as_list(measures, 1)
        shares = None if weights is None else as_shares(weights)
        request = Request(given, cost, support, _as_epsilon(epsilon), bool(debiased), _as_penalty(penalty))
        self._declare(request, shares)

    def _declare(self, request: Request, shares: Array | None) -> None:
        raise TypeError(f"{type(self).__name__} must define _declare.")

    def evaluate(self, result: Result) -> Solution:
        raise TypeError(f"{type(self).__name__} must define evaluate.")

    def _hold(self, measures: Sequence[Any], shares: Array | None, *others: Any, cost: Any = None) -> None:
        """Keep the measures and their weights, in the place where they meet the `others`."""
        place = meeting_place([*measures, *others], [shares, cost])
        self.measures = move(tuple(measures), place)
        self.weights = shares_for(shares, len(measures), first_array(self.measures))
        self._active = tuple(int(s) for s in to_host(self.weights > 0).nonzero()[0])

    @property
    def like(self) -> Array:
        return self.weights

    @property
    def _inputs(self) -> tuple[Any, ...]:
        """The measures of positive weight."""
        return self._among(self.measures)

    @property
    def _shares(self) -> Array:
        """Their weights."""
        return take(self.weights, from_host(self._active, self.weights))

    @property
    def _marginals(self) -> tuple[Array, ...]:
        return evened_weights(self._inputs)

    def _among(self, parts: Sequence[Any]) -> tuple[Any, ...]:
        return tuple(parts[s] for s in self._active)

    def _solution(
        self,
        measure: Any,
        terms: Sequence[Array],
        plans: Sequence[Plan] | None,
        potentials: Sequence[Array] | None,
        residual: float | None,
    ) -> BarycenterSolution:
        """From one term, plan and potential for each input of positive weight."""

        def padded(parts: Sequence[Any] | None) -> Any:
            if parts is None:
                return None
            found = dict(zip(self._active, parts, strict=True))
            return tuple(found.get(s) for s in range(len(self.measures)))

        stacked = namespace(self.like).stack(list(terms))
        value = dot(self._shares, stacked)
        solution = BarycenterSolution(self, value, padded(plans), padded(potentials), residual)
        return solution._replace(measure=measure, _terms=stacked)

    def _geometries_at(self, solution: Any) -> Sequence[Geometry]:
        """The costs from the barycenter to each input of positive weight."""
        raise TypeError(f"{type(self).__name__} must define _geometries_at.")

    def _pieces(self, solution: Any) -> Iterator[tuple[float, Geometry, Array, Plan]]:
        """The share, the costs, the weights and the plan of each input of positive weight."""
        shares, plans = to_host(self._shares).tolist(), self._among(solution.plan)
        return zip(shares, self._geometries_at(solution), self._marginals, plans, strict=True)

    def differentiate(self, solution: Solution) -> Solution:
        if tracked_arrays(self.weights) and len(self._active) < len(self.measures):
            return self._guarded(solution)  # the slope in a weight of zero was never computed
        return self._guarded(solution, value=with_gradient_of(solution.value, self._envelope(solution)))

    def _envelope(self, solution: Any) -> Array:
        """The Lagrangian, with the barycenter, the plans and the potentials held fixed."""
        lagrangian = dot(self._shares, solution._terms)
        for share, geometry, _, plan in self._pieces(solution):
            lagrangian = lagrangian + share * fixed_cost(plan, geometry)
        if tracked_arrays([measure.weights for measure in self._inputs]):
            lagrangian = lagrangian + self._weight_terms(solution, to_host(self._shares).tolist())
        return lagrangian

    def _weight_terms(self, solution: Any, shares: list[float]) -> Array:
        """The potentials price the shape of each input, and homogeneity gives the price of their common mass."""
        xp, mass = namespace(self.like), total(solution.measure.weights)
        slope = float(solution.value) / mass + self.epsilon * (0.5 if self.debiased else 1.0)
        terms = 0.0
        for share, measure, g in zip(shares, self._inputs, self._among(solution.potentials), strict=True):
            b = measure.weights
            prices = g + self.epsilon * log(xp.where(b > 0, detach(b), 1.0))
            terms = terms + share * mass * dot(prices, b / measure.mass) + slope * measure.mass / len(shares)
        return terms

    def _transport_cost(self, solution: Solution) -> Array:
        if not self.epsilon:
            return solution.value
        costs = [plan._cost(geometry) for _, geometry, _, plan in self._pieces(solution)]
        return dot(self._shares, namespace(self.like).stack(costs))

    def _described(self, *options: str) -> str:
        epsilon = f", epsilon={self.epsilon:.4g}" if self.epsilon else ""
        debiased = ", debiased" if self.debiased else ""
        return f"Barycenter({len(self.measures)} measures, {', '.join(options)}{epsilon}{debiased})"


def entropy_terms(a: Array, b: Array, epsilon: float) -> float:
    """ε (Σ P log P − KL(P | a⊗b)), which is the same for every coupling P of a and b."""
    mass = total(a)
    return epsilon and epsilon * (float(negentropy(a) + negentropy(b)) - mass * (mass - 1))


def is_squared_distance(cost: Any) -> bool:
    return cost is None or (isinstance(cost, Power) and is_builtin(cost) and cost.p == cost.norm == 2)


def shares_its_points(measures: Sequence[Measure]) -> bool:
    if any(measure.points is None for measure in measures):
        return False
    first = to_host(measures[0].points)
    return all(np.array_equal(first, to_host(measure.points)) for measure in measures[1:])


def _wants_the_true_one(given: list[Any], cost: Any) -> bool:
    if not is_squared_distance(cost):
        return False
    measures = as_measures(given, histograms=False)
    on_one_grid = all(measure.axes for measure in measures) and shares_its_points(measures)
    return all(measure.points is not None for measure in measures) and not on_one_grid


def _as_epsilon(epsilon: Any) -> float | Relative:
    if isinstance(epsilon, Relative):
        return epsilon if epsilon.ratio else 0.0
    return as_number(epsilon, "epsilon")


def _as_penalty(penalty: Any) -> Any:
    pair = as_penalties(penalty)
    return pair if any(pair) else None
