"""Spectral transport as a game between a metric and a mixture of plans."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from otframe.backends import HostArray, Place, from_host, move, to_host
from otframe.errors import InputError
from otframe.problems.balanced import Balanced
from otframe.problems.base import Result, Solution
from otframe.problems.precise import widened
from otframe.problems.spectral import Spectral
from otframe.solvers.base import Solver
from otframe.solvers.loop import Run
from otframe.solvers.registry import register
from otframe.solvers.variants.mixing import as_plan
from otframe.solvers.variants.spectral.mixture import Mixture
from otframe.solvers.variants.spectral.pairs import Pairs

_PLANS_BEFORE_PAIRS = 12
_WINDOW = 6  # iterations over which the gap's rate of fall is taken
_MOST_ATOMS, _MOST_ENTRIES, _MOST_ROOTS = 30_000, 3_000, 2**23  # what a Newton step on pairs has memory for


@register
class SpectralCuts(Solver[Spectral]):
    """Solves exact transport under the metric that is worst for the best mixture of the plans so far.

    That metric is smoothed in proportion to the duality gap, which keeps it from jumping between extremes.
    If mixing whole plans is slow, the mass on each of their pairs is set freely.
    """

    name = "spectral_cuts"
    problem_type = Spectral
    warm_starts = True
    host_work = "the exact solves, and mixing their plans"
    takes_numpy_views = True

    def estimate(self, problem: Spectral) -> float:
        return 1e-2 + 1e-5 * (len(problem.source) + len(problem.target)) ** 1.5

    def solve(self, problem: Spectral, run: Run) -> Result:
        game = _Game(widened(problem), run)
        run.iterate(game.step, default_max_iter=2000, patience=100)
        plan = as_plan((game.pairs or game.mixture).plan, problem.like)
        potentials = move(game.best.potentials, Place.of(problem.like))
        return Result(plan, potentials, metric=from_host(game.best_metric, problem.like))


class _Game:
    """Values are in `unit`s of the first plan's squared displacement."""

    best: Solution
    last: Solution | None = None
    pairs: Pairs | None = None

    def __init__(self, problem: Spectral, run: Run) -> None:
        self.problem, self.run, self.dimension = problem, run, problem._points[0].shape[1]
        self.metric = self.best_metric = problem.gauge._allowed(_first_metric(run.init, self.dimension))
        self.mixture = Mixture(problem.gauge, self.dimension)
        self.lower, self.unit, self.noise = -math.inf, 0.0, problem._noise()
        self.trust = 1.0  # how far to go from the best metric so far toward the one proposed
        self.gaps: list[float] = []

    def step(self) -> float:
        plan, covariance = self.respond()
        upper = self.set_pairs(self.pairs, plan) if self.pairs else self.mix(plan, covariance)
        if not upper * self.unit > self.noise:
            return 0.0
        self.gaps.append(max(1 - self.lower / upper, 0.0))
        if not self.pairs and self.gaps[-1] > self.run.tol / 2 and self.pairs_pay():
            x, y = map(to_host, self.problem._points)
            self.pairs = Pairs(self.problem.gauge, x, y, self.unit, self.mixture.plan)
        return 2 * self.gaps[-1]

    def respond(self) -> tuple[Any, HostArray]:
        """The best plan under the next metric, and its covariance."""
        problem, metric = self.problem, self.best_metric + self.trust * (self.metric - self.best_metric)
        geometry = problem._under(from_host(metric, problem.like))
        found = self.run.solve(Balanced(problem.source, problem.target, geometry=geometry), init=self.last)
        self.last = found
        covariance = to_host(problem._covariance(found.plan))
        self.unit = self.unit or float(np.trace(covariance))
        covariance = covariance / (self.unit or 1.0)
        if (value := float(np.sum(metric * covariance))) > self.lower:
            self.lower, self.best, self.best_metric = value, found, metric
            self.trust = min(1.0, 2 * self.trust)
        else:
            self.trust = max(0.05, 0.7 * self.trust)
        return found.plan.sparse(), covariance

    def mix(self, plan: Any, covariance: HostArray) -> float:
        """Narrow the smoothing until the gap, and not the smoothing, is what is left."""
        self.mixture.add(plan, covariance)
        upper, tol = self.mixture.value, self.run.tol
        for _ in range(8 if upper * self.unit > self.noise else 0):
            gap = max(upper - self.lower, 0.25 * tol * upper, 1e-12 * upper)
            self.metric, upper = self.mixture.centre(gap), self.mixture.value
            if upper - self.lower > gap / 2 or upper - self.lower < tol * upper / 2:
                break
        return upper

    def set_pairs(self, pairs: Pairs, plan: Any) -> float:
        upper = pairs.value
        gap = max(upper - self.lower, 0.25 * self.run.tol * upper, 1e-10 * upper)
        pairs.add(plan, min(0.1 * gap / upper, 0.5))
        self.metric, self.trust = pairs.centre(gap), 1.0
        return pairs.value

    def pairs_pay(self) -> bool:
        """Whether Newton steps on pairs would end sooner than mixing at its present rate, by rough seconds."""
        atoms, entries = len(self.problem.source) + len(self.problem.target), math.comb(self.dimension + 1, 2)
        fits = atoms <= _MOST_ATOMS and entries <= _MOST_ENTRIES and atoms * entries <= _MOST_ROOTS
        if not fits or len(self.gaps) < _PLANS_BEFORE_PAIRS:
            return False
        rate = math.log(self.gaps[-1 - _WINDOW] / self.gaps[-1]) / _WINDOW
        exact_solve = 5e-3 + 3e-7 * atoms**1.5
        newton_step = 3e-3 + 2e-13 * atoms**3 + atoms * entries * (2e-7 + 2e-10 * entries)
        return rate * (10 + 60 * newton_step / exact_solve) < math.log(2 * self.gaps[-1] / self.run.tol)


def _first_metric(init: Solution | None, dimension: int) -> HostArray:
    if init is None:
        return np.eye(dimension)
    metric = getattr(init, "metric", None)
    if metric is None or tuple(metric.shape) != (dimension, dimension):
        raise InputError(f"init must be a solution of Spectral in {dimension}-D. Leave out init.")
    return to_host(metric).astype(np.float64)
