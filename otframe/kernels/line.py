"""Sort and sweep on the line, for the cost |x − y|ᵖ with p ≥ 1."""

from __future__ import annotations

from typing import Any

import numpy as np

from otframe.kernels.jit import kernel
from otframe.kernels.prefetch import prefetch
from otframe.kernels.threads import over_rows

Array = Any
_SIGN = np.uint64(1 << 63)
_AHEAD = 64  # how many entries early a scattered address is asked for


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
    source, target = (a, source_order, np.empty(n, np.int64)), (b, target_order, np.empty(m, np.int64))
    count, i, j = _sweep(source, target, dust[0] * first, dust[1], rows, columns, masses)
    cost = abs(x[i] - y[j]) ** p
    f, g = _on_both_sides(_potential, (x, y, *source, p, i, 0.0), (y, x, *target, p, j, cost))
    return rows[:count], columns[:count], masses[:count], f, g


def audit(x: Array, y: Array, p: float, rows: Array, columns: Array, masses: Array) -> Any:
    """The cost and the two marginals of any sparse plan; `None` if its indices are not all in range."""
    if not rows.shape == columns.shape == masses.shape:
        return None
    x, y = _frozen(x), _frozen(y)
    sent, received, half = np.zeros(len(x)), np.zeros(len(y)), len(masses) // 2

    def side(indices: Array, sums: Array, part: slice) -> float:
        fits = _scatter(indices, masses, sums)
        return _plan_cost(x, y, p, rows[part], columns[part], masses[part]) if fits else np.nan

    costs = _on_both_sides(side, (rows, sent, slice(half)), (columns, received, slice(half, None)))
    return None if np.isnan(sum(costs)) else (sum(costs), sent, received)


def _frozen(array: Array) -> Array:
    """Contiguous, float64 and read-only, so that one compiled signature serves."""
    view = np.ascontiguousarray(array, np.float64).view()
    view.flags.writeable = False
    return view


def _on_both_sides(function: Any, *sides: tuple[Any, ...]) -> list[Any]:
    def run(start: int, stop: int) -> list[Any]:
        return [function(*side) for side in sides[start:stop]]

    work = 10 * min(len(side[0]) for side in sides)
    return [result for block in over_rows(run, 2, work) for result in block]


def _sorted(x: Array, a: Array) -> tuple[Array, Array, Array]:
    """NumPy sorts several times faster than it argsorts, so each index rides in the low bits of its key."""
    x, a = _frozen(x), _frozen(a)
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
        soon = order[min(k + _AHEAD, len(order) - 1)] & mask
        prefetch(x, soon)
        prefetch(a, soon)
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
    source: Any, target: Any, dust: float, share: float, rows: Array, columns: Array, masses: Array
) -> tuple[int, int, int]:
    """Fill the plan, and each atom's last partner. Returns the entries' count and the heaviest one's ranks."""
    (a, source_order, source_partners), (b, target_order, target_partners) = source, target
    n, m = len(a), len(b)
    last_i, last_j = n - 1, m - 1
    while a[last_i] == 0:
        last_i -= 1
    while b[last_j] == 0:
        last_j -= 1
    i: Any = 0
    j: Any = 0
    count = 0
    unsent, unmet, heaviest, anchor = a[0], b[0], -1.0, (0, 0)
    while i < n and j < m:
        # Which side advances is unpredictable, so the common case is written without branches.
        mass, descends = min(unsent, unmet), np.int64(unsent <= unmet)
        if i >= last_i or j >= last_j:
            # The last atom with mass absorbs the rounding, so that light atoms beyond it are still served.
            both = i >= last_i and j >= last_j
            descends = np.int64(i < n - 1 if both else j >= last_j)
            mass = unsent if (a[i] <= b[j] if both else descends == 1) else unmet
        source_partners[i], target_partners[j] = j, i
        if mass > dust or mass > share * min(a[i], b[j]) > 0:
            rows[count], columns[count], masses[count] = source_order[i], target_order[j], mass
            count += 1
            if mass > heaviest:
                heaviest, anchor = mass, (i, j)
        unsent = (unsent - mass) * (1 - descends) + a[min(i + 1, n - 1)] * descends
        unmet = (unmet - mass) * descends + b[min(j + 1, m - 1)] * (1 - descends)
        i, j = i + descends, j + 1 - descends
    return count, anchor[0], anchor[1]


@kernel
def _potential(
    x: Array, y: Array, spare: Array, order: Array, partners: Array, p: float, anchor: int, start: float
) -> Array:
    """Summed outwards from the anchor, so that a far atom without mass costs the others no digits."""
    value = spare[order[anchor]] = start
    for k in range(anchor, len(x) - 1):
        prefetch(spare, order[min(k + _AHEAD, len(x) - 1)])
        value += _cost(x[k + 1] - y[partners[k]], p) - _cost(x[k] - y[partners[k]], p)
        spare[order[k + 1]] = value
    value = start
    for k in range(anchor - 1, -1, -1):
        prefetch(spare, order[max(k - _AHEAD, 0)])
        value -= _cost(x[k + 1] - y[partners[k]], p) - _cost(x[k] - y[partners[k]], p)
        spare[order[k]] = value
    return spare


@kernel
def _scatter(indices: Array, masses: Array, sums: Array) -> bool:
    for k in range(len(masses)):
        prefetch(sums, indices[min(k + _AHEAD, len(masses) - 1)])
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
            soon = min(k + _AHEAD, len(masses) - 1)
            prefetch(x, rows[soon])
            prefetch(y, columns[soon])
            if not (0 <= rows[k] < len(x) and 0 <= columns[k] < len(y)):
                return np.nan
            block += masses[k] * _cost(x[rows[k]] - y[columns[k]], p)
        total += block
    return total
