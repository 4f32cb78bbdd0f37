"""Solve on each of a fixed set of projections."""

from __future__ import annotations

import math

from otframe.backends import Array, namespace
from otframe.problems.base import Result, Solution
from otframe.problems.frames import orthonormal
from otframe.problems.report import Status
from otframe.problems.sliced import Sliced
from otframe.problems.slices import Clouds
from otframe.solvers.base import Solver
from otframe.solvers.loop import Run
from otframe.solvers.registry import register


@register
class Slicing(Solver[Sliced]):
    """Sorts on lines, many at a time. On subspaces, and for p < 1, each slice is an exact solve."""

    name = "slicing"
    problem_type = Sliced
    host_work = "the pivots, if dim > 1 or p < 1"
    takes_numpy_views = True

    def declines(self, problem: Sliced) -> str | None:
        return "it does not optimise the direction" if problem._searches else None

    def estimate(self, problem: Sliced) -> float:
        return problem._frames.shape[0] * slice_seconds(problem)

    def solve(self, problem: Sliced, run: Run) -> Result:
        return result_on(problem, orthonormal(problem._frames), run)


def slice_seconds(problem: Sliced) -> float:
    shape = problem.geometry.shape
    return 1e-8 * sum(shape) if problem._sorts else 1e-3 + 2e-8 * math.prod(shape)


def result_on(problem: Sliced, frames: Array, run: Run) -> Result:
    return Result(frames=frames, slices=() if problem._sorts else solved_on(problem._clouds(), frames, run))


def solved_on(clouds: Clouds, frames: Array, run: Run) -> tuple[Solution, ...]:
    """The exact solution on each frame."""
    solutions = []
    for frame in namespace(frames).unstack(frames):
        solutions.append(run.solve(clouds.on(frame)))
        if solutions[-1].status is Status.INTERRUPTED:  # a mean over some of the slices would mislead
            raise KeyboardInterrupt
    return tuple(solutions)
