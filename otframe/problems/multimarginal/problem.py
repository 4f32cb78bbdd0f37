"""The objective of multi-marginal transport, on a tensor or along the edges of a tree."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from otframe.backends import Array, namespace
from otframe.backends.arrays import dot, total
from otframe.backends.gradients import tracked_arrays, with_gradient_of
from otframe.backends.inputs import as_number
from otframe.backends.registry import find_adapter
from otframe.errors import InputError
from otframe.geometry.joint import JointGeometry, spelled
from otframe.measures.measure import Measure
from otframe.plans.joint import DenseJoint, JointPlan
from otframe.plans.tree import Edge, TreePlan
from otframe.problems.balanced import Balanced
from otframe.problems.base import Problem, Result, Solution
from otframe.problems.epsilon import Relative
from otframe.problems.multimarginal.bounds import (
    feasible_potentials,
    joint_dual_bound,
    joint_error,
    joint_objective,
    joint_primal_bound,
)
from otframe.problems.multimarginal.declaration import declare_joint, joint_deviation, tree_geometries
from otframe.problems.report import Certificate
from otframe.problems.several import as_list, evened_weights, fixed_cost, require_one_mass


class MultiMarginal(Problem):
    """min ⟨C, P⟩ + ε KL(P | a₁⊗⋯⊗a_S) over the couplings P of S measures of equal mass.

    The solution's `plan` has `marginals`, `marginal(i, j)`, `sample(k)`, `dense()` and `sparse()`, and there is
    one potential for each measure.

    Args:
        measures: Two or more. A bare 2-D array is a uniform cloud; a 1-D one is a histogram if the cost is an array.
        cost: An S-way array, a function of S arrays of points, or `PairwiseSum`, `Barycentric` or `Coulomb`.
        epsilon: 0 for the exact problem, a positive number, or `Relative(r)`.
    """

    measures: tuple[Measure, ...]
    epsilon: float
    _geometry: JointGeometry
    #: The two-marginal problem of each edge, parents first; empty unless the cost is a sum over a tree.
    _edges: dict[Edge, Balanced]

    def __init__(self, measures: Sequence[Any], cost: Any, *, epsilon: float | Relative = 0) -> None:
        self.measures, self._geometry = declare_joint(as_list(measures, 2), cost)
        require_one_mass(self.measures, "MultiMarginal")
        geometries = tree_geometries(self._geometry)
        if isinstance(epsilon, Relative):
            epsilon = epsilon.ratio * (joint_deviation(self._geometry, geometries, self.measures) or 1.0)
        self.epsilon = as_number(epsilon, "epsilon")
        self._edges = {
            (i, j): Balanced(self.measures[i], self.measures[j], geometry=geometry, epsilon=self.epsilon)
            for (i, j), geometry in geometries.items()
        }

    @property
    def like(self) -> Array:
        return self.measures[0].weights

    @property
    def marginals(self) -> tuple[Array, ...]:
        """The weights of each measure, with any rounding difference between their masses shared out."""
        return evened_weights(self.measures)

    def evaluate(self, result: Result) -> Solution:
        """A solver returns a joint plan or the S-way array, and on a tree the edges' solutions as `parts=`."""
        weights, potentials = self.marginals, result.potentials
        plan = DenseJoint(result.plan) if find_adapter(result.plan) else result.plan
        if not isinstance(plan, JointPlan) or plan.shape != self._geometry.shape:
            raise InputError(
                f"A solver of {self!r} returns an array of that shape as its plan, not {plan!r}."
            )
        parts, mass = result.extras.get("parts"), total(weights[0])
        if parts:
            value = sum(part.value for part in parts) + self._gluing_term(mass)
        elif self.epsilon and potentials:
            # The dual's error is of second order in the residual, where the primal's is of first.
            excess = total(plan.marginals[0]) - mass ** len(weights)
            value = sum(map(dot, potentials, weights)) - self.epsilon * excess
        else:
            value = joint_objective(self._geometry, weights, plan, self.epsilon)
        if potentials:
            levels = [dot(f, a) / mass for f, a in zip(potentials, weights, strict=True)]
            mean = sum(levels) / len(levels)
            potentials = tuple(f + (mean - level) for f, level in zip(potentials, levels, strict=True))
        solution = Solution(self, value, plan, potentials, joint_error(plan, weights))
        return solution._replace(_parts=parts)

    def _gluing_term(self, mass: float) -> float:
        """What KL's mass terms add to the sum of the edges' values."""
        count = len(self.measures)
        return self.epsilon * (mass**count - mass - (count - 1) * mass * (mass - 1))

    def certify(self, solution: Any) -> Certificate:
        weights, rounding = self.marginals, solution._rounding
        if solution._parts:
            # Every coupling restricts to one on each edge, and couplings of the edges glue into one.
            parts = [part._replace(_precision=vars(solution).get("_precision")) for part in solution._parts]
            bounds = [edge.certify(part) for edge, part in zip(self._edges.values(), parts, strict=True)]
            constant = self._gluing_term(total(weights[0]))
            lower, upper = sum(own.lower for own in bounds), sum(own.upper for own in bounds)
            return Certificate(lower + constant, upper + constant)
        potentials = solution.potentials or [namespace(own).zeros_like(own) for own in weights]
        potentials = feasible_potentials(self._geometry.tensor(), weights, potentials, self.epsilon)
        lower, magnitude = joint_dual_bound(weights, potentials, self.epsilon)
        upper = joint_primal_bound(self._geometry, weights, solution.plan, potentials, self.epsilon, rounding)
        return Certificate(lower - 4 * rounding * magnitude, upper + 4 * rounding * magnitude)

    def differentiate(self, solution: Solution) -> Solution:
        return self._guarded(solution, value=with_gradient_of(solution.value, self._envelope(solution)))

    def _envelope(self, solution: Solution) -> Array:
        """The Lagrangian, with the plan and the potentials held fixed: it has the gradient of the value."""
        lagrangian = sum(fixed_cost(*piece) for piece in self._pieces(solution.plan))
        shift = self.epsilon * (total(self.like) ** (len(self.measures) - 1) - 1)
        for s, measure in enumerate(self.measures):
            if tracked_arrays(measure.weights):
                if solution.potentials is None:
                    raise InputError(
                        f"Gradients in the weights need potentials, and {solution.solver} gives none."
                    )
                lagrangian = lagrangian + dot(solution.potentials[s] + shift, measure.weights)
        return lagrangian

    def _transport_cost(self, solution: Solution) -> Array:
        if not self.epsilon:
            return solution.value
        return sum(plan._cost(geometry) for plan, geometry in self._pieces(solution.plan))

    def _pieces(self, plan: JointPlan) -> list[tuple[Any, Any]]:
        """Plans with their geometries, whose costs add up to that of `plan`."""
        if self._edges and isinstance(plan, TreePlan):
            return [(plan._plans[edge], own.geometry) for edge, own in self._edges.items()]
        return [(plan, self._geometry)]

    def __repr__(self) -> str:
        tree = ", tree" if self._edges else ""
        epsilon = f", epsilon={self.epsilon:.4g}" if self.epsilon else ""
        return f"MultiMarginal({spelled(self._geometry.shape)}{tree}{epsilon})"
