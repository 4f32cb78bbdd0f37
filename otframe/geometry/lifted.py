"""Log-domain sums along the axes of a grid, taken by float64 matrix products on the host.

Both factors of a product are scaled to peak at 1, floored at e^-690 and lifted by 1e150, so that nothing is
subnormal or overflows. A sum so small that the floors could matter is unsure, and is taken again term by term.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from otframe.backends import HostArray

_FLOOR, _LIFT = -690.0, 1e150
_LEAST_SURE = 1e22  # the floors add about 1 for each term of a lifted sum
_TILT_PRICE = 4  # in lines of unsure sums
_LEAST_LINES, _MOST_BANDS = 8, 16


class LiftedKernel:
    """The kernel exp(Σₖ Lₖ[iₖ, jₖ]), for repeated use on potentials that change little."""

    def __init__(self, logs: Sequence[HostArray]) -> None:
        # Each stage sums out the last axis and puts the new one first, so the rows of h end up last.
        self._stages = [_Stage(np.ascontiguousarray(own, np.float64)) for own in reversed(logs)]
        self._size = math.prod(len(own) for own in logs)
        self._peaks = np.zeros(1)
        for stage in self._stages:
            self._peaks = (stage.untilted.peaks + self._peaks).ravel()
        self._wide_range = False

    def log_apply(self, h: HostArray) -> HostArray:
        """log(kernel @ exp(h)) for each of the k rows of `h`: from `(k, m)` to `(k, n)`."""
        tops = h.max(axis=1, keepdims=True)
        if not (live := np.isfinite(tops[:, 0])).all():
            found = np.repeat(tops, self._size, axis=1)
            if live.any():
                found[live] = self.log_apply(h[live])
            return found
        if not self._wide_range and (quick := self._under_one_peak(h, tops)) is not None:
            return quick
        self._wide_range = True
        for stage in self._stages:
            h = stage.log_apply(h.reshape(-1, stage.logs.shape[1]))
        return h.reshape(-1, len(tops)).T

    def _under_one_peak(self, h: HostArray, tops: HostArray) -> HostArray | None:
        """With a single exp and log for all the axes; `None` if the values range too widely for that."""
        sums, unit = _lifted(h, tops), 1 / _LIFT**2
        for index, stage in enumerate(self._stages):
            if index:
                unit *= sums.size  # lest it overflow
                sums *= 1 / (_LIFT * sums.size)
                np.maximum(sums, 1 / _LIFT, out=sums)
            sums = stage.untilted.values @ sums.reshape(-1, stage.logs.shape[1]).T
        if not sums.min() >= _LEAST_SURE:
            return None
        sums *= unit
        found = np.log(sums, out=sums).reshape(-1, len(h)).T
        found += self._peaks
        found += tops
        return found


class _Factor:
    """The lifted matrix of one axis, with a tilt moved into it from the lines that it is applied to.

    Attributes:
        unsure: How many unsure sums it has left so far.
    """

    def __init__(self, logs: HostArray, tilt: HostArray | float = 0.0) -> None:
        logs = logs + tilt
        self.peaks = logs.max(axis=1, keepdims=True)
        self.values, self._tilt, self.unsure = _lifted(logs, self.peaks), tilt, 0

    def apply(self, lines: HostArray, found: HostArray, unsure: HostArray) -> None:
        """Fill in the `(i, r)` logarithms of the sums, and which of them are unsure."""
        lines = lines - self._tilt
        tops = np.fmax.reduce(lines, axis=1, keepdims=True, initial=-np.inf)
        sums = self.values @ _lifted(lines, tops).T
        np.logical_and(sums < _LEAST_SURE, -np.inf < tops.T, out=unsure)
        self.unsure += int(np.count_nonzero(unsure))
        sums *= 1 / _LIFT**2
        np.log(sums, out=sums)
        sums += self.peaks
        np.add(sums, tops.T, out=found)


class _Stage:
    """The sums along one axis, for values of any range.

    Neighbouring lines of a potential have much the same slopes. So the lines are cut into bands, each of which moves
    its common profile into a factor of its own. A band is tilted afresh, or halved, once its unsure sums cost more.
    """

    def __init__(self, logs: HostArray) -> None:
        self.logs, self.untilted = logs, _Factor(logs)
        self._bands: list[tuple[slice, _Factor]] = []

    def log_apply(self, lines: HostArray) -> HostArray:
        """log Σⱼ exp(logs[i, j] + lines[r, j]), of shape `(i, r)`."""
        lines, (n, m) = np.ascontiguousarray(lines), self.logs.shape
        found, unsure = np.empty((n, len(lines))), np.empty((n, len(lines)), bool)
        # Narrow bands would not repay their factors, nor keep the memory linear in the cells.
        least = max(_LEAST_LINES, min(n, m) // _MOST_BANDS, len(lines) // _MOST_BANDS)

        def settle(band: slice, factor: _Factor | None) -> list[tuple[slice, _Factor]]:
            width = band.stop - band.start
            if factor is not None:
                factor.apply(lines[band], found[:, band], unsure[:, band])
                if factor.unsure <= _TILT_PRICE * n or width < _LEAST_LINES:
                    return [(band, factor)]
            factor = _Factor(self.logs, _profile(lines[band]))
            factor.apply(lines[band], found[:, band], unsure[:, band])
            if factor.unsure <= n or width < 2 * least:
                return [(band, factor)]
            middle = band.start + width // 2
            return settle(slice(band.start, middle), None) + settle(slice(middle, band.stop), None)

        if not self._bands or self._bands[-1][0].stop != len(lines):
            self._bands = [(slice(0, len(lines)), self.untilted)]
        self._bands = [part for band, factor in self._bands for part in settle(band, factor)]
        if count := int(np.count_nonzero(unsure)):
            from otframe.kernels.separable import log_product_rows
            from otframe.kernels.threads import over_rows

            over_rows(log_product_rows, n, count * m, self.logs, lines, unsure, found)
        return found


def _profile(lines: HostArray) -> HostArray:
    """The upper envelope of the lines, each lowered to peak at 0."""
    return np.fmax.reduce(lines - lines.max(axis=1, keepdims=True), axis=0, initial=-np.inf)


def _lifted(logs: HostArray, peaks: HostArray) -> HostArray:
    values = logs - peaks
    np.exp(np.fmax(values, _FLOOR, out=values), out=values)
    values *= _LIFT
    return values
