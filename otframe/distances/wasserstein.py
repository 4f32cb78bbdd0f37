"""The exact Wasserstein distance."""

from __future__ import annotations

import math
import numbers
from typing import Any

from otframe.backends import Array
from otframe.costs import Euclidean, Power
from otframe.distances.common import as_samples, distance_of, value_of
from otframe.problems.balanced import Balanced
from otframe.problems.bottleneck import Bottleneck


def wasserstein(x: Any, y: Any, p: float = 2, **options: Any) -> Array:
    """The exact Wasserstein distance W_p = (min ⟨‖x − y‖ᵖ, P⟩)^(1/p).

    Args:
        x: A measure of any kind, an `(n, d)` cloud, or `(n,)` samples on the line.
        y: Likewise.
        p: The order; `inf` gives the least longest move, between measures of atoms.
        **options: Passed to `solve`.
    """
    x, y = as_samples(x, "x"), as_samples(y, "y")
    if isinstance(p, numbers.Real) and p == math.inf:
        return value_of(Bottleneck(x, y, Euclidean()), options)
    return distance_of(lambda order: Balanced(x, y, Power(order)), Power(p).p, options)
