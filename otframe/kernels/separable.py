"""The log-domain sums along one axis of a grid that a matrix product cannot resolve."""

from __future__ import annotations

import math

import numpy as np

from otframe.kernels.exponential import exp2, greater
from otframe.kernels.jit import vector_kernel
from otframe.kernels.tiles import Floats

_LOG2_E = 1 / math.log(2)
_STRETCH = 16
_NEGLIGIBLE = 45.0


@vector_kernel
def log_product_rows(start: int, stop: int, logs: Floats, lines: Floats, wanted: Floats, out: Floats) -> None:
    """out[i, r] = log Σⱼ exp(logs[i, j] + lines[r, j]), where `wanted`."""
    size = logs.shape[1]
    terms = np.empty(size)
    for i in range(start, stop):
        row = logs[i]
        for r in range(len(lines)):
            if not wanted[i, r]:
                continue
            line, peak = lines[r], -np.inf
            for j in range(size):
                terms[j] = row[j] + line[j]
                peak = greater(peak, terms[j])
            # At such a small ε few terms count, so the ends are trimmed before any exp is taken.
            first, last = 0, size
            while last - first > _STRETCH and _all_below(terms[first : first + _STRETCH], peak - _NEGLIGIBLE):
                first += _STRETCH
            while last - first > _STRETCH and _all_below(terms[last - _STRETCH : last], peak - _NEGLIGIBLE):
                last -= _STRETCH
            kept, total = terms[first:last], 0.0
            for j in range(len(kept)):
                total += exp2((kept[j] - peak) * _LOG2_E)
            out[i, r] = peak + np.log(total)


@vector_kernel
def _all_below(terms: Floats, limit: float) -> bool:
    above = False
    for j in range(_STRETCH):
        above |= terms[j] >= limit
    return not above
