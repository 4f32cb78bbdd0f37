"""Exact quantum transport, by a primal-dual interior-point method."""

from __future__ import annotations

import math
from typing import NamedTuple

from otframe.backends import Array
from otframe.backends import hermitian as h
from otframe.backends.arrays import clip, full
from otframe.problems.base import Result
from otframe.problems.quantum import Quantum
from otframe.problems.quantum.supports import OnSupports
from otframe.solvers.base import Solver
from otframe.solvers.loop import Run, Step
from otframe.solvers.quantum.normal_equations import System, sandwich
from otframe.solvers.registry import register
from otframe.solvers.unread import either, read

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
        path = _CentralPath(problem._reduced, min(run.tol, _GAP))

        def step() -> Step:
            count = run.stride
            for _ in range(count):
                path.advance()
            error, done = read(path.best.error, path.done)
            if done and error > run.tol:
                run.stall()
            return Step(error, count, done=bool(done))

        run.iterate(step, default_max_iter=_MAX_ITER)
        return problem._result(path.best.plan, path.best.f, path.best.g)


class _Point(NamedTuple):
    """The plan T = R diag(λ) R† and the slack S = C − F⊗I − I⊗G = R⁻† diag(λ) R⁻¹, by their frame R and levels λ.

    Updating R, and never factoring T or S, keeps the eigenvalues that head for zero accurate.
    """

    f: Array
    g: Array
    frame: Array
    levels: Array
    plan: Array
    missing: tuple[Array, Array]
    error: Array


class _Direction(NamedTuple):
    """Changes of the potentials, and of T and S, stacked, in the frame where both are diagonal."""

    f: Array
    g: Array
    changes: Array


class _CentralPath:
    """Keeps T and S positive, while T S and the marginal error shrink."""

    def __init__(self, reduced: OnSupports, goal: float) -> None:
        xp, self._reduced, self._goal = reduced.xp, reduced, goal
        least, most = reduced.cost_range
        self._scale = max(most - least, 1e-4 * abs(least)) or 1.0
        # A light direction needs a large potential for the plan to be as light.
        (a, b), (n, m) = reduced.weights, reduced.sizes
        pull = self._scale * reduced.mass / max(n, m)
        f, g = h.diagonal(least - pull / a, reduced.cost), h.diagonal(-pull / b, reduced.cost)
        level = math.sqrt(pull / max(n, m))
        frame = h.adjoint(xp.linalg.inv(xp.linalg.cholesky(reduced.cost - h.kron_sum(f, g))))
        self._point = self.best = self._measured(f, g, frame * math.sqrt(level), full(n * m, level, a))
        self._idle_steps = full((), 0.0, a)
        self.done = self._idle_steps > 0

    def advance(self) -> None:
        """Once done, it repeats its last step, which is known to factor, and keeps nothing of it."""
        xp, point, best = self._reduced.xp, self._stepped(self._point), self.best
        # Far from the end, the gap may rise while the marginals are being restored.
        progress = (point.error < 0.9 * best.error) | (best.error > _NEAR)
        self._idle_steps = xp.where(progress, 0.0, self._idle_steps + 1)
        self.best = either(point.error < best.error, point, best)
        self.done = self.done | (self._idle_steps >= _PATIENCE) | (self.best.error <= self._goal)
        self._point = either(self.done, self._point, point)

    def _measured(self, f: Array, g: Array, frame: Array, levels: Array) -> _Point:
        reduced, plan = self._reduced, h.compose(levels, frame)
        missing = reduced.missing(plan)
        gap = reduced.xp.sum(levels**2) / (self._scale * reduced.mass)
        return _Point(f, g, frame, levels, plan, missing, gap + reduced.error(missing))

    def _stepped(self, point: _Point) -> _Point:
        xp, sizes, frame, levels = self._reduced.xp, self._reduced.sizes, point.frame, point.levels
        metric, diagonal = frame @ h.adjoint(frame), h.diagonal(levels, frame)
        system = System(sandwich(metric, metric, *sizes), *sizes)

        predicted = self._direction(point, system, -diagonal).changes
        length = clip(self._room(levels, predicted), most=1.0)
        centre = xp.mean(levels**2) * clip((1 - length) ** 3, least=1e-4)
        second_order = h.hermitian(predicted[0, ...] @ predicted[1, ...])
        wanted = h.diagonal(centre - levels**2, frame) - second_order

        f, g, changes = self._direction(point, system, 2 * wanted / (levels + levels[:, None]))
        length = clip((0.9 + 0.09 * length) * self._room(levels, changes), most=1.0)
        plan_root, slack_root = xp.unstack(xp.linalg.cholesky(diagonal + length * changes))
        _, levels, right = xp.linalg.svd(h.adjoint(slack_root) @ plan_root)
        frame = frame @ plan_root @ h.adjoint(right) / xp.sqrt(levels)
        return self._measured(point.f + length * f, point.g + length * g, frame, levels)

    def _direction(self, point: _Point, system: System, both: Array) -> _Direction:
        """The direction that restores the marginals, with the changes of T and S adding up to `both`."""
        frame, adjoint = point.frame, h.adjoint(point.frame)
        f, g, slack = 0.0, 0.0, 0.0
        for _ in range(2):  # the second pass refines the first, whose system is ill-conditioned near the end
            sent, received = self._reduced.marginals(frame @ (both - slack) @ adjoint)
            more_f, more_g = system.solve(point.missing[0] - sent, point.missing[1] - received)
            f, g = f + more_f, g + more_g
            slack = slack - h.hermitian(adjoint @ h.kron_sum(more_f, more_g) @ frame)
        return _Direction(f, g, self._reduced.xp.stack([both - slack, slack]))

    def _room(self, levels: Array, changes: Array) -> Array:
        """How far along these changes both T and S stay positive."""
        xp, root = self._reduced.xp, self._reduced.xp.sqrt(levels)
        return 1 / clip(-xp.min(xp.linalg.eigvalsh(changes / root / root[:, None])), least=1e-9)
