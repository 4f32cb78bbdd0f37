from __future__ import annotations

import math
from typing import Any

from otframe.backends import Array, Immutable, namespace
from otframe.backends.arrays import power
from otframe.costs import Euclidean, Power
from otframe.dispatch.solve import solve
from otframe.measures.measure import as_measure
from otframe.problems.balanced import Balanced
from otframe.problems.bottleneck import Bottleneck


def wasserstein(x: Any, y: Any, p: float = 2, **options: Any) -> Array:
    """The exact Wasserstein distance W_p = (min ⟨‖x − y‖ᵖ, P⟩)^(1/p).

    Args:
        x: A measure, an `(n, d)` cloud, or `(n,)` samples on the line.
        y: Likewise.
        p: The order; `inf` gives the least longest move, between measures of atoms.
        **options: Passed to `solve`.
    """
    x, y = as_samples(x, "x"), as_samples(y, "y")
    if isinstance(p, float) and p == math.inf:
        return solve(Bottleneck(x, y, Euclidean()), **options).value
    cost = Power(p)
    return root(solve(Balanced(x, y, cost), **options).value, cost.p)


def as_samples(value: Any, name: str) -> Any:
    """Any kind of measure as it is, and a bare array as samples."""
    return value if isinstance(value, Immutable) else as_measure(value, name, flat="samples")


def root(value: Array, p: float) -> Array:
    """value^(1/p), for a value that rounding may have left just below zero."""
    return power(namespace(value).where(value < 0, 0.0, value), 1 / p)[()]
