"""Sort long rows by dealing them into small buckets, which NumPy then sorts."""

from __future__ import annotations

from typing import Any

import numpy as np

from otframe.kernels.jit import kernel

Array = Any

_WINDOW = 128  # twice the largest bucket, so that one of two staggered windows holds each whole
_MOST_BUCKETS = 2**14
_SIGN, _ONE = np.uint64(1 << 63), np.uint64(1)


def bucket_sort(rows: Array) -> None:
    """Each row of a float64 or uint64 matrix, in place."""
    _deal_rows(rows.view(np.uint64), rows.dtype.kind == "f")
    for start in (0, _WINDOW // 2):
        count = max(rows.shape[1] - start, 0) // _WINDOW
        rows[:, start : start + count * _WINDOW].reshape(len(rows), count, _WINDOW).sort()
    rows[:, -_WINDOW:].sort()


@kernel
def _deal_rows(rows: Array, are_floats: bool) -> None:
    """Deal each row into buckets of equal width, and crowded buckets again."""
    size = rows.shape[1]
    spare, ends = np.empty(size, np.uint64), np.empty(_MOST_BUCKETS + 1, np.uint64)
    pending = np.empty((2 * size // _WINDOW + 1, 2), np.uint64)
    for line in range(len(rows)):
        row = rows[line]
        for k in range(size if are_floats else 0):  # to integers that ascend with the floats
            row[k] = ~row[k] if row[k] & _SIGN else row[k] | _SIGN
        pending[0, 0], pending[0, 1], waiting = 0, size, 1
        while waiting:
            waiting -= 1
            first = start = pending[waiting, 0]
            for bucket in range(_deal(row[start : pending[waiting, 1]], spare, ends)):
                last = start + ends[bucket]
                if last - first > _WINDOW // 2:
                    pending[waiting, 0], pending[waiting, 1], waiting = first, last, waiting + 1
                first = last
        for k in range(size if are_floats else 0):
            row[k] = row[k] ^ _SIGN if row[k] & _SIGN else ~row[k]


@kernel
def _deal(values: Array, spare: Array, ends: Array) -> int:
    """Order by bucket, and note where each ends. Returns their count, or 0 if all the values are equal."""
    low = high = values[0]
    for k in range(len(values)):
        spare[k] = values[k]
        low, high = min(low, values[k]), max(high, values[k])
    if low == high:
        return 0
    most, shift = np.uint64(min(len(values) // 4 + 2, _MOST_BUCKETS)), np.uint64(0)
    while (high - low) >> shift >= most:
        shift += _ONE
    count: Any = np.int64((high - low) >> shift) + 1
    for bucket in range(count + 1):
        ends[bucket] = 0
    for k in range(len(values)):
        ends[((spare[k] - low) >> shift) + _ONE] += _ONE
    for bucket in range(count):
        ends[bucket + 1] += ends[bucket]
    for k in range(len(values)):
        own = (spare[k] - low) >> shift
        values[ends[own]] = spare[k]
        ends[own] += _ONE
    return count
