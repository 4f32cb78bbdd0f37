"""The first atoms, chosen on the host."""

from __future__ import annotations

from typing import Any

import numpy as np

from otframe.backends import Array, HostArray, from_host, to_host
from otframe.backends.arrays import full, total
from otframe.errors import InputError
from otframe.measures.measure import Measure, atoms
from otframe.plans.base import pick
from otframe.problems.base import Solution
from otframe.problems.precise import widened
from otframe.problems.quantization import Quantization


def sampled(source: Any, count: int, random: np.random.Generator) -> Measure:
    x = source.sample(count, random)
    return atoms(x, full(count, total(source.mass) / count, x))


def first_atoms(problem: Quantization, source: Any, random: np.random.Generator) -> Array:
    size = problem.size
    if not isinstance(source, Measure):
        source = sampled(source, size if problem.equal_mass else max(2048, 6 * size), random)
    x, a = to_host(source.points), to_host(source.weights)
    if problem.equal_mass:
        shares = a / a.sum(dtype=np.float64)
        chosen = random.choice(len(a), size, replace=bool(np.count_nonzero(shares) < size), p=shares)
    else:
        chosen = _plus_plus(x, a, size, random)
    return from_host(x[chosen], source.weights)


def atoms_of(init: Solution, problem: Quantization) -> Array:
    points = getattr(getattr(init, "measure", None), "points", None)
    if points is None or tuple(points.shape) != (problem.size, problem._dimension):
        raise InputError(
            f"init must be a solution whose measure has {problem.size} atoms in {problem._dimension}-D."
        )
    return widened(points)


def _plus_plus(x: HostArray, a: HostArray, size: int, random: np.random.Generator) -> HostArray:
    """Arthur and Vassilvitskii's seeding: each atom is drawn by mass times squared distance to those before."""
    axes, chosen, nearest = np.ascontiguousarray(x.T), np.empty(size, np.int64), np.full(len(a), np.inf)
    for k, level in enumerate(random.random(size)):
        scores = a * nearest if k else a
        chosen[k] = pick(scores if scores.any() else a, np.array(level))
        steps = axes - axes[:, chosen[k], None]
        np.minimum(nearest, np.einsum("ij,ij->j", steps, steps), out=nearest)
    return chosen
