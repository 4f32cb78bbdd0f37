"""The declaration, value, certificate and gradient of quantum transport."""

from __future__ import annotations

from typing import Any

import numpy as np

from otframe.backends import Array, HostArray, Place, cached, move, namespace
from otframe.backends import hermitian as h
from otframe.backends.arrays import all_finite, largest, precision
from otframe.backends.gradients import detach, with_gradient_of
from otframe.backends.inputs import as_count, as_number, common_place
from otframe.errors import InputError, require_fits
from otframe.measures.density_matrix import DensityMatrix
from otframe.plans.quantum import QuantumPlan
from otframe.problems.base import Problem, Result, Solution
from otframe.problems.bounds import mass_tolerance
from otframe.problems.epsilon import Relative
from otframe.problems.quantum.rounding import rounded
from otframe.problems.quantum.supports import OnSupports
from otframe.problems.report import Certificate


class QuantumSolution(Solution):
    """Its `potentials` are Hermitian matrices (F, G), zero off the supports of the states.

    Attributes:
        surrogate: The solver met the marginals for a surrogate of the problem, so `value` is only an upper
            bound on the optimum.
    """

    surrogate: bool = False

    def _summary(self) -> dict[str, str]:
        note = "it solves a surrogate, so the value is an upper bound" if self.surrogate else ""
        return super()._summary() | {"note": note}


class Quantum(Problem):
    """min tr(CT) + ε tr T(log T − I) over positive operators T whose partial traces are the two states.

    Args:
        source: An n×n `DensityMatrix`, or its matrix.
        target: An m×m one of the same trace.
        cost: A Hermitian nm×nm matrix, in `numpy.kron` order. By default `Quantum.antisymmetric_cost(n)`.
        epsilon: 0 for the semidefinite program. `Relative` scales the deviation of C in the state A⊗B.
    """

    def __init__(self, source: Any, target: Any, cost: Any = None, *, epsilon: float | Relative = 0) -> None:
        source, target = _as_state(source, "source"), _as_state(target, "target")
        n, m = len(source), len(target)
        size = 16 * (24 * (n * m) ** 2 + 6 * (n * n + m * m) ** 2)
        require_fits(f"Transport between {n}×{n} and {m}×{m} states", size, "Project them on smaller spaces.")
        if cost is None and n != m:
            raise InputError(
                f"The states are {n}×{n} and {m}×{m}. The default cost needs one size: give a cost."
            )
        given = [] if cost is None else [h.as_hermitian(cost, "cost")]
        place = common_place([source.matrix, target.matrix, *given])
        cost = place.receive(given[0] if given else self.antisymmetric_cost(n))
        if cost.shape[0] != n * m:
            raise InputError(f"cost has shape {tuple(cost.shape)}, but these states need {(n * m, n * m)}.")
        self.source, self.target = move((source, target), place)
        self.cost = place.adapter.snapshot(cost)
        first, second = (float(detach(state).mass) for state in (source, target))
        if abs(first - second) > mass_tolerance(precision(cost)) * max(first, second):
            raise InputError(
                f"Quantum needs equal traces, but source has {first:.9g} and target has {second:.9g}. "
                "Call normalized() on both states."
            )
        if isinstance(epsilon, Relative):
            epsilon = epsilon.ratio * (self._reduced.cost_deviation() or 1.0)
        self.epsilon = as_number(epsilon, "epsilon")

    @staticmethod
    def antisymmetric_cost(n: int) -> HostArray:
        """The projector (I − SWAP) / 2 on the antisymmetric part of two n-dimensional spaces.

        Between pure states it costs (1 − |⟨u, v⟩|²) / 2.
        """
        n = as_count(n, "n")
        require_fits(f"The cost between {n}×{n} states", 24 * n**4, "Project them on smaller spaces.")
        identity = np.eye(n * n)
        return (identity - identity[np.arange(n * n).reshape(n, n).T.ravel()]) / 2

    @property
    def like(self) -> Array:
        return h.real(self.cost)

    @cached
    def _reduced(self) -> OnSupports:
        return OnSupports(self.source, self.target, self.cost)

    def _result(self, plan: Array, f: Array, g: Array, **extras: Any) -> Result:
        """What a solver found on the supports, in the problem's own spaces."""
        joint = QuantumPlan(self._reduced.extend(plan), (len(self.source), len(self.target)))
        return Result(joint, self._reduced.extend_potentials(f, g), **extras)

    def evaluate(self, result: Result) -> QuantumSolution:
        reduced, surrogate = self._reduced, result.extras.get("surrogate", False)
        plan = reduced.restrict(result.plan.dense())
        if self.epsilon and result.potentials and not surrogate:
            value = reduced.dual(*reduced.restrict_potentials(result.potentials), self.epsilon)
        else:
            value = reduced.objective(plan, self.epsilon)
        value, residual = Place.of(self.cost).receive(value), float(reduced.error(reduced.missing(plan)))
        solution = QuantumSolution(self, value, result.plan, result.potentials, residual)
        return solution._replace(surrogate=surrogate)

    def certify(self, solution: Solution) -> Certificate:
        reduced = self._reduced
        f, g = reduced.restrict_potentials(solution.potentials) if solution.potentials else reduced.states
        plan = reduced.restrict(solution.plan.dense())
        if not all(map(all_finite, (plan, f, g))):
            f, g, plan = *reduced.states, h.kron(*reduced.states)
        rounding = 8 * solution._rounding * reduced.mass * (largest(abs(reduced.cost)) + self.epsilon)
        # A nearly singular state has large potentials, whose rounding reaches every eigenvalue.
        blur = precision(f) * reduced.mass * (largest(abs(f)) + largest(abs(g)))
        lower = float(reduced.dual(f, g, self.epsilon)) - 4 * blur
        upper = float(reduced.objective(rounded(reduced, plan), self.epsilon))
        return Certificate(lower - rounding, upper + rounding)

    def differentiate(self, solution: Solution) -> Solution:
        if getattr(solution, "surrogate", False):
            return self._guarded(solution)
        reduced, plan, xp = self._reduced, solution.plan.dense(), namespace(self.cost)
        pulls = h.partial_traces(
            xp.astype(detach(self.cost), plan.dtype) @ plan, len(self.source), len(self.target)
        )
        lagrangian = h.inner(self.cost, plan)
        sides = (self.source, self.target), solution.potentials, pulls, reduced.bases, reduced.weights
        for state, potential, pull, basis, weights in zip(*sides, strict=True):
            if weights.shape[0] < len(state):  # a singular state also moves the value by turning its support
                basis, weights = move((basis, weights), Place.of(plan))
                turn = (pull - basis @ h.adjoint(basis) @ pull) @ h.compose(1 / weights, basis)
                lagrangian = lagrangian + 2 * h.inner(state.matrix, h.hermitian(turn))
            lagrangian = lagrangian + h.inner(state.matrix, potential)
        return self._guarded(solution, value=with_gradient_of(solution.value, lagrangian))

    def _transport_cost(self, solution: Solution) -> Array:
        return h.inner(self.cost, solution.plan.dense()) if self.epsilon else solution.value

    def __repr__(self) -> str:
        epsilon = f", epsilon={self.epsilon:.4g}" if self.epsilon else ""
        return f"Quantum({len(self.source)}⊗{len(self.target)}{epsilon})"


def _as_state(state: Any, name: str) -> DensityMatrix:
    try:
        return state if isinstance(state, DensityMatrix) else DensityMatrix(state)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
