"""Barycenters with a given number of free atoms."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from otframe.backends import Array, HostArray, from_host, namespace, to_host
from otframe.backends.arrays import dot, full, largest, precision, total
from otframe.backends.inputs import as_count
from otframe.errors import InputError
from otframe.measures.measure import Measure, atoms
from otframe.plans.base import pick
from otframe.problems.balanced import Balanced
from otframe.problems.barycenter import FreeBarycenter
from otframe.problems.base import Result, Solution
from otframe.solvers.barycenter.descent import descend
from otframe.solvers.base import Solver
from otframe.solvers.loop import Run
from otframe.solvers.registry import register
from otframe.solvers.scaling.scheme import Sweep


@register
class FreeSupport(Solver[FreeBarycenter]):
    """Transports the atoms to each input, moves each to the mean of where it went, and repeats.

    The residual is the mean length of that move, relative to the spread of the inputs.

    Args:
        seed: Picks the first atoms, and so the local optimum.
    """

    name = "free_support"
    host_work = "the choice of the first atoms, and the turn from each inner solve to the next"
    problem_type = FreeBarycenter
    warm_starts = True
    takes_numpy_views = True

    def __init__(self, *, seed: int = 0) -> None:
        self.seed = as_count(seed, "seed", least=0)

    def estimate(self, problem: FreeBarycenter) -> float:
        return 1e-2 + 1e-6 * problem.support * sum(map(len, problem._inputs))

    def solve(self, problem: FreeBarycenter, run: Run) -> Result:
        xp, like, shares = namespace(problem.like), problem.like, problem._shares
        means, spreads = problem._moments()
        masses = full(problem.support, total(problem._marginals[0]) / problem.support, like)
        shape, start = (problem.support, problem._dimension), self._start(problem, run, shares @ means)
        rounding = 16 * precision(like) * max(largest(own.points) for own in problem._inputs)
        length = max(math.sqrt(float(dot(shares, spreads**2))), rounding / run.tol) or 1.0
        parts: list[Any] = [None] * len(problem._inputs)
        tol = run.tol / 10 if precision(like) < 1e-10 else None

        def transport(points: Array) -> list[Solution]:
            for s, own in enumerate(problem._inputs):
                pair = Balanced(atoms(points, masses), own, epsilon=problem.epsilon)
                parts[s] = run.solve(pair, tol=tol, init=parts[s] if problem.epsilon else None)
            return parts

        def sweep(flat: Array) -> Sweep:
            points = xp.reshape(flat, shape)
            found = transport(points)
            moves = sum(shares[s] * (part.map() - points) for s, part in enumerate(found))
            value = dot(shares, xp.stack([part.value for part in found]))
            residual = xp.mean(xp.sqrt(dot(moves, moves))) / length
            return Sweep(xp.reshape(points + moves, (-1,)), -value, residual)

        flat = xp.reshape(start, (-1,))
        if problem.epsilon:
            flat = descend(sweep, flat, length, run)
        else:  # exact plans change by jumps, which extrapolation cannot foresee, and soon stop changing

            def step() -> float:
                nonlocal flat
                flat, _, residual = sweep(flat)
                return float(residual)

            run.iterate(step, patience=200)
        return Result(parts=transport(xp.reshape(flat, shape)))

    def _start(self, problem: FreeBarycenter, run: Run, centre: Array) -> Array:
        shape = problem.support, problem._dimension
        if run.init is not None:
            points = getattr(getattr(run.init, "measure", None), "points", None)
            if points is None or tuple(points.shape) != shape:
                raise InputError(f"init must be a barycenter with points of shape {shape}. Leave out init.")
            return points
        heaviest = problem._inputs[int(np.argmax(to_host(problem._shares)))]
        return centre + from_host(_centred_sample(heaviest, problem.support, self.seed), centre)


def _centred_sample(measure: Measure, count: int, seed: int) -> HostArray:
    """A stratified sample, which does not depend on the order of the atoms, shaken so that no two coincide."""
    points, weights = to_host(measure.points).astype(np.float64), to_host(measure.weights)
    random, order = np.random.default_rng(seed), np.lexsort(points.T[::-1])
    drawn = points[order[pick(weights[order], (np.arange(count) + random.random()) / count)]]
    drawn = drawn - drawn.mean(axis=0)
    return drawn + 1e-2 * (drawn.std() or 1.0) * random.normal(size=drawn.shape)
