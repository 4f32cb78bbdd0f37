"""The Gromov-Wasserstein distance."""

from __future__ import annotations

from typing import Any

from otframe.backends import Array
from otframe.distances.common import as_samples, root, value_of
from otframe.problems.gromov.problem import GromovWasserstein


def gromov_wasserstein(x: Any, y: Any, **options: Any) -> Array:
    """The Gromov-Wasserstein distance (min Σ (Dᵢₖ − D′ⱼₗ)² Pᵢⱼ Pₖₗ)^½, at the best local optimum found.

    Args:
        x: A `Space` or a graph; or, with Euclidean distances, a measure, an `(n, d)` cloud or `(n,)` samples.
        y: Likewise, in any dimension.
        **options: Passed to `solve`.
    """
    return root(value_of(GromovWasserstein(_as_space(x, "x"), _as_space(y, "y")), options), 2)


def _as_space(value: Any, name: str) -> Any:
    is_graph = hasattr(value, "is_directed")
    return value if is_graph else as_samples(value, name)
