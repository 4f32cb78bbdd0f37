"""Semi-discrete transport from samples, in any dimension and for any cost."""

from __future__ import annotations

import math

import numpy as np

from otframe.backends import Array, from_host, namespace, to_host
from otframe.backends.arrays import divide, full, scatter_add, take, total
from otframe.backends.inputs import as_count
from otframe.geometry import PointCloud
from otframe.measures.measure import atoms
from otframe.problems.balanced import Balanced
from otframe.problems.base import Result
from otframe.problems.bounds import c_transform
from otframe.problems.cells import SourcePotential
from otframe.problems.sampling import Estimate, estimated, shares_of
from otframe.problems.semidiscrete import SemiDiscrete
from otframe.solvers.base import Solver
from otframe.solvers.loop import Run, Step
from otframe.solvers.registry import register
from otframe.solvers.variants.semidiscrete.newton import warm_potential

_STEPS, _BURN_IN = 40, 8  # of a round, and how many of them are left out of its average
_RATE = 0.3
_MOMENTUM, _HIGH_MOMENTUM = 0.6, 0.9
_LARGEST_BATCH = 2**20
_MOST_SORTED = 2**23


@register
class StochasticAscent(Solver[SemiDiscrete]):
    """Averaged stochastic gradient ascent on g, from the exact answer for one sample.

    An iteration is a round of steps and then a count of the cells' masses on fresh draws; the batches
    double whenever noise is what remains. That count is noisy, so the default `tol` is 0.002 √m for
    m atoms, kept between 0.01 and 0.05. A tenth of the tolerance takes a hundred times the draws.

    Args:
        seed: Of the draws.
    """

    name = "stochastic_ascent"
    problem_type = SemiDiscrete
    warm_starts = True
    takes_numpy_views = True

    def __init__(self, seed: int = 0) -> None:
        self.seed = as_count(seed, "seed", least=0)

    def declines(self, problem: SemiDiscrete) -> str | None:
        return (
            "this density has exact cells; Sampler(density.sample) hides them"
            if problem._has_exact_cells
            else None
        )

    def estimate(self, problem: SemiDiscrete) -> float:
        return 0.1 + 1e-2 * len(problem.target)

    def solve(self, problem: SemiDiscrete, run: Run) -> Result:
        run.allow_rounding(min(max(0.002 * math.sqrt(len(problem.target)), 0.01), 0.05))
        ascent = _Ascent(problem, run, np.random.default_rng(self.seed))
        on_line = problem.source.dimension == 1 and problem._template.cost.on_line == "convex"
        sorts = on_line and not problem.epsilon and 2 * len(problem.target) / run.tol**2 <= _MOST_SORTED
        run.iterate(ascent.sorted_round if sorts else ascent.round, default_max_iter=200, patience=12)
        g, found = ascent.spread_over_copies()
        return Result(potentials=(g,), estimate=found)


class _Ascent:
    """Copies of an atom would tie for ever, so the ascent is on the distinct atoms that have mass."""

    def __init__(self, problem: SemiDiscrete, run: Run, random: np.random.Generator) -> None:
        self.problem, self.run, self.random, b = problem, run, random, problem.like
        xp = self.xp = namespace(b)
        y, weights = to_host(problem._template.y), to_host(b)
        kept = np.flatnonzero(weights > 0)
        _, first, groups = np.unique(y[kept], axis=0, return_index=True, return_inverse=True)
        everyone = np.zeros(len(y), np.int64)
        everyone[kept] = groups.ravel()
        self.groups, chosen = from_host(everyone, b), from_host(kept[first], b)
        self.b, self.mass = scatter_add(self.groups, b, len(first)), total(b)
        self.template = problem._template._replace(y=take(problem._template.y, chosen))
        self.batch, self.momentum = max(256, 16 * len(first)), _MOMENTUM
        if (start := warm_potential(run, len(y))) is not None:
            self.g = take(from_host(start, b), chosen)
        else:
            self.g = self.solved_on(max(2048, 16 * len(first)))
        self.g = self.g - xp.mean(self.g)
        self.found = estimated(self.potential(self.g), problem.source, 4 * self.batch, random)

    def solved_on(self, count: int) -> Array:
        """The potential that is optimal for one sample."""
        x = self.problem.source.sample(count, self.random)
        measures = atoms(x, full(count, self.mass / count, self.b)), atoms(self.template.y, self.b)
        sampled = Balanced(*measures, self.template.cost, epsilon=self.problem.epsilon)
        return self.run.solve(sampled, tol=1e-3, required=False).potentials[1]

    def sorted_round(self) -> Step:
        """On the line, ascent must pass an error from cell to cell, while sorting a sample removes it at once."""
        wanted = self.b / self.mass
        needed = 2 * (total(self.xp.sqrt(wanted)) / self.run.tol) ** 2
        count = int(min(max(needed, 4096) * 2**self.run.iterations, _MOST_SORTED))
        self.g = self.solved_on(count)
        self.g = self.g - self.xp.mean(self.g)
        self.found = estimated(self.potential(self.g), self.problem.source, 2 * count, self.random)
        return self.judged(total(abs(self.found.shares - wanted)))

    def judged(self, residual: float) -> Step:
        return Step(residual, done=residual <= 0.999 * self.run.tol)

    def potential(self, g: Array) -> SourcePotential:
        return SourcePotential(self.template, self.b, g, self.problem.epsilon)

    def draws(self, count: int) -> PointCloud:
        return self.template._replace(x=self.problem.source.sample(count, self.random))

    def rates(self) -> Array:
        """Each atom's step for a unit of missing mass: its points' mean lead over their next best atom, per mass."""
        xp, m, f = self.xp, self.b.shape[0], self.potential(self.g)
        if m == 1:
            return xp.zeros_like(self.b)
        values, columns = self.draws(max(2048, 32 * m)).best(f.exponents, 2)
        leads, owners = values[:, 1] - values[:, 0], columns[:, 0]
        counts = scatter_add(owners, xp.ones_like(leads), m)
        margins = xp.where(counts > 0, divide(scatter_add(owners, leads, m), counts), xp.mean(leads))
        masses = xp.clip(xp.maximum(self.b / self.mass, self.found.shares), min=4 / self.batch)
        return _RATE * (margins + f.epsilon) / masses

    def round(self) -> Step:
        xp, wanted, rates = self.xp, self.b / self.mass, self.rates()
        g, velocity, average = self.g, xp.zeros_like(self.g), xp.zeros_like(self.g)
        for step in range(_STEPS):
            received = shares_of(self.potential(g), self.draws(self.batch))[1] / self.batch
            velocity = self.momentum * velocity + rates * (wanted - received)
            g = g + velocity
            average = average + (g - self.g) * ((step >= _BURN_IN) / (_STEPS - _BURN_IN))
        self.g = self.g + average
        self.found = estimated(self.potential(self.g), self.problem.source, _STEPS * self.batch, self.random)
        residual = total(abs(self.found.shares - wanted))
        # More draws help only against noise; a larger error is a slow mode, which momentum carries along.
        noise = total(xp.sqrt(wanted)) / math.sqrt(self.found.draws)
        noisy = residual < 3 * noise
        self.batch *= 2 if noisy and self.batch < _LARGEST_BATCH else 1
        self.momentum = _MOMENTUM if noisy else _HIGH_MOMENTUM
        return self.judged(residual)

    def spread_over_copies(self) -> tuple[Array, Estimate]:
        """g and the estimate for all the target's atoms; one with no mass has the c-transform of f on a sample."""
        xp, b, template = self.xp, self.problem.like, self.problem._template
        g = take(self.g, self.groups)
        if not bool(xp.all(b > 0)):
            x = self.problem.source.sample(4096, self.random)
            a = full(x.shape[0], self.mass / x.shape[0], x)
            extended = c_transform(
                template._replace(x=x).T, self.potential(self.g)(x), a, self.problem.epsilon
            )
            g = xp.where(b > 0, g, extended)
        return g, self.found._replace(shares=b * take(self.found.shares / self.b, self.groups))
