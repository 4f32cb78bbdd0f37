"""Schrödinger bridges: the random paths behind an entropic plan."""

from __future__ import annotations

import math
from typing import Any

from otframe.backends import from_host
from otframe.backends.arrays import full, take
from otframe.backends.gradients import detach
from otframe.backends.inputs import as_count, as_generator
from otframe.costs import Power
from otframe.costs.base import is_builtin
from otframe.divergences import KL
from otframe.errors import InputError
from otframe.flows.field import constant
from otframe.flows.stepping import march
from otframe.measures.measure import atoms, points_of
from otframe.measures.trajectory import Trajectory
from otframe.problems.balanced import Balanced
from otframe.problems.base import Solution
from otframe.problems.gaussian import GaussianBalanced


def bridge(solution: Solution, paths: int = 100, steps: int = 50, *, seed: Any = 0) -> Trajectory:
    """Sample paths over [0, 1]: pairs drawn from the plan, joined by Brownian bridges of variance ε t(1 − t) / 2.

    Args:
        solution: Of a `Balanced` problem between atoms or Gaussians, with the cost ‖x − y‖² and the KL
            regulariser. With ε = 0 the paths are straight.
        paths: How many. They share the source's mass equally.
        steps: How many steps of time. The law at each time is exact.
        seed: For the pairs and the noise.
    """
    fixed: Any = detach(solution)
    problem, count, random = getattr(fixed, "problem", None), as_count(paths, "paths"), as_generator(seed)
    if isinstance(problem, GaussianBalanced):
        x, y = fixed.plan.sample(count, random)
    elif isinstance(problem, Balanced) and _is_brownian(problem):
        rows, columns = fixed.plan.sample(count, random)
        x = take(points_of(problem.source, "bridge"), rows)
        y = take(points_of(problem.target, "bridge"), columns)
    else:
        raise InputError(
            "bridge needs the solution of a Balanced problem between atoms or Gaussians, with the cost "
            f"SqEuclidean() and the KL regularizer; got {problem or type(solution).__name__}."
        )
    weights, epsilon = full(count, float(problem.source.mass) / count, x), problem.epsilon

    def advance(t: float, step: float) -> Any:
        nonlocal x
        share = step / (1 - t) if 1 - t > 1.5 * step else 1.0
        noise = random.normal(0, math.sqrt(epsilon / 2 * step * (1 - share)), tuple(x.shape))
        x = (1 - share) * x + share * y + from_host(noise, x)
        return atoms(x, weights)

    return constant(march(advance, atoms(x, weights), 1.0, steps), solution)


def _is_brownian(problem: Balanced) -> bool:
    cost = problem.cost
    is_quadratic = isinstance(cost, Power) and is_builtin(cost) and cost.p == cost.norm == 2
    return is_quadratic and type(getattr(problem, "regularizer", KL())) is KL
