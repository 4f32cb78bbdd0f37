"""How much the costs vary."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from otframe.backends import Array, HostArray, Place, from_host, namespace, to_host
from otframe.backends.arrays import dot, precision, take
from otframe.backends.gradients import constant_work
from otframe.geometry.base import ALL, Geometry
from otframe.geometry.point_cloud import PointCloud

_SAMPLE = 48


def cost_spread(geometry: Geometry, epsilon: float) -> float:
    """The mean of a sample of costs, less what potentials explain and those too large to matter at this ε."""
    costs = _reduced_sample(geometry)
    costs = costs[costs < 100 * epsilon / math.sqrt(precision(geometry.like))]
    return float(costs.mean()) if costs.size else 0.0


def cost_step(geometry: Geometry) -> float:
    """A small difference between an atom's best partner and its next, however many costs are prohibitive."""
    costs = np.atleast_2d(_reduced_sample(geometry))
    steps = np.where(costs > 0, costs, math.inf).min(axis=1, initial=math.inf)
    return float(np.quantile(steps, 0.25, method="lower"))


def _reduced_sample(geometry: Geometry) -> HostArray:
    if (listed := geometry._listed()) is not None:  # a sample of a sparse matrix would be empty
        costs = to_host(listed[2]).astype(np.float64)
        return costs - costs.min(initial=math.inf)
    if max(geometry.shape) > _SAMPLE:
        spaced = (np.linspace(0, size - 1, min(size, _SAMPLE)).astype(np.int64) for size in geometry.shape)
        geometry = geometry.subset(*(from_host(indices, geometry.like) for indices in spaced))
    costs = to_host(geometry.block(ALL, ALL)).astype(np.float64)
    for axis in (1, 0):
        costs = costs - np.fmin.reduce(costs, axis=axis, keepdims=True)
    return costs


def cost_deviation(geometry: Geometry, a: Array, b: Array) -> float:
    """The standard deviation of the allowed costs; 0 if it is within their rounding error."""
    place = Place.of(a).widened()
    with constant_work(place):
        xp, rounding = namespace(a), 4 * precision(a)
        a, b, geometry = place.receive(a), place.receive(b), geometry._widened()
        a, b = a / xp.sum(a), b / xp.sum(b)
        form = geometry._axis_sum() if isinstance(geometry, PointCloud) else None
        if form is not None and form.terms == "squares" and form.power == 1:
            mean, variance = _squared_distance_moments(form.x, form.y, a, b)
        else:
            mean, variance = _moments(_weighted_costs(geometry.prepared(), a, b), xp)
    deviation = math.sqrt(max(variance, 0.0))
    return deviation if deviation > rounding * abs(mean) else 0.0


def _squared_distance_moments(x: Array, y: Array, a: Array, b: Array) -> tuple[float, float]:
    """‖x − y‖² splits into uncorrelated terms: one in x, one in y, and the centred product."""
    xp = namespace(x)
    x, y = x - x[0, :], y - x[0, :]  # makes copies of one point exactly zero
    shift = a @ x - b @ y
    x, y = x - a @ x, y - b @ y
    mean, variance = dot(shift, shift), 4 * xp.sum(((x.T * a) @ x) * ((y.T * b) @ y))
    for terms, weights in ((dot(x, x + 2 * shift), a), (dot(y, y - 2 * shift), b)):
        mean = mean + dot(terms, weights)
        variance = variance + dot((terms - dot(terms, weights)) ** 2, weights)
    return float(mean), float(variance)


def _weighted_costs(geometry: Geometry, a: Array, b: Array) -> Iterator[tuple[Array, Array]]:
    if (listed := geometry._listed()) is not None:
        rows, columns, costs = listed
        return iter([(costs, take(a, rows) * take(b, columns))])
    return ((geometry.block(rows, ALL), a[rows, None] * b) for rows in geometry.strips())


def _moments(parts: Iterator[tuple[Array, Array]], xp: Any) -> tuple[float, float]:
    summaries = []
    for costs, weights in parts:
        weights = xp.where(xp.isinf(costs), 0.0, weights)
        costs, mass = xp.where(weights > 0, costs, 0.0), xp.sum(weights)
        mean = xp.sum(weights * costs) / xp.where(mass > 0, mass, 1.0)
        summaries.append(xp.stack([mass, mean, xp.sum(weights * (costs - mean) ** 2)]))
    masses, means, spreads = xp.unstack(xp.stack(summaries), axis=1)
    if float(xp.sum(masses)) == 0:
        return 0.0, 0.0
    mean = dot(masses, means) / xp.sum(masses)
    return float(mean), float(xp.sum(spreads + masses * (means - mean) ** 2) / xp.sum(masses))
