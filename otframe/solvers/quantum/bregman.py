"""The textbook analogue of Sinkhorn's algorithm, which runs only when it is named."""

from __future__ import annotations

from otframe.backends import hermitian as h
from otframe.backends.arrays import precision
from otframe.problems.base import Result
from otframe.problems.quantum import Quantum
from otframe.problems.quantum.supports import OnSupports
from otframe.solvers.loop import Run
from otframe.solvers.quantum.entropic import MARGIN, EntropicQuantumSolver, starting_potentials
from otframe.solvers.quantum.gibbs_state import GibbsState
from otframe.solvers.registry import register
from otframe.solvers.scaling.newton import newton_solve

_NEWTON_STEPS, _HALVINGS = 30, 20


@register
class QuantumBregman(EntropicQuantumSolver):
    """Alternating exact Bregman projections on the two marginals. It reaches the true optimum, slowly at small ε."""

    name = "quantum_bregman"
    automatic = False
    warm_starts = True
    host_work = "steering the Newton solve that each projection is"

    def solve(self, problem: Quantum, run: Run) -> Result:
        reduced = problem._reduced
        state = GibbsState(reduced, *starting_potentials(reduced, run), problem.epsilon)

        def step() -> float:
            nonlocal state
            for side in (0, 1):
                state = _projected(reduced, state, side, run.tol / 100)
            return MARGIN * float(reduced.error(state.missing))

        run.iterate(step, default_max_iter=20_000, patience=500)
        return problem._result(state.plan, *state.potentials)


def _projected(reduced: OnSupports, state: GibbsState, side: int, tol: float) -> GibbsState:
    """Maximise the dual in one potential, by Newton's method."""
    xp, size, rounding = reduced.xp, reduced.sizes[side], precision(state.plan)
    own = slice(reduced.sizes[0] ** 2, None) if side else slice(0, size**2)
    for _ in range(_NEWTON_STEPS):
        state = state.moved(side, state.scaling_step(side))
        missing = state.missing[side]
        if float(h.trace_norm(missing)) <= max(tol, 64 * rounding) * reduced.mass:
            break
        hessian = h.shifted(state.hessian()[own, own], rounding * reduced.mass)
        solved = newton_solve(hessian, xp.reshape(missing, (-1,)))
        change = state.epsilon * h.hermitian(xp.reshape(solved, missing.shape))
        floor = state.objective - 16 * rounding * abs(state.objective)
        trials = (state.moved(side, change / 2**halvings) for halvings in range(_HALVINGS))
        state = next((trial for trial in trials if bool(trial.objective >= floor)), state)
    return state
