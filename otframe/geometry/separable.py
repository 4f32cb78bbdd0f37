"""Sums over a grid against a kernel that is a product over the axes, one axis at a time."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from otframe.backends import Array, HostArray, adapter_of, from_host, namespace, to_host
from otframe.backends.arrays import logsumexp, on_cpu, quietly

# Factors that peak at 1 are floored at e^-690 and lifted by 1e150, so no product is subnormal or overflows.
_FLOOR, _LIFT = -690.0, 1e150
_LEAST_SURE = 1e22  # the floors add about 1 for each term of a lifted sum


class SeparableKernel:
    """The kernel exp(Σₖ Lₖ[iₖ, jₖ]), given by one matrix of logarithms Lₖ for each axis.

    On the CPU a pass is one matrix product an axis, in float64, and only sums so small that underflow could
    matter are taken in the log domain. Elsewhere, and under gradients, all of them are.
    """

    def __init__(self, logs: Sequence[Array]) -> None:
        self._logs = logs
        self._factors: list[tuple[HostArray, HostArray, HostArray]] = []
        self._wide_range = False

    @quietly
    def log_apply(self, h: Array) -> Array:
        """log(kernel @ exp(h)) for each of the k rows of `h`: from `(k, m)` to `(k, n)`."""
        if on_cpu(h, *self._logs):
            return from_host(self._on_host(np.asarray(to_host(h), np.float64)), h)
        xp, count = namespace(h), h.shape[0]
        # Each stage sums out the last axis and puts the new one first, so the rows of h end up last.
        for logs in reversed(self._logs):
            h = _log_product(logs, xp.reshape(h, (-1, logs.shape[1])))
        return xp.reshape(h, (-1, count)).T

    def _on_host(self, h: HostArray) -> HostArray:
        self._factors = self._factors or [_factor(to_host(logs)) for logs in reversed(self._logs)]
        live = h.max(axis=1) != -np.inf
        if not live.all():
            found = np.full((len(h), math.prod(len(logs) for logs, _, _ in self._factors)), -np.inf)
            found[live] = self._on_host(h[live]) if live.any() else 0.0
            return found
        if not self._wide_range and (quick := self._under_one_peak(h)) is not None:
            return quick
        self._wide_range, count = True, len(h)
        for logs, peaks, lifted in self._factors:
            h = _under_line_peaks(logs, peaks, lifted, h.reshape(-1, logs.shape[1]))
        return h.reshape(-1, count).T

    def _under_one_peak(self, h: HostArray) -> HostArray | None:
        """With a single exp and log for all the axes; `None` if the values range too widely for that."""
        top = h.max(axis=1, keepdims=True)
        sums, offsets = _lifted(h, top), np.zeros(1)
        for stage, (_, peaks, lifted) in enumerate(self._factors):
            if stage:
                sums *= 1 / (_LIFT * sums.size)  # lest it overflow
                np.maximum(sums, 1 / _LIFT, out=sums)
            shrunk = math.log(sums.size) if stage else 0.0
            sums = lifted @ sums.reshape(-1, lifted.shape[1]).T
            offsets = (peaks + shrunk + offsets).ravel()
        if not sums.min() >= _LEAST_SURE:
            return None
        sums *= 1 / _LIFT**2
        return np.log(sums, out=sums).reshape(-1, len(h)).T + offsets + top


def _lifted(logs: HostArray, peaks: HostArray) -> HostArray:
    values = logs - peaks
    np.exp(np.fmax(values, _FLOOR, out=values), out=values)
    values *= _LIFT
    return values


def _factor(logs: HostArray) -> tuple[HostArray, HostArray, HostArray]:
    logs = np.ascontiguousarray(logs, np.float64)
    peaks = logs.max(axis=1, keepdims=True)
    return logs, peaks, _lifted(logs, peaks)


def _under_line_peaks(logs: HostArray, peaks: HostArray, lifted: HostArray, lines: HostArray) -> HostArray:
    tops = lines.max(axis=1, keepdims=True)
    sums = lifted @ _lifted(lines, tops).T
    found = np.log(sums * (1 / _LIFT**2)) + peaks + tops.T
    unsure = (sums < _LEAST_SURE) & (-np.inf < tops.T)
    if count := np.count_nonzero(unsure):
        from otframe.kernels.separable import log_product_rows
        from otframe.kernels.threads import over_rows

        work = count * logs.shape[1]
        over_rows(log_product_rows, len(logs), work, logs, np.ascontiguousarray(lines), unsure, found)
    return found


def _log_product(logs: Array, lines: Array) -> Array:
    """log Σⱼ exp(logs[i, j] + lines[r, j]), of shape `(i, r)`, a tile at a time."""
    adapter, (n, m), count = adapter_of(lines), logs.shape, lines.shape[0]
    height = max(1, adapter.tile_size(lines.device) // (m * count))

    def strip(start: int) -> Array:
        return logsumexp(logs[start : min(start + height, n), None, :] + lines)

    if height >= n:
        return strip(0)
    tracked = adapter.tracks_gradient(logs) or adapter.tracks_gradient(lines)
    return namespace(lines).concat(
        [
            adapter.recompute(partial(strip, start)) if tracked else strip(start)
            for start in range(0, n, height)
        ]
    )
