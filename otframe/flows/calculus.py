"""Derivatives of users' functions, and integrals against Gaussians."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from otframe.backends import Array, HostArray, Place, adapter_of, from_host, namespace
from otframe.backends.arrays import precision
from otframe.distances.kernel import Kernel
from otframe.errors import InputError
from otframe.measures.bures import identity, psd_sqrt
from otframe.measures.gaussian import Gaussian
from otframe.measures.measure import Measure, atoms, points_of

_MOST_NODES, _MOST_PER_AXIS = 729, 24


def as_function(function: Any, name: str) -> Any:
    if not callable(function):
        raise InputError(f"{name} must be a function, not {type(function).__name__}.")
    return function


def shaped(result: Any, shape: tuple[int, ...], name: str) -> Array:
    """What a user's function returned, if it has the right shape: broadcasting would hide the slip."""
    found = getattr(result, "shape", None)
    if found is None or tuple(found) != tuple(shape):
        shown = type(result).__name__ if found is None else f"shape {tuple(found)}"
        raise InputError(f"{name} must return an array of shape {tuple(shape)}, not {shown}.")
    return result


def slopes(function: Callable[[Array], Array], points: Array) -> Array:
    """The gradients of a function that treats each of the `(n, d)` points on its own.

    By automatic differentiation where the backend has it, and otherwise by central differences in float64.
    """
    xp, adapter = namespace(points), adapter_of(points)
    if adapter.differentiates:
        (found,) = adapter.pullback(lambda x: [xp.sum(function(x))], [points], [xp.ones_like(points[0, 0])])
        if found is not None:
            return found
    x = Place.of(points).widened().receive(points)
    spread = xp.max(x, axis=0) - xp.min(x, axis=0)
    size = xp.maximum(spread, 1e-3 * xp.max(abs(x), axis=0))
    step = precision(x) ** (1 / 3) * xp.where(size > 1e-6, size, 1.0) / 4
    moves = xp.unstack(identity(x) * step)
    differences = xp.stack([function(x + move) - function(x - move) for move in moves], axis=1)
    return Place.of(points).receive(differences / (2 * step))


def kernel_sums(kernel: Kernel, x: Array, y: Array, weights: Array) -> Array:
    """Σⱼ k(xᵢ, yⱼ) weights[j], in the precision of x."""
    place = Place.of(x)
    return place.receive(kernel.between(x, place.receive(y)).sums(weights))


def kernel_slopes(kernel: Kernel, x: Array, y: Array, weights: Array) -> Array:
    """The gradient of each of `kernel_sums` in its own point."""
    if kernel.profile is not None and (gram := kernel.between(x, y)).is_compiled:
        return gram.slopes(weights)
    return slopes(lambda points: kernel_sums(kernel, points, y, weights), x)


@cache
def _standard_rule(dimension: int) -> tuple[HostArray, HostArray]:
    order = min(_MOST_PER_AXIS, int(_MOST_NODES ** (1 / dimension) + 1e-9))
    if order < 3:
        nodes = math.sqrt(dimension) * np.vstack([np.eye(dimension), -np.eye(dimension)])
        return nodes, np.full(2 * dimension, 0.5 / dimension)
    line, weights = np.polynomial.hermite_e.hermegauss(order)
    index = np.indices([order] * dimension).reshape(dimension, -1).T
    return line[index], (weights / weights.sum())[index].prod(axis=1)


def standard_nodes(like: Array) -> Measure:
    """Gauss-Hermite cubature for N(0, I), exact to degree 5 at least in up to 6 dimensions, and to 3 beyond."""
    return atoms(*(from_host(array.copy(), like) for array in _standard_rule(like.shape[-1])))


def as_atoms(measure: Measure | Gaussian) -> Measure:
    """The measure itself, or a Gaussian's cubature."""
    if isinstance(measure, Measure):
        return measure
    nodes = standard_nodes(measure.mean)
    return atoms(measure.mean + nodes.points @ psd_sqrt(measure.cov), nodes.weights)


def located(measure: Measure | Gaussian) -> tuple[Array, Array]:
    """The points and the weights of `as_atoms`."""
    nodes = as_atoms(measure)
    return points_of(nodes, "A flow"), nodes.weights
