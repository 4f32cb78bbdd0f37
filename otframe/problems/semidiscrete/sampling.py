"""Monte Carlo estimates of the semi-discrete dual."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from otframe.backends import Array, namespace, to_host
from otframe.backends.arrays import full, scatter_add
from otframe.geometry import PointCloud
from otframe.problems.precise import widened
from otframe.problems.semidiscrete.transform import Transform

STANDARD_ERRORS = 4  # the width of a certificate that rests on samples
_NUMBERS_A_DRAW = 2**18


class Estimate(NamedTuple):
    """From so many `draws`: the mean of f, its standard error, each atom's share, and the mean of c."""

    mean: float
    error: float
    shares: Array
    cost: float
    draws: int


def shares_of(f: Transform, geometry: PointCloud) -> tuple[Array, Array]:
    """f at the geometry's points, and how many of them each atom receives."""
    ones = full((geometry.shape[0], 1), 1.0, f.g)
    if f.epsilon:
        values = geometry.softmin(f.exponents, f.epsilon)
        return values, geometry.T.kernel_product(f.exponents, values, f.epsilon, ones)[:, 0]
    values, columns = geometry.best(f.exponents, 1)
    chosen = columns[:, 0] if f.walls is None else f.choices(geometry.x)
    return values[:, 0], scatter_add(chosen, ones[:, 0], f.g.shape[0])


def estimated(f: Transform, source: Any, count: int, random: np.random.Generator) -> Estimate:
    """On fresh draws, a chunk at a time, with one read from the device."""
    xp, chunk = namespace(f.g), max(1024, _NUMBERS_A_DRAW // source.dimension)
    counts = sums = origin = widened(full((), 0.0, f.g))
    for start in range(0, count, chunk):
        geometry = f.geometry(source._drawn(min(chunk, count - start), random))
        values, received = shares_of(f, geometry)
        cost = _cost(f, geometry, values, received)
        values = widened(values)
        origin = origin if start else xp.mean(values)  # keeps the variance from cancelling
        sums = sums + xp.stack([xp.sum(values - origin), xp.sum((values - origin) ** 2), widened(cost)])
        counts = counts + widened(received)
    shift, square, cost, origin = map(float, to_host(xp.concat([sums / count, origin[None]])))
    error = math.sqrt(max(square - shift**2, 0.0) / count)
    return Estimate(origin + shift, error, xp.astype(counts / count, f.g.dtype), cost, count)


def _cost(f: Transform, geometry: PointCloud, values: Array, received: Array) -> Array:
    """The sum over the points of the cost of where they go."""
    if f.epsilon:
        return geometry._kernel_cost(values, f.exponents, f.epsilon)
    return namespace(values).sum(values) + received @ f.g
