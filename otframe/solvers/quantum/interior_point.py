"""Exact quantum transport, by a primal-dual interior-point method."""

from __future__ import annotations

from typing import NamedTuple

from otframe.backends import Array
from otframe.backends import hermitian as h
from otframe.backends.arrays import precision
from otframe.problems.base import Result
from otframe.problems.quantum import Quantum
from otframe.problems.quantum_supports import OnSupports
from otframe.solvers.base import Solver
from otframe.solvers.loop import Run, Step
from otframe.solvers.quantum.normal_equations import System, sandwich
from otframe.solvers.registry import register

_GAP = 1e-11  # relative to the spread of the cost's eigenvalues
_NEAR, _PATIENCE, _MAX_ITER = 1e-4, 4, 200


@register
class QuantumInteriorPoint(Solver[Quantum]):
    """Mehrotra's predictor-corrector steps along the Nesterov-Todd direction, as far as rounding allows."""

    name = "quantum_interior_point"
    problem_type = Quantum
    takes_numpy_views = True

    def declines(self, problem: Quantum) -> str | None:
        return "it solves only the exact problem, epsilon=0" if problem.epsilon else None

    def estimate(self, problem: Quantum) -> float:
        return 5e-3 + 1e-7 * problem.cost.shape[0] ** 3

    def solve(self, problem: Quantum, run: Run) -> Result:
        reduced = problem._on_supports()
        path = _CentralPath(reduced)

        def step() -> Step:
            path.advance()
            stuck = path.steps_since_best >= _PATIENCE
            if stuck and path.error > run.tol:
                run.stall()
            return Step(path.error, done=stuck or path.error <= min(run.tol, _GAP))

        run.iterate(step, default_max_iter=_MAX_ITER)
        return problem._result(reduced, *path.best)


class _Direction(NamedTuple):
    """Changes of the potentials, and of the plan and the slack in the scaled space where both are diagonal."""

    f: Array
    g: Array
    plan: Array
    slack: Array


class _CentralPath:
    """Keeps the slack S = C − F⊗I − I⊗G and the plan T positive, while T S and the marginal error shrink.

    They are held as T = R diag(λ) R† and S = R⁻† diag(λ) R⁻¹. Updating R, and never factoring T or S, keeps
    the eigenvalues that head for zero accurate.
    """

    def __init__(self, reduced: OnSupports) -> None:
        xp, self._reduced = reduced.xp, reduced
        costs = xp.linalg.eigvalsh(reduced.cost)
        least, spread = float(costs[0]), float(costs[-1] - costs[0])
        self._scale = max(spread, 1e-4 * abs(least)) or 1.0
        # A light direction needs a large potential for the plan to be as light.
        n, m = reduced.sizes
        pull = self._scale * reduced.mass / max(n, m)
        self._f = h.eye(n, reduced.cost) * (least - pull / reduced.a)
        self._g = h.eye(m, reduced.cost) * (-pull / reduced.b)
        level = pull / max(n, m)
        factor = xp.linalg.cholesky(reduced.cost - h.kron_sum(self._f, self._g))
        self._frame = h.adjoint(xp.linalg.inv(factor)) * level**0.25
        self._levels = xp.ones_like(costs) * level**0.5
        self.error, self.steps_since_best = float("inf"), 0
        self._observe()

    def _observe(self) -> None:
        reduced = self._reduced
        plan = h.compose(self._levels, self._frame)
        marginals = h.partial_traces(plan, *reduced.sizes)
        self._missing = [want - have for want, have in zip(reduced.states, marginals, strict=True)]
        gap = reduced.xp.sum(self._levels**2) / (self._scale * reduced.mass)
        error = float(gap + reduced.marginal_error(marginals))
        # Far from the end, the gap may rise while the marginals are being restored.
        self.steps_since_best = (
            0 if error < 0.9 * self.error or self.error > _NEAR else self.steps_since_best + 1
        )
        if error < self.error:
            self.best, self.error = (plan, self._f, self._g), error

    def advance(self) -> None:
        xp, levels, frame = self._reduced.xp, self._levels, self._frame
        metric, diagonal = frame @ h.adjoint(frame), h.eye(levels.shape[0], frame) * levels
        sizes = self._reduced.sizes
        system = System(sandwich(metric, metric, *sizes), *sizes, ridge=4 * precision(levels))
        predictor = self._direction(system, -diagonal)
        length = min(1.0, self._room(predictor))
        level = float(xp.mean(levels**2)) * max((1 - length) ** 3, 1e-4)
        wanted = (
            level * h.eye(levels.shape[0], frame)
            - diagonal**2
            - h.hermitian(predictor.plan @ predictor.slack)
        )
        corrector = self._direction(system, 2 * wanted / (levels + levels[:, None]))
        length = min(1.0, (0.9 + 0.09 * length) * self._room(corrector))
        self._f, self._g = self._f + length * corrector.f, self._g + length * corrector.g
        plan, slack = (xp.linalg.cholesky(diagonal + length * change) for change in corrector[2:])
        _, self._levels, right = xp.linalg.svd(h.adjoint(slack) @ plan)
        self._frame = frame @ plan @ h.adjoint(right) / xp.sqrt(self._levels)
        self._observe()

    def _direction(self, system: System, both: Array) -> _Direction:
        """The direction that restores the marginals, with the scaled changes of T and S adding up to `both`."""
        frame, sizes = self._frame, self._reduced.sizes
        f, g, slack = 0.0, 0.0, 0.0
        for _ in range(2):  # the second pass refines the first, whose system is ill-conditioned near the end
            sent = h.partial_traces(frame @ (both - slack) @ h.adjoint(frame), *sizes)
            first, second = system.solve(
                *(want - have for want, have in zip(self._missing, sent, strict=True))
            )
            f, g = f + first, g + second
            slack = slack - h.hermitian(h.adjoint(frame) @ h.kron_sum(first, second) @ frame)
        return _Direction(f, g, both - slack, slack)

    def _room(self, direction: _Direction) -> float:
        """How far along it both T and S stay positive."""
        xp = self._reduced.xp
        root = xp.sqrt(self._levels)
        relative = xp.stack([direction.plan, direction.slack]) / root / root[:, None]
        return 1 / max(-float(xp.min(xp.linalg.eigvalsh(relative))), 1e-9)
