from __future__ import annotations

from typing import Any

from otframe.backends import Array
from otframe.dispatch.solve import solve
from otframe.distances.wasserstein import as_samples, root
from otframe.problems.gromov.problem import GromovWasserstein


def gromov_wasserstein(x: Any, y: Any, **options: Any) -> Array:
    """The Gromov-Wasserstein distance (min Σ (Dᵢₖ − D′ⱼₗ)² Pᵢⱼ Pₖₗ)^½, at the best local optimum found.

    Args:
        x: A `Space` or a graph; or, with Euclidean distances, a measure, an `(n, d)` cloud or `(n,)` samples.
        y: Likewise, in any dimension.
        **options: Passed to `solve`.
    """
    source, target = (
        z if hasattr(z, "is_directed") else as_samples(z, name) for z, name in ((x, "x"), (y, "y"))
    )
    return root(solve(GromovWasserstein(source, target), **options).value, 2)
