"""Sort weighted points on lines.

NumPy sorts several times faster than it argsorts, so each index rides in the low bits of its point's key.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from otframe.kernels.jit import kernel
from otframe.kernels.prefetch import prefetch
from otframe.kernels.row_sort import sort_rows

Array = Any
AHEAD = 64  # how many entries early a scattered address is asked for
_SIGN = np.uint64(1 << 63)


class Sorted(NamedTuple):
    """Atoms from left to right, and the index that each had. Equal points keep their order."""

    order: Array
    points: Array
    weights: Array


def sorted_lines(lines: Array, weights: Array) -> Sorted:
    """Each row of `(L, n)` points sorted, with the `(n,)` weights that they share. In float64."""
    lines, weights = doubles(lines), doubles(weights)
    keys, mask = np.empty(lines.shape, np.uint64), (1 << lines.shape[1].bit_length()) - 1
    _pack(lines.view(np.uint64), np.uint64(mask), keys)
    sort_rows(keys)
    found = Sorted(keys.view(np.int64), np.empty(lines.shape), np.empty(lines.shape))
    if not _unpack(lines, weights, mask, found):
        keys[:] = _keys_by_rank(lines, mask)
        sort_rows(keys)
        _unpack(lines, weights, mask, found)
    return found


def _keys_by_rank(lines: Array, mask: int) -> Array:
    """For tight clusters far apart. With the sort that follows, it is still faster than a stable argsort."""
    order = np.argsort(lines)
    points = np.take_along_axis(lines, order, axis=1)
    order[:, 1:] += (mask + 1) * np.cumsum(points[:, 1:] > points[:, :-1], axis=1)
    return order


def sorted_line(points: Array, weights: Array) -> Sorted:
    return Sorted(*(part[0] for part in sorted_lines(points[None], weights)))


def doubles(array: Array) -> Array:
    """Contiguous, float64 and read-only, so that one compiled signature serves."""
    view = np.ascontiguousarray(array, np.float64).view()
    view.flags.writeable = False
    return view


@kernel
def _ordinal(bits: Any) -> Any:
    """An integer that ascends with the float that has these bits."""
    return _SIGN - (bits ^ _SIGN) if bits & _SIGN else bits | _SIGN


@kernel
def _pack(lines: Array, mask: Any, keys: Array) -> None:
    for row in range(len(lines)):
        bits, out = lines[row], keys[row]
        least = most = _ordinal(bits[0])
        for k in range(len(bits)):
            least, most = min(least, _ordinal(bits[k])), max(most, _ordinal(bits[k]))
        # Points far from the origin share their leading bits, which need no room in the key.
        shared = np.uint64(0)
        while shared < 63 and not ((most - least) << shared) & _SIGN:
            shared += np.uint64(1)
        for k in range(len(bits)):
            out[k] = ((_ordinal(bits[k]) - least) << shared) & ~mask | np.uint64(k)


@kernel
def _unpack(lines: Array, weights: Array, mask: int, found: Sorted) -> bool:
    """Gather, and settle by insertion what the dropped bits left open; False if that is too much."""
    n = len(weights)
    for row in range(len(lines)):
        line, order, points, masses = lines[row], found.order[row], found.points[row], found.weights[row]
        budget = 8 * n
        for k in range(n):
            soon = order[min(k + AHEAD, n - 1)] & mask
            prefetch(line, soon)
            prefetch(weights, soon)
            index, at = order[k] & mask, k
            while at > 0 and points[at - 1] > line[index]:
                order[at], points[at], masses[at] = order[at - 1], points[at - 1], masses[at - 1]
                at -= 1
            order[at], points[at], masses[at] = index, line[index], weights[index]
            budget -= k - at
            if budget < 0:
                return False
    return True
