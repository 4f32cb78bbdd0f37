"""The flat norm, or bounded Lipschitz distance."""

from __future__ import annotations

from typing import Any

from otframe.backends import Array
from otframe.backends.inputs import as_number
from otframe.costs import Euclidean
from otframe.distances.common import as_samples, value_of
from otframe.divergences import TV
from otframe.problems.unbalanced import Unbalanced


def flat_norm(x: Any, y: Any, *, bound: float = 1.0, **options: Any) -> Array:
    """sup ∫ f d(x − y) over the 1-Lipschitz functions with |f| ≤ `bound`: W₁, extended to unequal masses.

    Args:
        x: A measure, an `(n, d)` cloud, or `(n,)` samples on the line.
        y: Likewise, of any mass.
        bound: The price of creating or destroying a unit of mass. Nothing moves further than twice this.
        **options: Passed to `solve`.
    """
    penalty = TV(as_number(bound, "bound", strict=True))
    return value_of(Unbalanced(as_samples(x, "x"), as_samples(y, "y"), Euclidean(), penalty=penalty), options)
