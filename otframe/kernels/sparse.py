"""The soft-min over the rows of a compressed sparse matrix of costs."""

from __future__ import annotations

import math

import numpy as np

from otframe.kernels.exponential import exp2
from otframe.kernels.jit import kernel
from otframe.kernels.threads import over_rows
from otframe.kernels.tiles import Floats, frozen

_BATCH = 256  # rows whose exponentials are taken in one loop, since one row is too short to vectorise


def sparse_softmin(starts: Floats, columns: Floats, costs: Floats, g: Floats, epsilon: float) -> Floats:
    out, scale = np.empty(len(starts) - 1), 1 / (math.log(2) * epsilon)
    over_rows(
        _softmin_rows, len(out), 4 * len(costs), starts, columns, costs, frozen(g, np.float64), scale, out
    )
    return out


@kernel
def _softmin_rows(
    start: int,
    stop: int,
    starts: Floats,
    columns: Floats,
    costs: Floats,
    g: Floats,
    scale: float,
    out: Floats,
) -> None:
    for top in range(start, stop, _BATCH):
        bottom, first = min(top + _BATCH, stop), starts[top]
        terms = np.empty(starts[bottom] - first)
        for i in range(top, bottom):
            peak = -np.inf
            for pair in range(starts[i], starts[i + 1]):
                terms[pair - first] = gain = g[columns[pair]] - costs[pair]
                peak = max(peak, gain)
            for pair in range(starts[i], starts[i + 1]):
                terms[pair - first] -= peak
            out[i] = -peak
        for k in range(len(terms)):
            terms[k] = exp2(terms[k] * scale)
        for i in range(top, bottom):
            total = 0.0
            for pair in range(starts[i], starts[i + 1]):
                total += terms[pair - first]
            out[i] -= np.log2(total) / scale
