"""Sums over a grid against a kernel that is a product over the axes, one axis at a time."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np

from otframe.backends import Array, adapter_of, from_host, namespace, to_host
from otframe.backends.arrays import logsumexp, on_cpu, quietly
from otframe.geometry.base import ALL, spans
from otframe.geometry.lifted import LiftedKernel


class SeparableKernel:
    """The kernel exp(Σₖ Lₖ[iₖ, jₖ]), given by one matrix of logarithms Lₖ for each axis.

    On the CPU a pass is made of matrix products. Elsewhere, and under gradients, it stays in the log domain.
    """

    def __init__(self, logs: Sequence[Array]) -> None:
        self._logs = logs
        self._lifted: LiftedKernel | None = None

    @quietly
    def log_apply(self, h: Array) -> Array:
        """log(kernel @ exp(h)) for each of the k rows of `h`: from `(k, m)` to `(k, n)`."""
        if on_cpu(h, *self._logs):
            self._lifted = self._lifted or LiftedKernel([to_host(logs) for logs in self._logs])
            return from_host(self._lifted.log_apply(np.asarray(to_host(h), np.float64)), h)
        xp, count = namespace(h), h.shape[0]
        # Each stage sums out the last axis and puts the new one first, so the rows of h end up last.
        for logs in reversed(self._logs):
            h = _log_product(logs, xp.reshape(h, (-1, logs.shape[1])))
        return xp.reshape(h, (-1, count)).T


def _log_product(logs: Array, lines: Array) -> Array:
    """log Σⱼ exp(logs[i, j] + lines[r, j]), of shape `(i, r)`, a tile at a time."""
    adapter, (n, m), count = adapter_of(lines), logs.shape, lines.shape[0]
    height = max(1, adapter.tile_size(lines.device) // (m * count))

    def strip(rows: slice) -> Array:
        return logsumexp(logs[rows, None, :] + lines)

    if height >= n:
        return strip(ALL)
    tracked = adapter.tracks_gradient(logs) or adapter.tracks_gradient(lines)
    return namespace(lines).concat(
        [adapter.recompute(partial(strip, rows)) if tracked else strip(rows) for rows in spans(n, height)]
    )
