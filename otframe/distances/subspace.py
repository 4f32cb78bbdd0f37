"""The subspace-robust Wasserstein distance."""

from __future__ import annotations

from typing import Any

from otframe.backends import Array
from otframe.backends.arrays import power
from otframe.dispatch.solve import solve
from otframe.gauges import KyFan
from otframe.measures.measure import as_measure
from otframe.problems.spectral import Spectral


def subspace_robust_wasserstein(x: Any, y: Any, k: int = 1, **options: Any) -> Array:
    """W₂ with each plan judged in the k-dimensional subspace where it moves mass most.

    It is the root of `Spectral` with `KyFan(k)`. Bare arrays are samples, and `options` go to `solve`.
    """
    source, target = as_measure(x, "x", flat="samples"), as_measure(y, "y", flat="samples")
    return power(solve(Spectral(source, target, gauge=KyFan(k)), **options).value, 0.5)
