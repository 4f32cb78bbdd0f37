"""Semi-discrete transport from samples, in any dimension and for any cost."""

from __future__ import annotations

import math

import numpy as np

from otframe.backends import Array, from_host, namespace, to_host
from otframe.backends.arrays import arange, clip, divide, full, scatter_add, take, total
from otframe.backends.inputs import as_count
from otframe.geometry import PointCloud
from otframe.geometry.copies import copies, extent
from otframe.measures.measure import atoms
from otframe.problems.balanced import Balanced
from otframe.problems.base import Result
from otframe.problems.bounds import c_transform
from otframe.problems.semidiscrete import SemiDiscrete
from otframe.problems.semidiscrete.sampling import estimated, shares_of
from otframe.problems.semidiscrete.transform import Transform, Walls
from otframe.solvers.base import Solver
from otframe.solvers.loop import Run, Step
from otframe.solvers.registry import register
from otframe.solvers.variants.semidiscrete.start import warm_potential

_STEPS = 40  # of a round; the first fifth are left out of its average
_RATE = 0.3
_LEAST_GAP = 1e-5  # of the atoms' extent; closer ones would step too little to move their common cell
_MARGIN = 0.999  # the problem counts the error again, in its own precision
_MOMENTUM, _HIGH_MOMENTUM = 0.6, 0.9
_LARGEST_BATCH = 2**20
_MOST_SORTED = 2**23


@register
class StochasticAscent(Solver[SemiDiscrete]):
    """Averaged stochastic gradient ascent on g, from the exact answer for one sample.

    An iteration is a step on one batch. After a round of them, the cells' masses are counted on fresh draws; the
    batches double whenever noise is what remains. That count is noisy, so the default `tol` is 0.002 √m for
    m atoms, kept between 0.01 and 0.05. A tenth of the tolerance takes a hundred times the draws.

    Args:
        seed: Of the draws.
    """

    name = "stochastic_ascent"
    problem_type = SemiDiscrete
    warm_starts = True
    host_work = "merging copies of an atom, and seeding the draws"
    takes_numpy_views = True

    def __init__(self, *, seed: int = 0) -> None:
        self.seed = as_count(seed, "seed", least=0)

    def declines(self, problem: SemiDiscrete) -> str | None:
        hint = "this density has exact cells; Sampler(density.sample) hides them"
        return hint if problem._has_exact_cells else None

    def estimate(self, problem: SemiDiscrete) -> float:
        return 0.1 + 1e-2 * len(problem.target)

    def solve(self, problem: SemiDiscrete, run: Run) -> Result:
        run.allow_rounding(min(max(0.002 * math.sqrt(len(problem.target)), 0.01), 0.05))
        ascent = _Ascent(problem, run, np.random.default_rng(self.seed))
        on_line = problem.source.dimension == 1 and problem._template.cost.on_line == "convex"
        if on_line and not problem.epsilon and 2 * len(problem.target) / run.tol**2 <= _MOST_SORTED:
            run.iterate(ascent.sorted_round, default_max_iter=10)
        else:
            run.iterate(ascent.round, default_max_iter=200 * _STEPS, patience=12 * _STEPS)
        return ascent.result()


class _Ascent:
    """Copies of an atom would tie for ever, so the ascent is on the distinct atoms that have mass."""

    walls: Walls | None = None

    def __init__(self, problem: SemiDiscrete, run: Run, random: np.random.Generator) -> None:
        self.problem, self.run, self.random, b = problem, run, random, problem.like
        xp = self.xp = namespace(b)
        y, weights = (to_host(array).astype(np.float64) for array in (problem._template.y, b))
        kept = np.flatnonzero(weights > 0)
        first, groups = copies(y[kept], _LEAST_GAP * extent(y[kept], weights[kept]))
        everyone = np.zeros(len(y), np.int64)
        everyone[kept] = groups
        self.groups, self.chosen = from_host(everyone, b), from_host(kept[first], b)
        self.b, self.mass = scatter_add(self.groups, b, len(first)), total(b)
        self.wanted = self.b / self.mass
        self.noise = total(xp.sqrt(self.wanted))  # of a count's L1 error, times the root of its draws
        self.template = problem._template._replace(y=take(problem._template.y, self.chosen))
        self.batch, self.momentum = max(256, 16 * len(first)), _MOMENTUM
        if (start := warm_potential(run, len(y))) is not None:
            self.g = take(from_host(start, b), self.chosen)
        else:
            self.g = self.solved_on(problem.source.sample(max(2048, 16 * len(first)), random))
        self.g = self.g - xp.mean(self.g)
        self.found = estimated(self.potential(self.g), problem.source, 4 * self.batch, random)

    def solved_on(self, x: Array) -> Array:
        """The potential that is optimal for one sample."""
        count = x.shape[0]
        measures = atoms(x, full(count, self.mass / count, self.b)), atoms(self.template.y, self.b)
        sampled = Balanced(*measures, self.template.cost, epsilon=self.problem.epsilon)
        return self.run.solve(sampled, tol=1e-3, required=False).potentials[1]

    def sorted_round(self) -> Step:
        """On the line, ascent must pass an error from cell to cell, while sorting a sample removes it at once."""
        needed = 2 * (self.noise / self.run.tol) ** 2
        count = int(min(max(needed, 4096) * 2**self.run.iterations, _MOST_SORTED))
        xp, x = self.xp, self.problem.source.sample(count, self.random)
        g = self.solved_on(x)
        ranks = xp.astype(xp.cumulative_sum(self.wanted)[:-1] * count, xp.int64)
        positions = take(xp.sort(x[:, 0], stable=False), xp.where(ranks < count, ranks, count - 1))
        self.g, self.walls = g - xp.mean(g), Walls(arange(g.shape[0], g), positions)
        residual = self.counted(2 * count)
        if residual > max(self.run.tol, 10 * self.noise / math.sqrt(count)):
            self.run.stall()  # it is not noise, so more draws cannot help
        return Step(residual, done=residual <= _MARGIN * self.run.tol)

    def counted(self, draws: int) -> float:
        """The error of the cells' masses, on fresh draws."""
        self.found = estimated(self.potential(self.g), self.problem.source, draws, self.random)
        return total(abs(self.found.shares - self.wanted))

    def potential(self, g: Array) -> Transform:
        return Transform(self.template, self.b, g, self.problem.epsilon, self.walls)

    def draws(self, count: int) -> PointCloud:
        return self.template._replace(x=self.problem.source._drawn(count, self.random))

    def rates(self) -> Array:
        """Each atom's step for a unit of missing mass: its points' mean lead over their next best atom, per mass."""
        xp, m, f = self.xp, self.b.shape[0], self.potential(self.g)
        if m == 1:
            return xp.zeros_like(self.b)
        values, columns = self.draws(max(2048, 32 * m)).best(f.exponents, 2)
        leads, owners = values[:, 1] - values[:, 0], columns[:, 0]
        counts = scatter_add(owners, xp.ones_like(leads), m)
        margins = xp.where(counts > 0, divide(scatter_add(owners, leads, m), counts), xp.mean(leads))
        masses = clip(xp.maximum(self.wanted, self.found.shares), least=4 / self.batch)
        return _RATE * (margins + f.epsilon) / masses

    def round(self) -> Step:
        xp, rates, steps = self.xp, self.rates(), min(_STEPS, self.run.remaining)
        shift = velocity = shifts = xp.zeros_like(self.g)
        for step in range(steps):
            received = shares_of(self.potential(self.g + shift), self.draws(self.batch))[1] / self.batch
            velocity = self.momentum * velocity + rates * (self.wanted - received)
            shift = shift + velocity
            if step >= steps // 5:
                shifts = shifts + shift
        self.g = self.g + shifts / (steps - steps // 5)
        residual = self.counted(_STEPS * self.batch)
        # More draws help only against noise; a larger error is a slow mode, which momentum carries along.
        noisy = residual < 3 * self.noise / math.sqrt(self.found.draws)
        self.batch *= 2 if noisy and self.batch < _LARGEST_BATCH else 1
        self.momentum = _MOMENTUM if noisy else _HIGH_MOMENTUM
        return Step(residual, steps, done=residual <= _MARGIN * self.run.tol)

    def result(self) -> Result:
        """For all the target's atoms; one with no mass has the c-transform of f on a sample."""
        xp, b, template = self.xp, self.problem.like, self.problem._template
        g = take(self.g, self.groups)
        if not bool(xp.all(b > 0)):
            x = self.problem.source.sample(4096, self.random)
            a = full(x.shape[0], self.mass / x.shape[0], x)
            f = self.potential(self.g).values(x)
            extended = c_transform(template._replace(x=x).T, f, a, self.problem.epsilon)
            g = xp.where(b > 0, g, extended)
        found = self.found._replace(shares=b * take(self.found.shares / self.b, self.groups))
        return Result(
            potentials=(g,), estimate=found, walls=self.walls and self.walls._replace(atoms=self.chosen)
        )
