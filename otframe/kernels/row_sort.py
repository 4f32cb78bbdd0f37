"""The quickest sort on this processor. Small sorts do not import numba."""

from __future__ import annotations

from functools import cache
from typing import Any

_LEAST_ROW, _LEAST_SIZE = 2**10, 2**14


def sort_rows(rows: Any) -> None:
    """Sort each row of a matrix of floats or unsigned integers, in place."""
    if rows.itemsize == 8 and rows.shape[1] >= _LEAST_ROW and rows.size >= _LEAST_SIZE and _numpy_is_slow():
        from otframe.kernels.buckets import bucket_sort

        bucket_sort(rows)
    else:
        rows.sort()


@cache
def _numpy_is_slow() -> bool:
    """On AMD's Zen 4, NumPy's AVX-512 sort of a long row takes five times as long as its AVX2 one."""
    from llvmlite.binding import get_host_cpu_name

    return bool(get_host_cpu_name() == "znver4")
