"""Costs on the line that are concave in the distance: optimal matchings, their potentials, and c-transforms.

An atom is its rank in the sorted union of both sides. `line` is (positions, labels, p, matrix): a label is a
source's index, or the complement ~j of a target's. Costs are |x − y|ᵖ, or read from the matrix if it has rows.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from otframe.kernels.jit import kernel

Array = Any
Line = tuple[Array, Array, float, Array]


def merged(x: Array, y: Array, p: float, matrix: Array | None = None) -> Line:
    positions = np.concatenate([x, y], dtype=np.float64)
    order = np.argsort(positions, kind="stable")
    labels = np.where(order < len(x), order, ~(order - len(x)))
    costs = np.empty((0, 0)) if matrix is None else np.array(matrix, float, order="C")
    return positions[order], labels, p, costs


@kernel
def _cost(line: Line, u: int, v: int) -> float:
    positions, labels, p, matrix = line
    if len(matrix):
        return matrix[max(labels[u], labels[v]), ~min(labels[u], labels[v])]
    distance = abs(positions[u] - positions[v])
    return np.sqrt(distance) if p == 0.5 else distance**p


@kernel
def match_chains(line: Line, atoms: Array, ends: Array, mates: Array) -> None:
    """Match each alternating chain by the local indicators of Delon, Salomon and Sobolevski.

    A stack holds the atoms between which no indicator is negative. `sums` alternates the signs of the costs
    between its neighbours, so that an indicator is one cost less a difference of two sums.
    """
    stack, sums, reach = np.empty(len(atoms), np.int64), np.empty(len(atoms)), np.empty(len(atoms))
    start = 0
    for end in ends:
        top = -1
        for atom in atoms[start:end]:
            top += 1
            while True:
                sign = 1.0 if top % 2 else -1.0
                stack[top] = atom
                sums[top] = sums[top - 1] + sign * _cost(line, stack[top - 1], atom) if top else 0.0
                reach[top] = max(sign * sums[top], reach[top - 2]) if top > 1 else sign * sums[top]
                found = -1
                for left in range(top - 3, -1, -2):
                    direct = _cost(line, stack[left], atom)
                    if direct < sign * (sums[top] - sums[left]):
                        found = left
                    # Costs only grow to the left, so past this bound no indicator is negative.
                    if found >= 0 or direct >= sign * sums[top] + reach[left]:
                        break
                if found < 0:
                    break
                _pair_off(stack, found + 1, top, mates)
                top = found + 1
        _pair_off(stack, 0, top + 1, mates)
        start = end


@kernel
def _pair_off(stack: Array, start: int, stop: int, mates: Array) -> None:
    for k in range(start, stop, 2):
        mates[stack[k]], mates[stack[k + 1]] = stack[k + 1], stack[k]


@kernel
def _offer(line: Line, envelope: Any, top: int, atom: int, value: float, queries: Array, first: int) -> int:
    """Add `cost(atom, ·) − value` to a lower envelope over `queries[first:]`, and return its new top.

    The newest atom is the nearest, and by concavity it is lowest on a first run of queries, if at all.
    """
    atoms, values, ends = envelope
    while top >= 0 and ends[top] <= first:
        top -= 1
    low = first
    while top >= 0:
        high = ends[top]
        probe = low
        while low < high:
            query = queries[probe]
            if _cost(line, atom, query) - value < _cost(line, atoms[top], query) - values[top]:
                low = probe + 1
            else:
                high = probe
            probe = min((low + high) // 2, 2 * low - first)  # most runs are short
        if low < ends[top]:
            break
        top -= 1
    end = low if top >= 0 else len(queries)
    if end > first:
        top += 1
        atoms[top], values[top], ends[top] = atom, value, end
    return top


@kernel
def _lowest(line: Line, envelope: Any, top: int, queries: Array, at: int) -> tuple[float, int]:
    atoms, values, ends = envelope
    while top >= 0 and ends[top] <= at:
        top -= 1
    return (_cost(line, atoms[top], queries[at]) - values[top] if top >= 0 else np.inf), top


@kernel
def _envelope(size: int) -> Any:
    return np.empty(size, np.int64), np.empty(size), np.empty(size, np.int64)


@kernel
def one_sided_minima(line: Line, atoms: Array, queries: Array, g: Array, f: Array) -> None:
    """Lower `f` to the c-transform of `g` over the targets that come earlier in `atoms`.

    `queries` lists the sources in that same order.
    """
    labels, envelope, top, at = line[1], _envelope(len(g)), np.int64(-1), np.int64(0)
    for atom in atoms:
        if labels[atom] >= 0:
            value, top = _lowest(line, envelope, top, queries, at)
            f[labels[atom]] = min(f[labels[atom]], value)
            at += 1
        elif g[~labels[atom]] > -np.inf:
            top = _offer(line, envelope, top, atom, g[~labels[atom]], queries, at)


@kernel
def nested_potentials(line: Line, mates: Array) -> Array:
    """The potential of each atom, for an optimal matching whose arcs do not cross.

    By concavity an arc screens what it spans from the rest. So each family of sibling arcs answers only to its
    parent and to itself, and is settled by shortest-path sweeps in both directions.
    """
    labels, size = line[1], len(mates)
    potential, envelope = np.zeros(size), _envelope(size)
    forward, backward = np.empty(size, np.int64), np.empty(size, np.int64)
    for parent in range(-1, size):
        stop = size if parent < 0 else mates[parent]
        count, atom = 0, parent + 1
        while atom < stop:
            target = forward[count] = atom if labels[atom] < 0 else mates[atom]
            own = potential[target] = _cost(line, target, mates[target])
            if parent >= 0:
                source = parent if labels[parent] >= 0 else stop
                potential[target] = _cost(line, source, target) - potential[source]
            potential[mates[target]] = own - potential[target]
            count, atom = count + 1, max(mates[atom], atom) + 1
        for k in range(count):
            backward[k] = forward[count - 1 - k]
        for sweep in range(2 * count if count > 1 else 0):
            targets = backward[:count] if sweep % 2 else forward[:count]
            if not _relax(line, envelope, targets, mates, potential) and sweep:
                break
    return potential


@kernel
def _relax(line: Line, envelope: Any, targets: Array, mates: Array, potential: Array) -> bool:
    top, changed = np.int64(-1), False
    for at in range(len(targets)):
        target, source = targets[at], mates[targets[at]]
        value, top = _lowest(line, envelope, top, targets, at)
        if value < potential[target]:
            scale = abs(potential[target]) + abs(potential[source])
            changed |= potential[target] - value > 1e-13 * scale
            potential[target], potential[source] = value, _cost(line, source, target) - value
        top = _offer(line, envelope, top, source, potential[source], targets, at + 1)
    return changed
