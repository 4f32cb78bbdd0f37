"""Entropic quantum transport, on the shared scaling iteration."""

from __future__ import annotations

from otframe.backends import Array
from otframe.backends import hermitian as h
from otframe.backends.arrays import largest, precision
from otframe.errors import InputError
from otframe.problems.base import Result
from otframe.problems.quantum import Quantum
from otframe.problems.quantum.supports import OnSupports
from otframe.solvers.base import Solver
from otframe.solvers.loop import Run
from otframe.solvers.quantum.gibbs_state import GibbsState
from otframe.solvers.quantum.normal_equations import System, flatten, split
from otframe.solvers.registry import register
from otframe.solvers.scaling.iteration import scale
from otframe.solvers.scaling.scheme import Scheme, Sweep

#: A residual times this is within `tol` only if the result still is after it has been rounded.
MARGIN = 1.01


class EntropicQuantumSolver(Solver[Quantum]):
    problem_type = Quantum
    takes_numpy_views = True

    def declines(self, problem: Quantum) -> str | None:
        return None if problem.epsilon else "it needs epsilon > 0"

    def estimate(self, problem: Quantum) -> float:
        return 1e-2 + 3e-7 * problem.cost.shape[0] ** 3


def starting_potentials(reduced: OnSupports, run: Run) -> tuple[Array, Array]:
    if run.init is None:
        return 0 * reduced.states[0], 0 * reduced.states[1]
    found = [tuple(getattr(potential, "shape", ())) for potential in run.init.potentials or ()]
    if found != [(basis.shape[0],) * 2 for basis in reduced.bases]:
        raise InputError(
            f"init has potentials of shapes {found}, which do not fit these states. Leave out init."
        )
    real = not h.is_complex(reduced.cost)
    return reduced.restrict_potentials(tuple(h.real(own) if real else own for own in run.init.potentials))


@register
class QuantumNewton(EntropicQuantumSolver):
    """The true entropic optimum: quasi-Newton (Anderson) and then Newton steps on the dual, with ε-scaling."""

    name = "quantum_newton"
    warm_starts = True

    def solve(self, problem: Quantum, run: Run) -> Result:
        reduced = problem._reduced
        scheme, (least, most) = _QuantumScheme(reduced), reduced.cost_range
        start = scheme.pack(*starting_potentials(reduced, run))
        found = scale(scheme, start, problem.epsilon, most - least, run, warm=run.init is not None)
        state = scheme.state(found, problem.epsilon)
        return problem._result(state.plan, *state.potentials)


class _QuantumScheme(Scheme):
    """A Hermitian matrix is packed as its real part plus its imaginary part: one symmetric, the other skew."""

    newton_price = 0.0

    def __init__(self, reduced: OnSupports) -> None:
        self._reduced, self._largest_cost = reduced, largest(abs(reduced.cost))
        self.weights = flatten(*((weights * weights[:, None]) ** 0.5 for weights in reduced.weights))

    def pack(self, f: Array, g: Array) -> Array:
        entries = flatten(f, g)
        return h.real(entries) + self._reduced.xp.imag(entries) if h.is_complex(entries) else entries

    def state(self, z: Array, epsilon: float) -> GibbsState:
        cost = self._reduced.cost
        packed = split(self._reduced.xp.astype(z, cost.dtype), *self._reduced.sizes)
        f, g = (h.hermitian(part * (1 + 1j) if h.is_complex(cost) else part) for part in packed)
        return GibbsState(self._reduced, f, g, epsilon)

    def sweep(self, z: Array, epsilon: float) -> Sweep:
        before = self.state(z, epsilon)
        halfway = before.moved(0, before.scaling_step(0))
        f, g = halfway.potentials
        image = self.pack(f, g + halfway.scaling_step(1))
        return Sweep(image, before.objective, self._reduced.error(before.missing))

    def rounding(self, z: Array) -> float:
        return precision(z) * (largest(z) + self._largest_cost)

    def confirms(self, z: Array, epsilon: float, tol: float) -> bool:
        return float(self._reduced.error(self.state(z, epsilon).missing)) <= tol

    def newton_direction(self, z: Array, epsilon: float, damping: float) -> Array:
        state = self.state(z, epsilon)
        hessian = state.hessian() + h.diagonal(damping * self.weights, state.plan)
        return epsilon * self.pack(*System(hessian, *self._reduced.sizes).solve(*state.missing))
