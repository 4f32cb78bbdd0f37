"""Transport between projections: `(L, n)` and `(L, m)` samples on L lines, for the cost |u − v|ᵖ with p ≥ 1."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from otframe.backends import Array, HostArray, Place, from_host, namespace, to_host
from otframe.backends.arrays import arange, divide, dot, on_cpu, scatter_add, take, total
from otframe.measures.quantiles import cumulative_levels, gather, merge_levels, sweep, sweep_potentials
from otframe.plans import Plan, SparsePlan

_SORTING_WORK = 20  # for each number, in cost entries


class Slopes(NamedTuple):
    """Transport costs, and their derivatives in the projected points, whose shapes they have."""

    values: Array
    source: Array
    target: Array


def line_values(u: Array, a: Array, v: Array, b: Array, p: float) -> Array:
    """W_p^p on each line. May reorder `u` and `v`."""
    xp = namespace(u)
    if not bool(xp.all(a == a[0]) & xp.all(b == b[0])):
        return line_slopes(u, a, v, b, p).values
    # With uniform weights, every line pairs the same ranks.
    u, v, masses = _sorted(u), _sorted(v), a
    if u.shape != v.shape:
        i, j, shares = merge_levels(cumulative_levels(a), cumulative_levels(b))
        u, v, masses = xp.take(u, i, axis=1), xp.take(v, j, axis=1), Place.of(a).receive(shares) * xp.sum(a)
    u -= v
    return (xp.square(u) if p == 2 else abs(u) ** p) @ masses


def _sorted(lines: Array) -> Array:
    if not on_cpu(lines):
        return namespace(lines).sort(lines, axis=1, stable=False)
    from otframe.kernels.threads import over_rows

    host = to_host(lines)
    over_rows(lambda start, stop: host[start:stop].sort(), len(host), _SORTING_WORK * host.size)
    return lines


def line_slopes(u: Array, a: Array, v: Array, b: Array, p: float) -> Slopes:
    if on_cpu(u, a, v, b):
        found = _compiled_slopes([np.array(to_host(t), np.float64, order="C") for t in (u, a, v, b)], p)
        return Slopes(*(from_host(part, u) * total(a) for part in found))
    xp, steps = namespace(u), sweep(u, a, v, b)
    rows, columns = steps.rows, steps.columns
    gaps = gather(u, rows) - gather(v, columns)
    pulls = steps.masses * xp.sign(gaps) * abs(gaps) ** (p - 1)

    def gathered(atoms: Array, count: int) -> Array:
        bins = xp.reshape(atoms + count * arange(u.shape[0], u)[:, None], (-1,))
        return xp.reshape(scatter_add(bins, xp.reshape(pulls, (-1,)), u.shape[0] * count), (-1, count))

    return Slopes(dot(pulls, gaps), p * gathered(rows, u.shape[1]), -p * gathered(columns, v.shape[1]))


def _compiled_slopes(lines: list[HostArray], p: float) -> tuple[Array, ...]:
    from otframe.kernels.slices import merge_rows
    from otframe.kernels.threads import over_rows

    u, a, v, b = lines
    out = np.empty(len(u)), np.zeros(u.shape), np.zeros(v.shape)
    over_rows(merge_rows, len(u), _SORTING_WORK * (u.size + v.size), u, a / a.sum(), v, b / b.sum(), p, out)
    return out


def line_potentials(u: Array, a: Array, v: Array, b: Array, p: float) -> tuple[Array, Array]:
    steps = sweep(u, a, v, b)
    return sweep_potentials(steps, abs(gather(u, steps.rows) - gather(v, steps.columns)) ** p)


def line_plan(u: Array, a: Array, v: Array, b: Array) -> SparsePlan:
    """The monotone plan on one line, differentiable in the weights."""
    steps = sweep(u, a, v, b)
    return SparsePlan(steps.rows, steps.columns, steps.masses, (u.shape[0], v.shape[0]))


def plan_slopes(plan: Plan, u: Array, v: Array, p: float) -> Slopes:
    """The same as `line_slopes`, for one plan between `(dim, n)` and `(dim, m)` projections, and any p."""
    rows, columns, masses = plan._entries()
    gaps = take(u.T, rows) - take(v.T, columns)
    squares = dot(gaps, gaps)
    costs = masses * squares ** (p / 2)
    pulls = p * divide(costs, squares)[:, None] * gaps
    return Slopes(
        namespace(u).sum(costs),
        scatter_add(rows, pulls, u.shape[1]).T,
        -scatter_add(columns, pulls, v.shape[1]).T,
    )
