"""A quantum problem on the supports of its states, in their eigenbases, where both are positive definite."""

from __future__ import annotations

import math
from functools import cached_property

from otframe.backends import Array, Place, adapter_of, namespace
from otframe.backends import hermitian as h
from otframe.backends.arrays import log, logsumexp, precision, total
from otframe.measures.density_matrix import DensityMatrix


class OnSupports:
    """Every coupling lives on the product of the two supports, so nothing is lost. All arrays are constants.

    Attributes:
        weights: The nonzero eigenvalues of each state, with equal sums.
        states: The two states, now diagonal.
        bases: Their eigenvectors.
        cost: The cost in those bases.
        noise: The relative error that rounding may leave in an operator.
    """

    def __init__(self, source: DensityMatrix, target: DensityMatrix, cost: Array) -> None:
        (a, left), (b, right) = source._support(), target._support()
        xp = self.xp = namespace(a)
        self._wide, self._home = Place.of(a), Place.of(cost)
        cost = self._wide.receive(adapter_of(cost).detach(cost))
        self._dtype = xp.result_type(left, right, cost)
        self.mass = (total(a) + total(b)) / 2
        self.weights = a * (self.mass / total(a)), b * (self.mass / total(b))
        self.noise = 1e3 * precision(a)
        self.sizes = a.shape[0], b.shape[0]
        self.bases = xp.astype(left, self._dtype), xp.astype(right, self._dtype)
        self._basis = h.kron(*self.bases)
        self.cost = self.restrict(cost)
        self.states = h.diagonal(self.weights[0], self.cost), h.diagonal(self.weights[1], self.cost)

    def restrict(self, operator: Array, basis: Array | None = None) -> Array:
        basis = self._basis if basis is None else basis
        operator = self.xp.astype(self._wide.receive(operator), self._dtype)
        return h.hermitian(h.adjoint(basis) @ operator @ basis)

    def extend(self, operator: Array, basis: Array | None = None) -> Array:
        """Back in the problem's space and precision, and zero off the support."""
        basis = self._basis if basis is None else basis
        return self._home.receive(h.hermitian(basis @ operator @ h.adjoint(basis)))

    def restrict_potentials(self, potentials: tuple[Array, ...]) -> tuple[Array, Array]:
        return self.restrict(potentials[0], self.bases[0]), self.restrict(potentials[1], self.bases[1])

    def extend_potentials(self, f: Array, g: Array) -> tuple[Array, Array]:
        """In the gauge tr(FA) = tr(GB)."""
        shift = (h.inner(f, self.states[0]) - h.inner(g, self.states[1])) / (2 * self.mass)
        return self.extend(h.shifted(f, -shift), self.bases[0]), self.extend(
            h.shifted(g, shift), self.bases[1]
        )

    def on_side(self, side: int, matrix: Array) -> Array:
        """`matrix` on one space, and the identity on the other."""
        other = h.eye(self.sizes[1 - side], matrix)
        return h.kron(other, matrix) if side else h.kron(matrix, other)

    @cached_property
    def cost_range(self) -> tuple[float, float]:
        """The least and the greatest eigenvalue of the cost."""
        values = self.xp.linalg.eigvalsh(self.cost)
        return float(values[0]), float(values[-1])

    def cost_deviation(self) -> float:
        """The standard deviation of the cost in the product state; 0 if it is within rounding error."""
        product = h.kron(*self.states) / self.mass**2
        mean = h.inner(self.cost, product)
        centred = h.shifted(self.cost, -mean)
        deviation = math.sqrt(max(float(h.inner(centred @ centred, product)), 0.0))
        return deviation if deviation > self.noise * abs(float(mean)) else 0.0

    def marginals(self, plan: Array) -> tuple[Array, Array]:
        return h.partial_traces(plan, *self.sizes)

    def missing(self, plan: Array) -> tuple[Array, Array]:
        """Each state less the plan's marginal."""
        sent, received = self.marginals(plan)
        return self.states[0] - sent, self.states[1] - received

    def error(self, missing: tuple[Array, Array]) -> Array:
        """The size of what is missing, in trace norm, relative to the mass."""
        return (h.trace_norm(missing[0]) + h.trace_norm(missing[1])) / self.mass

    def objective(self, plan: Array, epsilon: float) -> Array:
        value = h.inner(self.cost, plan)
        if not epsilon:
            return value
        masses = self.xp.linalg.eigvalsh(plan)
        return value + epsilon * self.xp.sum(masses * self.xp.where(masses > 0, log(masses) - 1, 0.0))

    def dual(self, f: Array, g: Array, epsilon: float, exponents: Array | None = None) -> Array:
        """The dual objective after the best feasible shift of F by a multiple of the identity.

        `exponents` are the eigenvalues of F⊗I + I⊗G − C, if they are known.
        """
        if exponents is None:
            exponents = self.xp.linalg.eigvalsh(h.kron_sum(f, g) - self.cost)
        paid = h.inner(f, self.states[0]) + h.inner(g, self.states[1])
        if not epsilon:
            return paid - self.mass * exponents[-1]
        return paid - self.mass * epsilon * (logsumexp(exponents / epsilon) - math.log(self.mass) + 1)
