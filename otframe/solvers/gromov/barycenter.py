"""Barycenters of spaces."""

from __future__ import annotations

import math

import numpy as np

from otframe.backends import Array, Place, from_host, move, to_host
from otframe.backends.arrays import divide, full, take, total
from otframe.backends.inputs import as_count
from otframe.errors import InputError
from otframe.geometry.base import ALL
from otframe.plans.base import pick
from otframe.problems.base import Result, Solution
from otframe.problems.gromov.barycenter import GromovBarycenter, GromovBarycenterSolution
from otframe.solvers.base import Solver
from otframe.solvers.gromov.conditional_gradient import GromovConditionalGradient
from otframe.solvers.gromov.entropic import GromovSinkhorn
from otframe.solvers.gromov.search import cheap_restarts, step_seconds
from otframe.solvers.loop import Run, Step
from otframe.solvers.registry import register

_SEARCHES, _RESTARTS = 3, 6


@register
class GromovBlockDescent(Solver[GromovBarycenter]):
    """Alternates between the plans to each space and the distances that suit them best.

    The plans go on from the last ones. Once the value settles, they are searched afresh, and the descent
    resumes if that finds better. The residual is the value's fall in one round, relative to the spaces' size.

    Args:
        seed: Of the first atoms and of the searches.
    """

    name = "gromov_block_descent"
    problem_type = GromovBarycenter
    warm_starts = True
    takes_numpy_views = True
    host_work = "the pivots, the choice of starts, and the checks between inner solves"

    def __init__(self, *, seed: int = 0) -> None:
        self.seed = as_count(seed, "seed", least=0)

    def estimate(self, problem: GromovBarycenter) -> float:
        return 100 * sum(map(step_seconds, problem._comparisons(*self._first_guess(problem, None))))

    def solve(self, problem: GromovBarycenter, run: Run) -> Result:
        problem = move(problem, Place.of(problem.like).widened())
        guess = centre = self._first_guess(problem, run.init)
        restarts = min(_RESTARTS, *map(cheap_restarts, problem._comparisons(*guess)))
        method = GromovSinkhorn if problem.epsilon else GromovConditionalGradient
        solver, resumer = method(restarts=restarts, seed=self.seed), method()
        found: list[Solution] = []
        value, searches, scale = math.inf, _SEARCHES, problem._spread() or 1.0

        def total_of(solutions: list[Solution]) -> float:
            return sum(
                share * float(each.value) for share, each in zip(problem._shares, solutions, strict=True)
            )

        def step() -> Step:
            nonlocal guess, centre, found, value, searches
            centre, comparisons = guess, problem._comparisons(*guess)
            starts: list[Solution | None] = [*found] or [None] * len(comparisons)
            found = [
                run.solve(each, resumer if start else solver, init=start, tol=run.tol)
                for each, start in zip(comparisons, starts, strict=True)
            ]
            fall = min((value - total_of(found)) / scale, 1.0)
            if fall <= run.tol and searches:
                searches -= 1
                fresh = [run.solve(each, solver, required=False, tol=run.tol) for each in comparisons]
                pairs = zip(found, fresh, strict=True)
                found = [
                    new if new.converged and float(new.value) < float(old.value) else old
                    for old, new in pairs
                ]
                fall = (value - total_of(found)) / scale
            value, guess = total_of(found), _averaged(problem, found)
            return Step(max(fall, 0.0))

        run.iterate(step, default_max_iter=1_000)
        return Result(centre=centre, comparisons=found)

    def _first_guess(self, problem: GromovBarycenter, init: Solution | None) -> tuple[Array, Array | None]:
        """The given support, or else atoms drawn from the space that weighs most."""
        size, like = problem._masses.shape[0], problem.like
        if init is not None:
            if (
                not isinstance(init, GromovBarycenterSolution)
                or len(init.space) != size
                or (init.features is None) != (problem.features is None)
            ):
                raise InputError(
                    f"init must solve a GromovBarycenter with {size} atoms and the same features. Leave it out."
                )
            return move((init.space.matrix, init.features), Place.of(like))
        heaviest = int(np.argmax(problem._shares))
        space = problem.spaces[heaviest]
        levels = (np.arange(size) + np.random.default_rng(self.seed).random()) / size
        atoms = from_host(pick(to_host(space.measure.weights), levels), like)
        if problem.support is not None:  # its atoms have no features yet, and equal ones leave the match to D
            mean = problem.features and space.measure.weights @ problem.features[heaviest] / total(like)
            return problem.support.matrix, None if mean is None else full((size, 1), 1.0, like) * mean
        features = problem.features and take(problem.features[heaviest], atoms)
        return space.geometry.subset(atoms, atoms).block(ALL, ALL), features


def _averaged(problem: GromovBarycenter, found: list[Solution]) -> tuple[Array, Array | None]:
    """The distances and the features that are best for these plans."""
    masses = problem._masses[:, None]
    matrix = features = full((), 0.0, masses)
    for index, (share, space, solution) in enumerate(
        zip(problem._shares, problem.spaces, found, strict=True)
    ):
        rows = divide(solution.plan._dense(), masses)
        matrix = matrix + share * (rows @ space.matrix @ rows.T)
        if problem.features is not None:
            features = features + share * (rows @ problem.features[index])
    if problem._symmetric:
        matrix = (matrix + matrix.T) / 2
    return matrix, None if problem.features is None else features
