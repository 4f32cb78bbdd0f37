"""The sliced Wasserstein distance."""

from __future__ import annotations

from functools import partial
from typing import Any

from otframe.backends import Array
from otframe.costs import Power
from otframe.distances.common import as_samples, distance_of
from otframe.problems.sliced import Reduce, Sliced


def sliced_wasserstein(
    x: Any,
    y: Any,
    p: float = 2,
    *,
    directions: Any = 100,
    dim: int = 1,
    reduce: Reduce = "mean",
    seed: Any = 0,
    **options: Any,
) -> Array:
    """The p-th root of the value of `Sliced`, which describes the arguments.

    `x` and `y` are measures, `(n, d)` clouds or `(n,)` samples. `options` are passed to `solve`.
    """
    x, y = as_samples(x, "x"), as_samples(y, "y")
    declare = partial(Sliced, x, y, directions=directions, dim=dim, reduce=reduce, seed=seed)
    return distance_of(lambda order: declare(p=order), Power(p).p, options)
