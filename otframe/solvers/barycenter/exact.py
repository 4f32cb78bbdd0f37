"""Exact barycenters on a fixed support."""

from __future__ import annotations

import math

import numpy as np

from otframe.backends import from_host, to_host
from otframe.backends.arrays import precision
from otframe.errors import require_fits
from otframe.plans import SparsePlan
from otframe.problems.barycenter import FixedBarycenter, PenalisedBarycenter
from otframe.problems.base import Result
from otframe.solvers.barycenter.cuts import PenalisedPairs
from otframe.solvers.barycenter.pairs import FEW_PAIRS, Pairs
from otframe.solvers.base import Solver
from otframe.solvers.linear_program import optimise
from otframe.solvers.loop import Run
from otframe.solvers.proof import proven
from otframe.solvers.registry import register

_GUESS_EPSILON = 0.01  # relative to the spread of the costs


@register
class BarycenterLP(Solver[FixedBarycenter]):
    """A sparse linear program on HiGHS, over candidate pairs that grow until no other would help.

    A rough entropic solve picks the first candidates. Penalties enter by cutting planes, which grow in the same way.
    """

    name = "barycenter_lp"
    problem_type = FixedBarycenter
    host_work = "the linear programs and the search"
    takes_numpy_views = True

    def declines(self, problem: FixedBarycenter) -> str | None:
        return "it solves only the exact problem, epsilon=0" if problem.epsilon else None

    def estimate(self, problem: FixedBarycenter) -> float:
        return 1e-2 + 1e-6 * sum(sum(geometry.shape) for geometry in problem._geometries) ** 2

    def solve(self, problem: FixedBarycenter, run: Run) -> Result:
        like, pairs = problem.like, sum(math.prod(geometry.shape) for geometry in problem._geometries)
        require_fits(
            "The costs of this exact barycenter", 24 * pairs, "Pass epsilon > 0, or a smaller support."
        )
        program = _program(problem)
        guess = width = None
        wants_guess = pairs > FEW_PAIRS and not any(geometry.forbids for geometry in problem._geometries)
        if wants_guess and (epsilon := _GUESS_EPSILON * program.spread() / program.shares.max()):
            rough = run.solve(problem._replace(epsilon=epsilon), tol=3e-3, max_iter=500, required=False)
            found = zip(program.shares, problem._among(rough.potentials), strict=True)
            guess = [np.nan_to_num(share * to_host(g).astype(np.float64)) for share, g in found]
            width = 4 * epsilon * program.shares.max()
        start, width = program.start(guess, width)
        keys, masses, duals, size = optimise(program, start, precision(like), run, width)
        entries = program.plans(keys, masses)
        plans = [
            SparsePlan(from_host(i, like), from_host(j, like), from_host(sent, like), costs.shape)
            for (i, j, sent), costs in zip(entries, program.costs, strict=True)
        ]
        weights = from_host(program.barycenter(keys, masses, entries), like)
        potentials = [g / share for share, (_, g) in zip(program.shares, program.split(duals), strict=True)]
        result = Result(plans, tuple(from_host(g, like) for g in potentials), weights=weights)
        return proven(problem, result, run, size)


def _program(problem: FixedBarycenter) -> Pairs:
    if not isinstance(problem, PenalisedBarycenter):
        return Pairs(problem)
    problem._require_feasible()
    return PenalisedPairs(problem)
