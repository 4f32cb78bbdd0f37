"""Spectral transport as a game between a metric and a mixture of plans."""

from __future__ import annotations

from typing import Any

import numpy as np

from otframe.backends import HostArray, Place, from_host, move, to_host
from otframe.problems.balanced import Balanced
from otframe.problems.base import Result, Solution
from otframe.problems.precise import widened
from otframe.problems.spectral import Spectral
from otframe.solvers.base import Solver
from otframe.solvers.loop import Run
from otframe.solvers.registry import register
from otframe.solvers.variants.mixing import mixed
from otframe.solvers.variants.spectral.master import centre
from otframe.solvers.variants.spectral.pairs import Pairs

_MOST_PLANS, _FEWEST_PLANS = 300, 8
_MOST_NUMBERS = 2**26  # in the plans' covariances
_PLANS_BEFORE_PAIRS = 40
_LARGEST_SYSTEM = 2600  # the side of the dense matrix in a Newton step on pairs


@register
class SpectralCuts(Solver[Spectral]):
    """Solves exact transport under the metric that is worst for the best mixture of the plans so far.

    That metric is smoothed in proportion to the duality gap, which keeps it from jumping between extremes.
    If mixing whole plans is slow, the mass on each of their pairs is set freely.
    """

    name = "spectral_cuts"
    problem_type = Spectral
    warm_starts = True
    host_work = "mixing the plans"
    takes_numpy_views = True

    def estimate(self, problem: Spectral) -> float:
        return 1e-2 + 1e-5 * sum(problem.geometry.shape) ** 1.5

    def solve(self, problem: Spectral, run: Run) -> Result:
        game = _Game(widened(problem), run)
        run.iterate(game.step, default_max_iter=2000, patience=100)
        plans, weights = (
            ([game.pairs.plan], np.ones(1)) if game.pairs else (game.plans, game.pruned_weights())
        )
        plan = mixed(plans, weights, problem.like)
        potentials = move(game.best.potentials, Place.of(problem.like))
        return Result(plan, potentials, metric=from_host(game.best_metric, problem.like))


class _Game:
    best: Solution
    pairs: Pairs | None = None

    def __init__(self, problem: Spectral, run: Run) -> None:
        self.problem, self.run = problem, run
        d = problem._points[0].shape[1]
        self.metric = self.best_metric = np.eye(d) / problem.gauge._polar(np.ones(d))
        if (start := getattr(run.init, "metric", None)) is not None and start.shape == (d, d):
            start = to_host(start).astype(np.float64)
            self.metric = start / problem.gauge._polar(np.abs(np.linalg.eigvalsh(start)))
        self.plans: list[Any] = []
        self.covariances, self.weights = np.empty((0, d, d)), np.empty(0)
        self.lower, self.unit = -np.inf, 0.0
        self.trust = 1.0  # how far to go from the best metric so far toward the one proposed

    def step(self) -> float:
        problem = self.problem
        metric = self.best_metric + self.trust * (self.metric - self.best_metric)
        geometry = problem._under(from_host(metric, problem.like))
        found = self.run.solve(Balanced(problem.source, problem.target, geometry=geometry))
        covariance = to_host(problem._covariance(found.plan))
        self.unit = self.unit or float(np.trace(covariance))
        covariance = covariance / (self.unit or 1.0)
        if (value := float(np.sum(metric * covariance))) > self.lower or not self.plans:
            self.lower, self.best, self.best_metric = value, found, metric
            self.trust = min(1.0, 2 * self.trust)
        else:
            self.trust = max(0.05, 0.7 * self.trust)
        if self.pairs:
            return self._step_on(self.pairs, found.plan.sparse())
        self._add(found.plan.sparse(), covariance)
        upper = self._upper(self.weights)
        if not upper > 0:
            return 0.0
        for _ in range(8):  # narrow the smoothing until the gap, and not the smoothing, is what is left
            gap = max(upper - self.lower, 0.25 * self.run.tol * upper, 1e-12 * upper)
            width = 0.2 * gap / (len(self.weights) + len(covariance))
            self.weights, self.metric = centre(problem.gauge, self.covariances, self.weights, width)
            upper = self._upper(self.weights)
            if upper - self.lower > gap / 2 or upper - self.lower < self.run.tol * upper / 2:
                break
        side = sum(problem.geometry.shape) + len(covariance) * (len(covariance) + 1) // 2
        if len(self.plans) >= _PLANS_BEFORE_PAIRS and side <= _LARGEST_SYSTEM:
            plan = sum(w * plan for w, plan in zip(self.pruned_weights(), self.plans, strict=True) if w)
            x, y = map(to_host, problem._points)
            self.pairs = Pairs(problem.gauge, x, y, self.unit, plan)
        return 2 * max(upper - self.lower, 0.0) / upper

    def _step_on(self, pairs: Pairs, plan: Any) -> float:
        gauge, tol = self.problem.gauge, self.run.tol
        upper = float(gauge(pairs.covariance))
        gap = max(upper - self.lower, 0.25 * tol * upper, 1e-10 * upper)
        pairs.add(plan, min(0.1 * gap / upper, 0.5))
        self.metric, self.trust = pairs.centre(0.2 * gap / (pairs.plan.nnz + len(self.metric))), 1.0
        return 2 * max(1 - self.lower / float(gauge(pairs.covariance)), 0.0)

    def _add(self, plan: Any, covariance: HostArray) -> None:
        room = min(_MOST_PLANS, max(_FEWEST_PLANS, _MOST_NUMBERS // covariance.size))
        if len(self.plans) == room:  # the lighter half is merged into one
            light, heavy = np.array_split(np.argsort(self.weights), 2)
            shares = self.weights[light] / self.weights[light].sum()
            merged = sum(share * self.plans[k] for share, k in zip(shares, light, strict=True))
            self.plans = [merged, *(self.plans[k] for k in heavy)]
            mean = np.tensordot(shares, self.covariances[light], 1)
            self.covariances = np.concatenate([mean[None], self.covariances[heavy]])
            self.weights = np.r_[self.weights[light].sum(), self.weights[heavy]]
        self.plans.append(plan)
        self.covariances = np.concatenate([self.covariances, covariance[None]])
        weights = np.r_[self.weights, self.weights.min(initial=1.0)]
        self.weights = weights / weights.sum()

    def _upper(self, weights: HostArray) -> float:
        return float(self.problem.gauge(np.tensordot(weights, self.covariances, 1)))

    def pruned_weights(self) -> HostArray:
        """Without the plans that only the barrier keeps in, as far as that costs nothing."""
        upper = self._upper(self.weights)
        for least in 10.0 ** -np.arange(1, 9):
            kept = np.where(self.weights >= least * self.weights.max(), self.weights, 0.0)
            if self._upper(kept / kept.sum()) <= upper:
                return kept / kept.sum()
        return self.weights
