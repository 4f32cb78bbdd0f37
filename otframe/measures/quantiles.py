"""Weighted points on the line: sorting, levels and the monotone coupling.

Atoms lie along the last axis. Leading axes are batches, and weights broadcast against the points. Nothing
here reads the host, and gradients flow to both points and weights.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from otframe.backends import Array, Place, from_host, namespace, to_host
from otframe.backends.arrays import arange, on_cpu
from otframe.backends.gradients import detach

#: Fewer atoms do not repay loading the compiler.
LEAST_COMPILED = 20_000


class Sweep(NamedTuple):
    """The monotone coupling, as a staircase of n + m − 1 steps, some of them without mass.

    Step k moves `masses[k]` from the `i[k]`-th smallest source atom to the `j[k]`-th smallest target atom.
    """

    source_order: Array
    target_order: Array
    i: Array
    j: Array
    masses: Array

    @property
    def rows(self) -> Array:
        """The source atom of each step, in the caller's numbering."""
        return gather(self.source_order, self.i)

    @property
    def columns(self) -> Array:
        return gather(self.target_order, self.j)


def gather(values: Array, indices: Array) -> Array:
    """`values[..., indices]`, batch by batch."""
    xp = namespace(values)
    if values.ndim == 1:
        return values[indices]
    return xp.take_along_axis(
        xp.broadcast_to(values, (*indices.shape[:-1], values.shape[-1])), indices, axis=-1
    )


def cumulative_levels(weights: Array) -> Array:
    """The running share of the mass, which ends at exactly 1. In float64, where the device has it."""
    sums = namespace(weights).cumulative_sum(Place.of(weights).widened().receive(weights), axis=-1)
    return sums / sums[..., -1:]


def ascending_order(x: Array) -> Array:
    """The order that sorts the points. Equal ones keep their order."""
    if math.prod(x.shape) < LEAST_COMPILED or not on_cpu(x := detach(x)):
        return namespace(x).argsort(x, axis=-1, stable=True)
    from otframe.kernels.sorting import sorted_lines

    lines = to_host(x).reshape(-1, x.shape[-1])
    return from_host(sorted_lines(lines, lines[0]).order.reshape(x.shape), x)


def inverse_order(order: Array) -> Array:
    """The rank of each atom."""
    if order.ndim > 1 or not isinstance(order, np.ndarray):
        return namespace(order).argsort(order, axis=-1, stable=False)
    ranks = np.empty_like(order)
    ranks[order] = np.arange(len(order))
    return ranks


def sort_atoms(x: Array, a: Array) -> tuple[Array, Array]:
    """The order that sorts the points, and the cumulative levels in that order."""
    order = ascending_order(x)
    return order, cumulative_levels(gather(a, order))


def merge_levels(first: Array, second: Array) -> tuple[Array, Array, Array]:
    """The staircase (i, j, shares of the mass) between two sets of cumulative levels."""
    xp = namespace(first)
    levels = xp.concat([first[..., :-1], second[..., :-1]], axis=-1)
    order = xp.argsort(levels, axis=-1, stable=True)
    i = xp.cumulative_sum(xp.astype(order < first.shape[-1] - 1, order.dtype), axis=-1, include_initial=True)
    end = xp.ones_like(first[..., :1])
    edges = xp.concat([xp.zeros_like(end), gather(levels, order), end], axis=-1)
    return i, arange(i.shape[-1], i) - i, edges[..., 1:] - edges[..., :-1]


def sweep(x: Array, a: Array, y: Array, b: Array) -> Sweep:
    """The monotone coupling of `(..., n)` and `(..., m)` points. It has the mass of `a`."""
    (source_order, first), (target_order, second) = sort_atoms(x, a), sort_atoms(y, b)
    i, j, shares = merge_levels(first, second)
    masses = Place.of(a).receive(shares) * namespace(a).sum(a, axis=-1, keepdims=True)
    return Sweep(source_order, target_order, i, j, masses)


def sweep_potentials(steps: Sweep, costs: Array) -> tuple[Array, Array]:
    """The potentials, in the caller's numbering, that are tight on each step, given the steps' costs.

    For a cost that is convex in x − y they are feasible on all pairs, at atoms without mass too.
    """
    xp, place = namespace(costs), Place.of(costs)
    costs = place.widened().receive(costs)
    descends = steps.i[..., 1:] > steps.i[..., :-1]
    rises, anchor = costs[..., 1:] - costs[..., :-1], xp.argmax(steps.masses, axis=-1, keepdims=True)
    f = _summed_from(anchor, xp.where(descends, rises, 0.0))
    g = _summed_from(anchor, xp.where(descends, 0.0, rises)) + gather(costs, anchor)
    # The steps that reach a new source atom come first in this order, then those that reach a new target.
    arrivals = xp.argsort(xp.astype(~descends, xp.int8), axis=-1, stable=True) + 1
    start, count = xp.zeros_like(steps.i[..., :1]), steps.source_order.shape[-1] - 1
    sides = (
        (f, arrivals[..., :count], steps.source_order),
        (g, arrivals[..., count:], steps.target_order),
    )
    f, g = (
        gather(gather(values, xp.concat([start, reached], axis=-1)), inverse_order(order))
        for values, reached, order in sides
    )
    return place.receive(f), place.receive(g)


def _summed_from(anchor: Array, rises: Array) -> Array:
    """Outwards from the heaviest step, so that a far atom without mass costs the others no digits."""
    xp = namespace(rises)
    after = arange(rises.shape[-1], rises) >= anchor
    ahead = xp.cumulative_sum(xp.where(after, rises, 0.0), axis=-1, include_initial=True)
    behind = xp.cumulative_sum(xp.flip(xp.where(after, 0.0, rises), axis=-1), axis=-1, include_initial=True)
    return ahead - xp.flip(behind, axis=-1)
