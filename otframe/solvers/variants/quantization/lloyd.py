"""Quantization by moving each atom to the centroid of its cell."""

from __future__ import annotations

import numpy as np

from otframe.backends import Array, Place, move
from otframe.backends.inputs import as_count
from otframe.measures.measure import Measure
from otframe.problems.base import Result
from otframe.problems.precise import widened
from otframe.problems.quantization import Quantization
from otframe.solvers.base import Solver
from otframe.solvers.loop import Run, Step
from otframe.solvers.registry import register
from otframe.solvers.unread import either, read
from otframe.solvers.variants.quantization.partitions import Partitioner
from otframe.solvers.variants.quantization.seeding import atoms_of, first_atoms, sampled


@register
class Lloyd(Solver[Quantization]):
    """Lloyd's iteration; on a density with momentum, which is dropped whenever it fails to lower the energy.

    Its residual is the share of the energy that moving the atoms to their centroids would remove.

    Args:
        seed: Of the first atoms (k-means++; plain draws for equal masses) and of any samples.
        samples: How many draws stand in for a `Sampler`, or a density in 3-D or more. By default 100 for
            each atom, and at least 20,000.
    """

    name = "lloyd"
    problem_type = Quantization
    warm_starts = True
    host_work = "the seeding, the cells of a density, and the transport to equal masses"
    takes_numpy_views = True

    def __init__(self, *, seed: int = 0, samples: int | None = None) -> None:
        self.seed = as_count(seed, "seed", least=0)
        self.samples = None if samples is None else as_count(samples, "samples")

    def declines(self, problem: Quantization) -> str | None:
        if self.samples and not problem._needs_samples:
            return "it draws no samples from this measure; leave out samples"
        return None

    def estimate(self, problem: Quantization) -> float:
        return 1e-2 + 1e-2 * problem.size

    def solve(self, problem: Quantization, run: Run) -> Result:
        place, problem, random = Place.of(problem.like), widened(problem), np.random.default_rng(self.seed)
        source = problem.source
        if problem._needs_samples:
            source = sampled(source, self.samples or max(20_000, 100 * problem.size), random)
        start = first_atoms(problem, source, random) if run.init is None else atoms_of(run.init, problem)
        descent = _Descent(Partitioner(problem, source, run), start, run)
        # Atoms settle for good after finitely many plain steps, which momentum would only delay.
        if not isinstance(source, Measure):
            step = descent.step_with_momentum
        else:
            step = descent.step if problem.equal_mass else descent.stride
        run.iterate(step, default_max_iter=10_000, patience=50)
        cells = descent.cells
        points, g, plan = move((cells.points, cells.g, cells.plan), place)
        return Result(plan, points=points, g=g, diagram=cells.diagram)


class _Descent:
    def __init__(self, partition: Partitioner, start: Array, run: Run) -> None:
        self._partition, self._run, self.cells = partition, run, partition(start)
        self._previous, self._streak = self.cells.centroids, 0

    def step(self) -> Step:
        before, self.cells = self.cells.energy, self._partition(self.cells.centroids)
        return self._judged(before, 1)

    def stride(self) -> Step:
        """Several steps that read nothing from the device. Atoms that are within the tolerance stay."""
        before, count = self.cells.energy, self._run.stride
        self.cells = self._partition(self.cells.centroids)
        for _ in range(count - 1):
            settled = self.cells.residual() <= self._run.tol
            self.cells = self._partition(either(settled, self.cells.points, self.cells.centroids))
        return self._judged(before, count)

    def step_with_momentum(self) -> Step:
        centroids, before, push = self.cells.centroids, self.cells.energy, self._streak / (self._streak + 3)
        self.cells = self._partition(centroids + push * (centroids - self._previous))
        if push and bool(self.cells.energy > before):
            self.cells, self._streak = self._partition(centroids), 0
        self._previous, self._streak = centroids, self._streak + 1
        return self._judged(before, 1)

    def _judged(self, before: Array, count: int) -> Step:
        """While the energy falls, a residual that does not is no stall."""
        falling = before > self.cells.energy * (1 + self._run.tol / 2)
        residual, restarts = read(self.cells.residual(), falling)
        return Step(residual, count, restarts=bool(restarts))
