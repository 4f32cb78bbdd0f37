"""Powers of norms of the displacement."""

from __future__ import annotations

import math
from typing import Literal

from otframe.backends import Array, adapter_of, namespace
from otframe.backends.arrays import divide, dot, largest, power
from otframe.backends.inputs import as_number
from otframe.costs.base import AxisSum, BuiltinCost


class Power(BuiltinCost):
    """‖x − y‖ᵖ, in the ℓ^`norm` norm (1 ≤ `norm` ≤ ∞)."""

    def __init__(self, p: float, norm: float = 2) -> None:
        self.p = as_number(p, "p", strict=True)
        self.norm = math.inf if norm == math.inf else as_number(norm, "norm", least=1)

    def __call__(self, x: Array, y: Array) -> Array:
        xp = namespace(x)
        step = x - y
        if self.norm == 2:
            return power(dot(step, step), self.p / 2)
        if self.norm == math.inf:
            return power(xp.max(xp.abs(step), axis=-1), self.p)
        if self.norm in (1, self.p):
            return power(xp.sum(power(xp.abs(step), self.norm), axis=-1), self.p / self.norm)
        # In units of the longest step, since a high power of it may leave the range of floats.
        longest = adapter_of(step).detach(xp.max(xp.abs(step), axis=-1))
        shares = xp.sum(power(divide(xp.abs(step), longest[..., None]), self.norm), axis=-1)
        return power(longest * power(shares, 1 / self.norm), self.p)

    def _check(self, x: Array, y: Array) -> None:
        super()._check(x, y)
        if self.norm not in (1, 2):  # the geometry checks those that it compiles
            self._require_in_range(largest(x) + largest(y), self.p, x)

    @property
    def on_line(self) -> Literal["convex", "concave"]:  # type: ignore[override]
        return "convex" if self.p >= 1 else "concave"

    @property
    def separable(self) -> bool:  # type: ignore[override]
        return self.p == self.norm

    @property
    def metric(self) -> bool:  # type: ignore[override]
        return self.p <= 1

    def _axis_sum(self, x: Array, y: Array) -> AxisSum | None:
        if self.norm == 2:
            return AxisSum(x, y, "squares", self.p / 2)
        return AxisSum(x, y, "absolutes", self.p) if self.norm == 1 else None

    def __repr__(self) -> str:
        if type(self) is not Power:
            return super().__repr__()
        return f"Power({self.p:g})" if self.norm == 2 else f"Power({self.p:g}, norm={self.norm:g})"


class SqEuclidean(Power):
    """‖x − y‖², with no factor ½. The default cost."""

    def __init__(self) -> None:
        self.p = self.norm = 2.0


class Euclidean(Power):
    """‖x − y‖."""

    def __init__(self) -> None:
        self.p, self.norm = 1.0, 2.0
