"""The subspace-robust Wasserstein distance."""

from __future__ import annotations

from typing import Any

from otframe.backends import Array
from otframe.distances.common import as_samples, root, value_of
from otframe.gauges import KyFan
from otframe.problems.spectral import Spectral


def subspace_robust_wasserstein(x: Any, y: Any, k: int = 1, **options: Any) -> Array:
    """W₂ with each plan judged in the k-dimensional subspace where it moves mass most.

    It is the root of `Spectral` with `KyFan(k)`.

    Args:
        x: A measure, an `(n, d)` cloud, or `(n,)` samples on the line.
        y: Likewise.
        k: The dimension of the subspace.
        **options: Passed to `solve`.
    """
    return root(value_of(Spectral(as_samples(x, "x"), as_samples(y, "y"), gauge=KyFan(k)), options), 2)
