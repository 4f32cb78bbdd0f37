"""Weak transport by a primal-dual interior-point method on the conditional laws."""

from __future__ import annotations

import math

from otframe.backends import Array, Place, adapter_of, namespace
from otframe.backends.arrays import dot, precision, total
from otframe.errors import require_fits
from otframe.problems.balanced import evened
from otframe.problems.base import Result
from otframe.problems.precise import widened
from otframe.problems.weak import Weak
from otframe.solvers.base import Solver
from otframe.solvers.loop import Run
from otframe.solvers.registry import register
from otframe.solvers.support import Support
from otframe.solvers.variants.weak.newton import BarycentricRows, DenseRows


@register
class WeakInteriorPoint(Solver[Weak]):
    """Mehrotra's predictor and corrector. The rows decouple, which leaves one m×m system a step."""

    name = "weak_interior_point"
    problem_type = Weak
    takes_numpy_views = True

    def estimate(self, problem: Weak) -> float:
        n, m = problem.geometry.shape
        return 1e-2 + 1e-8 * n * m * m

    def solve(self, problem: Weak, run: Run) -> Result:
        n, m = problem.geometry.shape
        depth = problem._points[1].shape[1] if problem._cost is None else 2 * m
        size = 8.0 * m * (n * (4 * depth + 14) + 4 * m)
        require_fits(f"Weak transport between {n} and {m} atoms", size, "Reduce them with Quantization.")
        path = _Path(widened(problem), run)
        run.iterate(path.step, default_max_iter=300, patience=25)
        place = Place.of(problem.like)
        _, laws, g = path.best
        return Result(laws=place.receive(path.padded(laws)), g=place.receive(path.columns.pad(g)))


class _Path:
    """Follows lawᵢⱼ · slackᵢⱼ = μ bⱼ. A row's equations do not involve its weight, which may be zero."""

    def __init__(self, problem: Weak, run: Run) -> None:
        self.problem, self.run, self.xp = problem, run, namespace(problem.like)
        a, b = evened(problem.source.weights, problem.target.weights)
        self.columns, self.mass = Support(b), total(a)
        self.a, self.b = a / self.mass, self.columns.restrict(b) / total(b)
        self.laws = self.xp.ones_like(a)[:, None] * self.b
        self.g, self.slopes = self.xp.zeros_like(self.b), self.gradient(self.laws)
        excess = self.slopes - self.xp.min(self.slopes, axis=1, keepdims=True)
        self.slack = excess + dot(excess, self.b)[:, None] + (problem._scale / self.mass or 1.0)
        self.best = math.inf, self.laws, self.g

    def padded(self, laws: Array) -> Array:
        return self.columns.pad(laws.T).T

    def gradient(self, laws: Array) -> Array:
        return self.columns.restrict(self.problem._slopes(self.padded(laws)).T).T

    def objective(self, laws: Array) -> float:
        return total(self.a * self.problem._costs(self.padded(laws)))

    def step(self) -> float:
        xp, a, b, laws, slack = self.xp, self.a, self.b, self.laws, self.slack
        mobility = laws / slack
        rows: BarycentricRows | DenseRows = (
            BarycentricRows(self.columns.restrict(self.problem._points[1]), mobility)
            if self.problem._cost is None
            else DenseRows(self.gradient, laws, mobility)
        )
        sizes = xp.sqrt(a @ mobility)
        system = rows.summed(a) / sizes / sizes[:, None]
        ridge = 16 * precision(a) * xp.eye(b.shape[0], dtype=a.dtype, device=a.device)
        system = system + sizes[:, None] * sizes / dot(sizes, sizes) + ridge  # fixes the constant in g
        reduced = self.slopes - self.g
        reduced = reduced - dot(reduced, laws)[:, None]

        def direction(target: Array) -> tuple[Array, Array, Array]:
            """Newton's changes of the laws, the slack and g toward law · slack = target."""
            change, prices = rows.apply(target / laws - reduced), xp.zeros_like(b)
            for _ in range(2):  # the second round takes out the first one's rounding
                lacking = (b - a @ (laws + change)) / sizes
                more = adapter_of(a).solve_regular(system, lacking[:, None])[:, 0] / sizes
                change, prices = change + rows.apply(xp.broadcast_to(more, laws.shape)), prices + more
            return change, (target - slack * change) / laws - slack, prices

        def reach(change: Array, slack_change: Array) -> float:
            return 1 / max(1.0, -float(xp.min(xp.minimum(change / laws, slack_change / slack))) / 0.99)

        mean = total(a * dot(laws, slack))
        change, slack_change, _ = direction(xp.zeros_like(laws))
        length = reach(change, slack_change)
        predicted = total(a * dot(laws + length * change, slack + length * slack_change))
        mu = mean * min(max((predicted / mean) ** 2, 0.01), 0.9)
        change, slack_change, prices = direction(mu * b - length * change * slack_change)
        length = reach(change, slack_change)
        if self.problem._cost is not None and not self._descends(length * change, mu):
            change, slack_change, prices = direction(mu * b * xp.ones_like(laws))
            length = reach(change, slack_change)
            while length > 1e-6 and not self._descends(length * change, mu):
                length /= 2
        laws = laws + length * change
        self.laws = laws / xp.sum(laws, axis=1, keepdims=True)
        self.slack, self.g = slack + length * slack_change, self.g + length * prices
        self.slopes = self.gradient(self.laws)
        residual = self.problem._residual(self.padded(self.laws), self.columns.pad(self.g))
        if residual < self.best[0]:
            self.best = residual, self.laws, self.g
        elif not math.isfinite(residual) and math.isfinite(self.best[0]):
            self.run.stall()
            return self.best[0]
        return 2 * residual

    def _descends(self, change: Array, mu: float) -> bool:
        """Whether the barrier function falls, which a Newton step on a quadratic cost needs no test for."""
        before = self.objective(self.laws)
        barrier = total(self.a * dot(self.xp.log1p(change / self.laws), self.b))
        rise = self.objective(self.laws + change) - before - mu * barrier - total(self.a @ change * self.g)
        return rise <= 1e-13 * abs(before)
