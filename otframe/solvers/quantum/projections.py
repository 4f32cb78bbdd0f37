"""The two textbook analogues of Sinkhorn's algorithm, which run only when they are named."""

from __future__ import annotations

from otframe.backends import Array
from otframe.backends import hermitian as h
from otframe.backends.arrays import exp, precision
from otframe.problems.base import Result
from otframe.problems.quantum import Quantum
from otframe.problems.quantum_supports import OnSupports
from otframe.solvers.loop import Run, Step
from otframe.solvers.quantum.entropic import EntropicQuantumSolver, starting_potentials
from otframe.solvers.quantum.gibbs_state import GibbsState
from otframe.solvers.registry import register

_MAX_ITER, _PATIENCE = 20_000, 500
_PROJECTION_STEPS, _HALVINGS = 30, 20


@register
class QuantumBregman(EntropicQuantumSolver):
    """Alternating exact Bregman projections on the two marginals. It reaches the true optimum, slowly at small ε."""

    name = "quantum_bregman"
    automatic = False
    warm_starts = True

    def solve(self, problem: Quantum, run: Run) -> Result:
        reduced = problem._on_supports()
        state = GibbsState(reduced, *starting_potentials(reduced, run), problem.epsilon)

        def step() -> float:
            nonlocal state
            for side in (0, 1):
                state = _project(reduced, state, side, problem.epsilon, run.tol / 100)
            return (
                float(reduced.marginal_error(state.marginals)) * 1.01
            )  # rounding the result must not pass tol

        run.iterate(step, default_max_iter=_MAX_ITER, patience=_PATIENCE)
        return problem._result(reduced, state.plan, *state.potentials)


def _project(reduced: OnSupports, state: GibbsState, side: int, epsilon: float, tol: float) -> GibbsState:
    """Maximise the dual in one potential, by Newton's method."""
    xp, size = reduced.xp, reduced.sizes[side]
    own = slice(reduced.sizes[0] ** 2, None) if side else slice(0, size**2)
    for _ in range(_PROJECTION_STEPS):
        state = state.moved(side, state.scaling_step(side))
        missing = reduced.states[side] - state.marginals[side]
        if float(h.trace_norm(missing)) <= max(tol, 64 * precision(missing)) * reduced.mass:
            break
        hessian = state.hessian()[own, own]
        hessian = hessian + precision(missing) * reduced.mass * h.eye(size**2, hessian)
        change = h.hermitian(
            epsilon * xp.reshape(xp.linalg.solve(hessian, xp.reshape(missing, (-1, 1))), missing.shape)
        )
        floor = float(state.objective) - 16 * precision(missing) * abs(float(state.objective))
        trials = (state.moved(side, change / 2**halvings) for halvings in range(_HALVINGS))
        state = next((trial for trial in trials if float(trial.objective) >= floor), state)
    return state


@register
class Gurvits(EntropicQuantumSolver):
    """Operator scaling: it fits the marginals of (U⊗V) exp(−C/ε) (U⊗V), with U and V positive.

    That is the optimal plan only if the potentials commute with the cost, so the solution is marked `surrogate`.
    """

    name = "gurvits"
    automatic = False

    def solve(self, problem: Quantum, run: Run) -> Result:
        reduced, epsilon = problem._on_supports(), problem.epsilon
        costs, vectors = reduced.xp.linalg.eigh(reduced.cost)
        kernel = h.compose(h.floored(exp((costs[0] - costs) / epsilon)), vectors)
        scalings = [h.eye(size, kernel) for size in reduced.sizes]

        def scaled(u: Array, v: Array) -> Array:
            return h.hermitian(h.kron(u, v) @ kernel @ h.kron(u, v))

        def step() -> Step:
            count = run.stride
            for side in (0, 1) * count:
                others = [
                    h.eye(size, kernel) if own == side else scalings[own]
                    for own, size in enumerate(reduced.sizes)
                ]
                marginal = h.partial_traces(scaled(*others), *reduced.sizes)[side]
                scalings[side] = _congruence(marginal, (reduced.a, reduced.b)[side])
            error = reduced.marginal_error(h.partial_traces(scaled(*scalings), *reduced.sizes))
            return Step(float(error) * 1.01, count)

        run.iterate(step, default_max_iter=_MAX_ITER, patience=_PATIENCE)
        f, g = (
            h.apply(lambda v: 2 * epsilon * reduced.xp.log(h.floored(v)), scaling) for scaling in scalings
        )
        f = f + costs[0] * h.eye(reduced.sizes[0], f)
        return problem._result(reduced, scaled(*scalings), f, g, surrogate=True)


def _congruence(marginal: Array, weights: Array) -> Array:
    """The positive U with U · marginal · U = diag(weights)."""
    root = weights**0.5
    return root[:, None] * h.apply(lambda v: h.floored(v) ** -0.5, root[:, None] * marginal * root) * root
