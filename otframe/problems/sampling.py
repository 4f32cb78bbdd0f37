"""Monte Carlo estimates of the semi-discrete dual."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from otframe.backends import Array, namespace
from otframe.backends.arrays import full, scatter_add
from otframe.geometry import PointCloud
from otframe.problems.cells import SourcePotential
from otframe.problems.precise import widened

STANDARD_ERRORS = 4  # the width of a certificate that rests on samples
_NUMBERS_A_DRAW = 2**18


class Estimate(NamedTuple):
    """From so many `draws`: the mean of f, its standard error, each atom's share, and the mean of c."""

    mean: float
    error: float
    shares: Array
    cost: float
    draws: int


def shares_of(f: SourcePotential, geometry: PointCloud) -> tuple[Array, Array]:
    """f at the geometry's points, and how many of them each atom receives."""
    ones = full((geometry.shape[0], 1), 1.0, f.g)
    if f.epsilon:
        values = geometry.softmin(f.exponents, f.epsilon)
        return values, geometry.T.kernel_product(f.exponents, values, f.epsilon, ones)[:, 0]
    values, columns = geometry.best(f.exponents, 1)
    return values[:, 0], scatter_add(columns[:, 0], ones[:, 0], f.g.shape[0])


def estimated(f: SourcePotential, source: Any, count: int, random: np.random.Generator) -> Estimate:
    """On fresh draws, a chunk at a time."""
    xp, chunk = namespace(f.g), max(1024, _NUMBERS_A_DRAW // source.dimension)
    counts, sums, origin = widened(xp.zeros_like(f.g)), 0.0, None
    for start in range(0, count, chunk):
        geometry = f.geometry(source.sample(min(chunk, count - start), random))
        values, received = shares_of(f, geometry)
        cost = (
            geometry._kernel_cost(values, f.exponents, f.epsilon)
            if f.epsilon
            else xp.sum(values) + received @ f.g
        )
        values = widened(values)
        origin = xp.mean(values) if origin is None else origin
        sums = sums + xp.stack([xp.sum(values - origin), xp.sum((values - origin) ** 2), widened(cost)])
        counts = counts + widened(received)
    mean, square, cost = (float(total) / count for total in xp.unstack(sums))
    error = math.sqrt(max(square - mean**2, 0.0) / count)
    return Estimate(float(origin) + mean, error, xp.astype(counts / count, f.g.dtype), cost, count)  # type: ignore[arg-type]
