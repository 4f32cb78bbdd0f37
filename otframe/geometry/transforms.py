"""The two soft-mins that a scaling iteration repeats at one ε."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from otframe.backends import Array, HostArray, Place, from_host, to_host
from otframe.backends.arrays import arange
from otframe.geometry import compiled

if TYPE_CHECKING:
    from otframe.geometry.base import Geometry
    from otframe.kernels.tiles import Costs

_FLOAT32_ACCURACY = 5e-8
_CACHE_BYTES = 32 * 2**20
_LEAST_SHARED_PASS = 2**19  # entries; fewer stay in the cache from one pass to the next
_LEAST_EXPONENT = -350.0  # keeps products of scalings and entries clear of the subnormal numbers


class SoftTransforms:
    """Evaluates the costs in every pass, in the log domain.

    Potentials may be in float64 while the costs are in float32; a result has its argument's precision.
    """

    def __init__(self, geometry: Geometry, epsilon: float) -> None:
        self.geometry, self.transposed, self.epsilon = geometry, geometry.T, epsilon
        self._place = Place.of(geometry.like)

    def rows(self, g: Array) -> Array:
        """−ε log Σⱼ exp((gⱼ − Cᵢⱼ) / ε)."""
        return self._softmin(self.geometry, g)

    def columns(self, f: Array) -> Array:
        """−ε log Σᵢ exp((fᵢ − Cᵢⱼ) / ε)."""
        return self._softmin(self.transposed, f)

    def expect(self, logs: Array, slope: float = 1.0, level: Array = 0.0) -> None:
        """A hint, so that two soft-mins may share a pass.

        The next `rows`, h, will be followed by the `columns` of level + slope · (h − level) + ε · logs.
        """

    def _softmin(self, geometry: Geometry, potential: Array) -> Array:
        return Place.of(potential).receive(geometry.softmin(self._place.receive(potential), self.epsilon))


class _Foreseen(NamedTuple):
    """The column sums for the potential `f`, whose scaling peaks at 1 after `shift`."""

    f: HostArray
    sums: HostArray
    shift: np.float64

    def is_for(self, f: HostArray, epsilon: float) -> bool:
        near = np.abs(f - self.f) <= 2.0**-50 * (np.abs(f) + 100 * epsilon)
        return bool(np.isfinite(self.shift) and np.where(np.isfinite(f), near, f == self.f).all())


class AbsorbedTransforms(SoftTransforms):
    """Stores exp((f₀ + g₀ − C) / ε) for recent potentials, so that a pass is one product and no `exp`.

    Small entries underflow. A sum so small that they could matter is taken again in the log domain, and once
    such repairs have cost as much as a pass, the kernel is rebuilt around the current potentials.
    """

    def __init__(self, geometry: Geometry, costs: Costs, epsilon: float, dtype: Any) -> None:
        super().__init__(geometry, epsilon)
        self._costs = costs
        self._stored = np.empty(geometry.shape, dtype)
        self._least_mean = 1e-28 if dtype == np.float32 else 1e-135
        self._f = np.zeros(costs.rows, costs.left.dtype)
        self._g = np.zeros(costs.columns, costs.left.dtype)
        self._repairs = np.inf
        self._expected: tuple[float, HostArray] | None = None
        self._foreseen: _Foreseen | None = None

    @staticmethod
    def storage(costs: Costs, accuracy: float, memory_budget: float) -> Any:
        """The dtype to store the kernel in, or `None` where storing does not pay."""
        narrow = costs.left.dtype == np.float32
        dtype = np.dtype(np.float32 if narrow or accuracy >= _FLOAT32_ACCURACY else np.float64)
        size = costs.rows * costs.columns * dtype.itemsize
        # Out of the cache, reading an entry is slower than computing it from a few float32 coordinates.
        cheap = narrow and 0 < costs.right.shape[0] <= 4 and costs.power in (0.5, 1)
        return dtype if size <= (min(memory_budget, _CACHE_BYTES) if cheap else memory_budget) else None

    def expect(self, logs: Array, slope: float = 1.0, level: Array = 0.0) -> None:
        if self._stored.size >= _LEAST_SHARED_PASS:
            self._expected = slope, (1 - slope) * float(level) + self.epsilon * to_host(logs)

    def rows(self, g: Array) -> Array:
        from otframe.kernels.gibbs import apply_rows

        if self._repairs >= 1:
            self._absorb(to_host(g))
        scaling, shift = self._scaling(to_host(g), self._g)
        sums, base = np.empty(len(self._f)), self._f - shift
        expected, self._expected, self._foreseen = self._expected, None, None
        if expected is None:
            self._apply(apply_rows, scaling, sums)
        else:
            self._foreseen = self._both(scaling, base, *expected, sums)
        return self._soft_values(self.geometry, g, sums, base)

    def _both(
        self, scaling: HostArray, base: HostArray, slope: float, offsets: HostArray, sums: HostArray
    ) -> _Foreseen:
        from otframe.kernels.gibbs import apply_both

        levels = slope * base + offsets - self._f
        shift = levels.max()
        levels = (levels - shift) / self.epsilon
        received = sum(self._apply(apply_both, scaling, levels, slope, _LEAST_EXPONENT, sums))
        logs = np.log(sums)
        peak = (levels - slope * logs).max()
        f = slope * (base - self.epsilon * logs) + offsets
        return _Foreseen(f, received * np.exp(-peak), shift + self.epsilon * peak)

    def columns(self, f: Array) -> Array:
        from otframe.kernels.gibbs import apply_columns

        if self._repairs == np.inf:
            return super().columns(f)
        if self._foreseen is not None and self._foreseen.is_for(to_host(f), self.epsilon):
            _, sums, shift = self._foreseen
        else:
            scaling, shift = self._scaling(to_host(f), self._f)
            sums = np.add.reduce(self._apply(apply_columns, scaling))
        return self._soft_values(self.transposed, f, sums, self._g - shift)

    def _absorb(self, g: HostArray) -> None:
        from otframe.kernels.gibbs import absorb_rows

        self._g[:], self._repairs = g, 0.0
        scale = compiled.exponent_scale(self.epsilon, self._costs)
        compiled.sweep(
            absorb_rows, self._costs, compiled.operand(self._g, self._costs), scale, self._f, self._stored
        )

    def _scaling(self, potential: HostArray, absorbed: HostArray) -> tuple[HostArray, np.float64]:
        """exp((potential − absorbed − shift) / ε), which peaks at 1, and that shift."""
        # An empty atom gives −inf − −inf, which `fmax` turns back into no weight.
        change = np.fmax(np.subtract(potential, absorbed, dtype=np.float64), -np.inf)
        shift = change.max()
        return np.exp(np.maximum((change - shift) / self.epsilon, _LEAST_EXPONENT)), shift

    def _apply(self, kernel: Any, *arguments: Any) -> list[Any]:
        from otframe.kernels.threads import over_rows

        return over_rows(kernel, len(self._stored), self._stored.size / 4, self._stored, *arguments)

    def _soft_values(self, geometry: Geometry, potential: Array, sums: Array, base: HostArray) -> Array:
        values = base - self.epsilon * np.log(sums)
        least = self._least_mean * geometry.shape[1]
        if not sums.min() >= least:
            (unsure,) = np.nonzero(~(sums >= least))
            part = geometry.subset(from_host(unsure, potential), arange(geometry.shape[1], potential))
            values[unsure] = to_host(self._softmin(part, potential))
            self._repairs += len(unsure) / len(sums) + 0.1
        return (
            values
            if type(potential) is np.ndarray and potential.itemsize == 8
            else from_host(values, potential)
        )
