"""Sort and sweep on the line and the circle, for the cost |x − y|ᵖ with p ≥ 1. All in float64."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from otframe.kernels.jit import kernel, vector_kernel
from otframe.kernels.prefetch import prefetch
from otframe.kernels.sorting import AHEAD, Sorted, doubles, sorted_line
from otframe.kernels.threads import over_rows

Array = Any
_WORK = 10  # for each atom, in cost entries


class Monotone(NamedTuple):
    rows: Array
    columns: Array
    masses: Array
    f: Array
    g: Array


class Audit(NamedTuple):
    """A plan's cost and marginals, their L1 error relative to the mass, and the potentials in their gauge."""

    cost: float
    marginals: tuple[Array, Array]
    residual: float
    potentials: tuple[Array, Array]


def monotone(x: Array, a: Array, y: Array, b: Array, p: float, dust: tuple[float, float]) -> Monotone:
    """The monotone plan and its potentials.

    Two sweeps run outwards from the median, so that a far atom without mass costs the others no digits. What is
    left of an atom is dropped if it is below both shares in `dust`: of the mass, and of the two atoms.
    """
    n, m = len(x), len(y)
    (source, first), (target, second) = _both(_sorted_with_mass, n + m, (x, a), (y, b))
    if abs(first - second) > 2.0**-51 * first:
        source.weights[:] *= (first + second) / (2 * first)
        target.weights[:] *= (first + second) / (2 * second)
    i, level = _atom_past(source.weights, (first / 2, 0.0))
    j, below = _atom_past(target.weights, level)
    left_part = min(max((level[0] - below[0]) + (level[1] - below[1]), 0.0), target.weights[j])
    size = n + m - 1
    out = Monotone(
        np.empty(size, np.int64), np.empty(size, np.int64), np.empty(size), np.empty(n), np.empty(m)
    )
    shared = source, target, (i, j), p, (dust[0] * first, dust[1]), out
    leftwards, rightwards = (-1, 0.0, left_part), (1, source.weights[i], target.weights[j] - left_part)
    before, stop = _both(_sweep, n + m, (*leftwards, *shared), (*rightwards, *shared))
    kept = slice(before + 1, stop)
    return out._replace(rows=out.rows[kept], columns=out.columns[kept], masses=out.masses[kept])


def audit(x: Array, a: Array, y: Array, b: Array, p: float, found: Monotone) -> Audit | None:
    """Of any sparse plan and potentials; `None` if their shapes or indices do not fit the points."""
    rows, columns, masses, f, g = found
    if not (rows.shape == columns.shape == masses.shape and f.shape == a.shape and g.shape == b.shape):
        return None
    x, a, y, b, masses, f, g = map(doubles, (x, a, y, b, masses, f, g))
    marginals, half, atoms = (np.zeros(len(x)), np.zeros(len(y))), len(masses) // 2, len(x) + len(y)

    def side(indices: Array, sums: Array, weights: Array, potential: Array, part: slice) -> tuple[float, ...]:
        fits = _scatter(indices, masses, sums)
        cost = _plan_cost(x, y, p, rows[part], columns[part], masses[part]) if fits else np.nan
        return cost, *_totals(sums, weights, potential)

    sides = (rows, marginals[0], a, f, slice(half)), (columns, marginals[1], b, g, slice(half, None))
    costs, errors, duals, totals = zip(*_both(side, atoms, *sides), strict=True)
    if np.isnan(sum(costs)):
        return None
    shift = (duals[0] - duals[1]) / sum(totals)
    return Audit(
        sum(costs), marginals, sum(errors) / totals[0], _both(np.add, atoms, (f, -shift), (g, shift))
    )


def circle_slope(
    x: Array, first: Array, y: Array, second: Array, p: float, period: float, shift: float
) -> float:
    """The cost's slope in the shift between the levels `first` and `second` of sorted points on a circle."""
    return float(sum(over_rows(_rises, len(y), _WORK * len(y), x, first, y, second, p, period, shift)))


def _both(function: Callable[..., Any], atoms: int, *calls: tuple[Any, ...]) -> tuple[Any, Any]:
    """`function` on two sets of arguments, at once if there are many atoms."""

    def run(start: int, stop: int) -> list[Any]:
        return [function(*arguments) for arguments in calls[start:stop]]

    first, second = (result for block in over_rows(run, 2, _WORK * atoms / 2) for result in block)
    return first, second


def _sorted_with_mass(points: Array, weights: Array) -> tuple[Sorted, float]:
    atoms = sorted_line(points, weights)
    return atoms, float(atoms.weights.sum())


@kernel
def _cost(step: float, p: float) -> float:
    if p == 2:
        return step * step
    return abs(step) if p == 1 else abs(step) ** p


@kernel
def _atom_past(weights: Array, level: tuple[float, float]) -> tuple[int, tuple[float, float]]:
    """The first atom that ends past `level`, and the level where it starts.

    A level is a sum and its rounding error, so that atoms that end together on both sides are seen to.
    """
    total = error = 0.0
    for k in range(len(weights) - 1):
        if (total - level[0]) + (error - level[1]) + weights[k] > 0 and weights[k] > 0:
            return k, (total, error)
        raised = total + weights[k]
        error += min(total, weights[k]) - (raised - max(total, weights[k]))
        total = raised
    return len(weights) - 1, (total, error)


@kernel
def _ends(weights: Array, start: int, step: int) -> tuple[int, int]:
    """Going from `start` in steps of ±1: the last atom with mass, and the last of all."""
    last = end = len(weights) - 1 if step > 0 else 0
    while last != start and weights[last] == 0:
        last -= step
    return last, end


@kernel
def _sweep(
    step: int,
    unsent: float,
    unmet: float,
    source: Sorted,
    target: Sorted,
    start: tuple[int, int],
    p: float,
    dust: tuple[float, float],
    out: Monotone,
) -> int:
    """Fill the plan and the potentials on one side of the pair `start`. Returns the first entry left unused."""
    (source_order, x, a), (target_order, y, b) = source, target
    rows, columns, masses, source_potential, target_potential = out
    i, j = start
    (last_i, end_i), (last_j, end_j) = _ends(a, i, step), _ends(b, j, step)
    entry, f, g, descends = i + j + min(step, 0), 0.0, 0.0, False
    while i != end_i + step and j != end_j + step:
        # Which side advances is unpredictable, so the common case only selects between values at hand.
        next_a, next_b = a[min(max(i + step, 0), len(a) - 1)], b[min(max(j + step, 0), len(b) - 1)]
        prefetch(source_potential, source_order[min(max(i + AHEAD * step, 0), len(a) - 1)])
        prefetch(target_potential, target_order[min(max(j + AHEAD * step, 0), len(b) - 1)])
        cost = _cost(x[i] - y[j], p)
        f, g = _either(descends, cost - g, f), _either(descends, g, cost - f)
        source_potential[source_order[i]], target_potential[target_order[j]] = f, g
        mass, descends = min(unsent, unmet), unsent <= unmet
        sources_over, targets_over = step * (i - last_i) >= 0, step * (j - last_j) >= 0
        if sources_over or targets_over:
            # The last atom with mass absorbs the rounding, so that light atoms beyond it are still served.
            both = sources_over and targets_over
            descends = i != end_i if both else targets_over
            mass = unsent if (a[i] <= b[j] if both else descends) else unmet
        if mass > dust[0] or mass > dust[1] * min(a[i], b[j]) > 0:
            rows[entry], columns[entry], masses[entry] = source_order[i], target_order[j], mass
            entry += step
        unsent, unmet = _either(descends, next_a, unsent - mass), _either(descends, unmet - mass, next_b)
        i, j = i + step * descends, j + step * (1 - descends)
    return entry


@kernel
def _either(first: bool, one: float, other: float) -> float:
    """A choice made on the bits, since the compiler would turn one between floats into a branch."""
    mask = -np.int64(first)
    bits = np.float64(one).view(np.int64) & mask | np.float64(other).view(np.int64) & ~mask
    return np.int64(bits).view(np.float64)


@kernel
def _scatter(indices: Array, masses: Array, sums: Array) -> bool:
    for k in range(len(masses)):
        prefetch(sums, indices[min(k + AHEAD, len(masses) - 1)])
        if not 0 <= indices[k] < len(sums):
            return False
        sums[indices[k]] += masses[k]
    return True


@kernel
def _plan_cost(x: Array, y: Array, p: float, rows: Array, columns: Array, masses: Array) -> float:
    total = 0.0
    for start in range(0, len(masses), 1024):  # in blocks, which keeps the rounding error small
        block = 0.0
        for k in range(start, min(start + 1024, len(masses))):
            soon = min(k + AHEAD, len(masses) - 1)
            prefetch(x, rows[soon])
            prefetch(y, columns[soon])
            if not (0 <= rows[k] < len(x) and 0 <= columns[k] < len(y)):
                return np.nan
            block += masses[k] * _cost(x[rows[k]] - y[columns[k]], p)
        total += block
    return total


@vector_kernel
def _totals(marginal: Array, weights: Array, potential: Array) -> tuple[float, float, float]:
    """The marginal's L1 error, ⟨potential, weights⟩, and the mass."""
    error = dual = mass = 0.0
    for k in range(len(weights)):
        error += abs(marginal[k] - weights[k])
        dual += potential[k] * weights[k]
        mass += weights[k]
    return error, dual, mass


@kernel
def _rises(
    start: int,
    stop: int,
    x: Array,
    first: Array,
    y: Array,
    second: Array,
    p: float,
    period: float,
    shift: float,
) -> float:
    total, i, turns = 0.0, 0, np.nan
    for j in range(start, stop):
        level = second[j] - shift
        if np.floor(level) != turns:
            i, turns = 0, np.floor(level)
        level -= turns
        at = i
        for ahead in range(4):  # most searches end here, without a branch
            i += first[min(at + ahead, len(first) - 1)] < level
        while first[i] < level:
            i += 1
        position, following = x[i] + period * turns, y[j + 1] if j + 1 < len(y) else y[0] + period
        total += _cost(position - following, p) - _cost(position - y[j], p)
    return total
