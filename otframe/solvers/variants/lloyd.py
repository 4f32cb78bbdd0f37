"""Quantization by moving each atom to the centroid of its cell."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from otframe.backends import Array, HostArray, Place, from_host, move, namespace, to_host
from otframe.backends.arrays import arange, divide, dot, full, precision, total
from otframe.backends.inputs import as_count
from otframe.errors import InputError
from otframe.geometry.laguerre import diagram
from otframe.geometry.point_cloud import cloud
from otframe.measures.measure import Measure, atoms
from otframe.plans import SparsePlan
from otframe.plans.base import pick
from otframe.problems.balanced import Balanced
from otframe.problems.base import Result, Solution
from otframe.problems.precise import widened
from otframe.problems.quantization import Quantization
from otframe.solvers.base import Solver
from otframe.solvers.loop import Run, Step
from otframe.solvers.registry import register


class _Cells(NamedTuple):
    """The best transport to the atoms at `points`."""

    points: Array
    centroids: Array
    masses: Array
    energy: float
    g: Array
    plan: Any = None
    diagram: Any = None
    solution: Solution | None = None


@register
class Lloyd(Solver[Quantization]):
    """Lloyd's iteration with momentum, which is dropped whenever it fails to lower the energy.

    Its residual is the share of the energy that moving the atoms to their centroids would remove.

    Args:
        seed: Of the first atoms (k-means++; plain draws for equal masses) and of any samples.
        samples: How many draws stand in for a `Sampler`, or a density in 3-D or more. By default 100 for
            each atom, and at least 20,000.
    """

    name = "lloyd"
    problem_type = Quantization
    warm_starts = True
    host_work = "the seeding, and the cells of a density"
    takes_numpy_views = True

    def __init__(self, seed: int = 0, samples: int | None = None) -> None:
        self.seed = as_count(seed, "seed", least=0)
        self.samples = None if samples is None else as_count(samples, "samples")

    def declines(self, problem: Quantization) -> str | None:
        exact = isinstance(problem.source, Measure) or problem._pixels is not None
        return "it draws no samples from this measure; leave out samples" if exact and self.samples else None

    def estimate(self, problem: Quantization) -> float:
        return 1e-2 + 1e-2 * problem.size

    def solve(self, problem: Quantization, run: Run) -> Result:
        place, problem, random = Place.of(problem.like), widened(problem), np.random.default_rng(self.seed)
        source = problem.source
        if not isinstance(source, Measure) and problem._pixels is None:
            source = _sampled(source, self.samples or max(20_000, 100 * problem.size), random)
        cells = _assign(problem, source, _first_atoms(problem, source, run, random), None, run)
        previous, streak = cells.centroids, 0

        def step() -> Step:
            nonlocal cells, previous, streak
            # Atoms settle for good after finitely many plain steps, which momentum would only delay.
            push = 0.0 if isinstance(source, Measure) else streak / (streak + 3)
            trial = _assign(
                problem, source, cells.centroids + push * (cells.centroids - previous), cells, run
            )
            if push and trial.energy > cells.energy:
                trial, streak = _assign(problem, source, cells.centroids, cells, run), 0
            gain, previous, cells, streak = cells.energy - trial.energy, cells.centroids, trial, streak + 1
            steps = cells.centroids - cells.points
            noise = (4 * precision(steps)) ** 2 * total(cells.masses * dot(cells.points, cells.points))
            removable = max(total(cells.masses * dot(steps, steps)) - noise, 0.0)
            return Step(removable / (cells.energy or 1.0), restarts=gain > run.tol * cells.energy / 2)

        run.iterate(step, default_max_iter=10_000, patience=50)
        points, g, plan = move((cells.points, cells.g, cells.plan), place)
        return Result(plan, points=points, g=g, diagram=cells.diagram)


def _sampled(source: Any, count: int, random: np.random.Generator) -> Measure:
    x = source.sample(count, random)
    return atoms(x, full(count, total(source.mass) / count, x))


def _assign(problem: Quantization, source: Any, y: Array, last: _Cells | None, run: Run) -> _Cells:
    xp, mass, size = namespace(y), total(source.mass), problem.size
    g, found = full(size, 0.0, y), None
    if problem.equal_mass:
        tol = None if isinstance(source, Measure) else max(min(run.tol, 1e-4), 1e-9)
        found = run.solve(Balanced(source, atoms(y, g + mass / size)), init=last and last.solution, tol=tol)
        g = found.potentials[1]
    if isinstance(source, Measure):
        x: Array = source.points
        geometry = cloud(x, y)
        if found is None:
            plan = SparsePlan(
                arange(len(source), x), geometry.best(g, 1)[1][:, 0], 1 * source.weights, geometry.shape
            )
        else:
            plan = found.plan
        masses, origin = plan.marginals[1], x[0, :]
        means = origin + divide(plan.T @ (x - origin), masses[:, None])
        centroids = xp.where(masses[:, None] > 0, means, y)
        return _Cells(y, centroids, masses, float(plan._cost(geometry)), g, plan, None, found)
    assert problem._pixels is not None
    cells = getattr(found, "_diagram", None) or diagram(
        problem._pixels, to_host(y), np.ones(size), np.zeros(size)
    )
    energy = mass * cells.costs.sum() if found is None else float(found.value)
    return _Cells(
        y, from_host(cells.centroids, y), from_host(mass * cells.masses, y), energy, g, None, cells, found
    )


def _first_atoms(problem: Quantization, source: Any, run: Run, random: np.random.Generator) -> Array:
    size = problem.size
    if not isinstance(source, Measure):
        source = _sampled(source, size if problem.equal_mass else max(2048, 6 * size), random)
    x, a = to_host(source.points), to_host(source.weights)
    if run.init is not None:
        start = getattr(getattr(run.init, "measure", None), "points", None)
        if start is None or tuple(start.shape) != (size, x.shape[1]):
            raise InputError(f"init must be a solution whose measure has {size} atoms in {x.shape[1]}-D.")
        return widened(start)
    if problem.equal_mass:
        chosen = random.choice(len(a), size, bool(np.count_nonzero(a) < size), a / a.sum(dtype=np.float64))
    else:
        chosen = _plus_plus(x, a, size, random)
    return from_host(x[chosen], source.weights)


def _plus_plus(x: HostArray, a: HostArray, size: int, random: np.random.Generator) -> HostArray:
    """Arthur and Vassilvitskii's seeding: each atom is drawn by mass times squared distance to those before."""
    axes, chosen, nearest = np.ascontiguousarray(x.T), np.empty(size, np.int64), np.full(len(a), np.inf)
    for k, level in enumerate(random.random(size)):
        scores = a * nearest if k else a
        chosen[k] = pick(scores if scores.any() else a, np.array(level))
        steps = axes - axes[:, chosen[k], None]
        np.minimum(nearest, np.einsum("ij,ij->j", steps, steps), out=nearest)
    return chosen
