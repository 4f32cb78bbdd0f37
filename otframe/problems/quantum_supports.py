"""A quantum problem on the supports of its states, in their eigenbases, where both are positive definite."""

from __future__ import annotations

import math

from otframe.backends import Array, Place, adapter_of, namespace
from otframe.backends import hermitian as h
from otframe.backends.arrays import log, logsumexp, precision, total
from otframe.measures.density_matrix import DensityMatrix

_ROUNDING_PASSES = 20


class OnSupports:
    """Every coupling lives on the product of the two supports, so nothing is lost. All arrays are constants.

    Attributes:
        a, b: The nonzero eigenvalues, with equal sums.
        states: The two states, now diagonal.
        bases: Their eigenvectors.
        cost: The cost in those bases.
    """

    def __init__(self, source: DensityMatrix, target: DensityMatrix, cost: Array) -> None:
        (a, left), (b, right) = source._support(), target._support()
        xp = self.xp = namespace(a)
        self._wide, self._home = Place.of(a), Place.of(cost)
        cost = self._wide.receive(adapter_of(cost).detach(cost))
        self._dtype = xp.result_type(left, right, cost)
        self.mass = (total(a) + total(b)) / 2
        self.a, self.b = a * (self.mass / total(a)), b * (self.mass / total(b))
        self._slack = 1e3 * precision(a)
        self.sizes = a.shape[0], b.shape[0]
        self.bases = xp.astype(left, self._dtype), xp.astype(right, self._dtype)
        self._basis = h.kron(*self.bases)
        self.cost = self.restrict(cost, self._basis)
        self.states = h.eye(a.shape[0], self.cost) * self.a, h.eye(b.shape[0], self.cost) * self.b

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
        f, g = f - shift * h.eye(self.sizes[0], f), g + shift * h.eye(self.sizes[1], g)
        return self.extend(f, self.bases[0]), self.extend(g, self.bases[1])

    def cost_deviation(self) -> float:
        """The standard deviation of the cost in the product state; 0 if it is within rounding error."""
        product = h.kron(*self.states) / self.mass**2
        mean = h.inner(self.cost, product)
        centred = self.cost - mean * h.eye(product.shape[0], product)
        deviation = math.sqrt(max(float(h.inner(centred @ centred, product)), 0.0))
        return deviation if deviation > self._slack * abs(float(mean)) else 0.0

    def marginal_error(self, marginals: tuple[Array, Array]) -> Array:
        """In trace norm, relative to the mass."""
        return (
            sum(h.trace_norm(have - want) for have, want in zip(marginals, self.states, strict=True))
            / self.mass
        )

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
        excess = (
            epsilon * (logsumexp(exponents / epsilon) - math.log(self.mass) + 1) if epsilon else exponents[-1]
        )
        return h.inner(f, self.states[0]) + h.inner(g, self.states[1]) - self.mass * excess

    def rounded_objective(self, plan: Array, epsilon: float) -> float:
        """The objective of an exact coupling close to `plan`."""
        plan = h.apply(h.floored, plan)
        plan = plan * (self.mass / float(h.trace(plan)))
        best, excess = plan, self._excess(plan)
        for side in (0, 1) * _ROUNDING_PASSES:
            if excess <= 1 + self._slack:
                break
            plan = self._fitted(plan, side)
            best, excess = min((best, excess), (plan, self._excess(plan)), key=lambda pair: pair[1])
        # Scale it down until neither marginal is exceeded, and send what is then missing as a product.
        best = best * ((1 - self._slack) / excess)
        unsent, unmet = (
            want - have for want, have in zip(self.states, h.partial_traces(best, *self.sizes), strict=True)
        )
        return float(self.objective(best + h.kron(unsent, unmet) / float(h.trace(unsent)), epsilon))

    def _relative_marginal(self, plan: Array, side: int) -> Array:
        root = self.xp.sqrt((self.a, self.b)[side])
        return h.partial_traces(plan, *self.sizes)[side] / root / root[:, None]

    def _excess(self, plan: Array) -> float:
        """The least t for which both marginals are at most t times their states."""
        return max(float(self.xp.linalg.eigvalsh(self._relative_marginal(plan, side))[-1]) for side in (0, 1))

    def _fitted(self, plan: Array, side: int) -> Array:
        """`plan` with one marginal made exact by a congruence on that side's space.

        The congruence is triangular, so that errors in the light directions do not disturb the heavy ones.
        """
        xp, root = self.xp, self.xp.sqrt((self.a, self.b)[side])
        relative = h.apply(lambda values: abs(values) + self._slack, self._relative_marginal(plan, side))
        change = root[:, None] * xp.flip(xp.linalg.inv(xp.linalg.cholesky(xp.flip(relative)))) / root
        other = h.eye(self.sizes[1 - side], plan)
        whole = h.kron(other, change) if side else h.kron(change, other)
        return h.hermitian(whole @ plan @ h.adjoint(whole))
