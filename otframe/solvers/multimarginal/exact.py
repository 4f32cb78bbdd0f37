"""Exact multi-marginal transport on a tensor of costs."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from otframe.backends import HostArray, from_host, to_host
from otframe.backends.arrays import finite, precision
from otframe.geometry.joint import joint_transform, outer_sum
from otframe.geometry.tuples import lowest_tuples, tuple_incidence
from otframe.plans.joint import SparseJoint, staircase
from otframe.problems.base import Result
from otframe.problems.multimarginal import MultiMarginal
from otframe.solvers.base import Solver
from otframe.solvers.linear_program import Program, optimise
from otframe.solvers.loop import Run
from otframe.solvers.proof import proven
from otframe.solvers.registry import register

if TYPE_CHECKING:
    from scipy.sparse import csc_array

_FEW_TUPLES = 2_000
_FIRST_CANDIDATES, _CANDIDATES = 12, 4  # for each atom


@register
class MultiMarginalLP(Solver[MultiMarginal]):
    """HiGHS on a few candidate tuples for each atom, with more added until a search of the tensor finds none."""

    name = "multimarginal_lp"
    problem_type = MultiMarginal
    host_work = "the linear programs and the search"
    takes_numpy_views = True

    def declines(self, problem: MultiMarginal) -> str | None:
        return "it solves only the exact problem, epsilon=0" if problem.epsilon else None

    def estimate(self, problem: MultiMarginal) -> float:
        shape = problem._geometry.shape
        return 1e-2 + 1e-5 * sum(shape) ** 2 + 5e-7 * math.prod(map(float, shape))

    def solve(self, problem: MultiMarginal, run: Run) -> Result:
        like = problem.like
        costs = to_host(problem._geometry.tensor()).astype(np.float64, copy=False)
        weights = [to_host(own).astype(np.float64) for own in problem.marginals]
        program = _Tuples(costs, [own * (weights[0].sum() / own.sum()) for own in weights])
        potentials = [np.zeros(size) for size in costs.shape]
        for axis in range(costs.ndim):
            potentials[axis] = finite(joint_transform(costs, potentials, axis, 0.0))
        keys, masses, duals, size = optimise(program, np.concatenate(potentials), precision(like), run)
        indices = [from_host(index.copy(), like) for index in np.unravel_index(keys, costs.shape)]
        plan = SparseJoint(indices, from_host(masses, like), costs.shape)
        result = Result(plan, tuple(from_host(part, like) for part in program.split(duals)))
        return proven(problem, result, run, size)


class _Tuples(Program):
    """A column's key is its position in the flattened tensor."""

    def __init__(self, costs: HostArray, weights: list[HostArray]) -> None:
        self._costs, self._weights, self.demands = costs, weights, np.concatenate(weights)
        self._starts = np.cumsum([0, *costs.shape[:-1]])

    def split(self, duals: HostArray) -> list[HostArray]:
        return np.split(duals, self._starts[1:])

    def promising(self, duals: HostArray, first: bool) -> HostArray:
        shape = self._costs.shape
        if self._costs.size <= _FEW_TUPLES:
            return np.arange(self._costs.size)
        reduced = self._costs - outer_sum(self.split(duals))
        found = [np.ravel_multi_index(staircase(self._weights)._indices, shape)] if first else []
        return np.concatenate([*found, lowest_tuples(reduced, _FIRST_CANDIDATES if first else _CANDIDATES)])

    def columns(self, keys: HostArray) -> tuple[HostArray, csc_array]:
        return self._costs.flat[keys], tuple_incidence(keys, self._costs.shape)

    def largest_cost(self) -> float:
        return float(np.abs(self._costs).max(initial=0.0, where=np.isfinite(self._costs)))
