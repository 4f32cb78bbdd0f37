"""Sort and sweep on the line, for the cost |x − y|ᵖ with p ≥ 1."""

from __future__ import annotations

from typing import Any

import numpy as np

from otframe.kernels.jit import kernel
from otframe.kernels.threads import over_rows

Array = Any
_SIGN = np.uint64(1 << 63)


def monotone(
    x: Array, a: Array, y: Array, b: Array, p: float, dust: tuple[float, float]
) -> tuple[Array, ...]:
    """The rows, columns and masses of the monotone plan, and its potentials. All in float64.

    What is left of an atom is dropped if it is below both shares in `dust`: of the mass, and of the two atoms.
    """
    n, m = len(x), len(y)
    (source_order, x, a), (target_order, y, b) = _on_both_sides(_sorted, (x, a), (y, b))
    rows, columns, masses = np.empty(n + m - 1, np.int64), np.empty(n + m - 1, np.int64), np.empty(n + m - 1)
    first, second = a.sum(), b.sum()
    if abs(first - second) > 2.0**-51 * first:
        a *= (first + second) / (2 * first)
        b *= (first + second) / (2 * second)
    count, i, j, cost = _sweep(
        x, a, source_order, y, b, target_order, p, dust[0] * first, dust[1], rows, columns, masses
    )
    f, g = _on_both_sides(_summed, (x, source_order, i, 0.0, a), (y, target_order, j, cost, b))
    return rows[:count], columns[:count], masses[:count], f, g


def _on_both_sides(function: Any, *sides: tuple[Any, ...]) -> list[Any]:
    def run(start: int, stop: int) -> list[Any]:
        return [function(*side) for side in sides[start:stop]]

    work = 10 * min(len(side[0]) for side in sides)
    return [result for block in over_rows(run, 2, work) for result in block]


def _sorted(x: Array, a: Array) -> tuple[Array, Array, Array]:
    """NumPy sorts several times faster than it argsorts, so each index rides in the low bits of its key."""
    x, a = (np.ascontiguousarray(array, np.float64).view() for array in (x, a))
    x.flags.writeable = a.flags.writeable = False  # one compiled signature
    keys, mask = np.empty(len(x), np.uint64), (1 << len(x).bit_length()) - 1
    _pack(x.view(np.uint64), np.uint64(mask), keys)
    keys.sort()
    order, points, weights = keys.view(np.int64), np.empty(len(x)), np.empty(len(x))
    if _unpack(order, mask, x, a, points, weights):
        return order, points, weights
    order = np.argsort(x)
    return order, x[order], a[order]


@kernel
def _pack(bits: Array, mask: Any, keys: Array) -> None:
    for k in range(len(bits)):
        ordered = ~bits[k] if bits[k] & _SIGN else bits[k] | _SIGN
        keys[k] = (ordered & ~mask) | np.uint64(k)


@kernel
def _unpack(order: Array, mask: int, x: Array, a: Array, points: Array, weights: Array) -> bool:
    """Gather, and settle by insertion what the dropped bits left open; False if that is too much."""
    for k in range(len(order)):
        order[k] &= mask
        points[k], weights[k] = x[order[k]], a[order[k]]
    budget = 8 * len(order)
    for k in range(1, len(order)):
        at = k
        while at > 0 and points[at - 1] > points[at]:
            points[at - 1], points[at] = points[at], points[at - 1]
            weights[at - 1], weights[at] = weights[at], weights[at - 1]
            order[at - 1], order[at] = order[at], order[at - 1]
            at -= 1
        budget -= k - at
        if budget < 0:
            return False
    return True


@kernel
def _cost(step: float, p: float) -> float:
    if p == 2:
        return step * step
    return abs(step) if p == 1 else abs(step) ** p


@kernel
def _sweep(
    x: Array, a: Array, source_order: Array, y: Array, b: Array, target_order: Array,
    p: float, dust: float, share: float, rows: Array, columns: Array, masses: Array,
) -> tuple[int, int, int, float]:  # fmt: skip
    """Fill the plan, and overwrite each point with the rise of its potential over the one before.

    Returns the number of entries, and the heaviest one's two ranks and cost.
    """
    n, m = len(x), len(y)
    last_i, last_j = n - 1, m - 1
    while a[last_i] == 0:
        last_i -= 1
    while b[last_j] == 0:
        last_j -= 1
    i = j = count = 0
    here, there, unsent, unmet = x[0], y[0], a[0], b[0]
    cost = _cost(here - there, p)
    heaviest, anchor = -1.0, (0, 0, cost)
    while True:
        # The last atom with mass absorbs the rounding, so that light atoms beyond it are still served.
        if i >= last_i and j >= last_j:
            mass, descends = unsent if a[i] <= b[j] else unmet, j == m - 1 or i < n - 1
        else:
            descends = j >= last_j or (i < last_i and unsent <= unmet)
            mass = unsent if descends else unmet
        if mass > dust or mass > share * min(a[i], b[j]) > 0:
            rows[count], columns[count], masses[count] = source_order[i], target_order[j], mass
            count += 1
            if mass > heaviest:
                heaviest, anchor = mass, (i, j, cost)
        if i == n - 1 and j == m - 1:
            return count, anchor[0], anchor[1], anchor[2]
        previous = cost
        if descends:
            i += 1
            here, unsent, unmet = x[i], a[i], unmet - mass
            cost = _cost(here - there, p)
            x[i] = cost - previous
        else:
            j += 1
            there, unsent, unmet = y[j], unsent - mass, b[j]
            cost = _cost(here - there, p)
            y[j] = cost - previous


@kernel
def _summed(rises: Array, order: Array, anchor: int, start: float, potential: Array) -> Array:
    """Sum outwards from the anchor, so that a far atom without mass costs the others no digits."""
    value = potential[order[anchor]] = start
    for k in range(anchor + 1, len(order)):
        value += rises[k]
        potential[order[k]] = value
    value = start
    for k in range(anchor, 0, -1):
        value -= rises[k]
        potential[order[k - 1]] = value
    return potential
