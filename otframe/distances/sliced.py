from __future__ import annotations

from typing import Any, Literal

from otframe.backends import Array
from otframe.dispatch.solve import solve
from otframe.distances.wasserstein import as_samples, root
from otframe.problems.sliced import Sliced


def sliced_wasserstein(
    x: Any,
    y: Any,
    p: float = 2,
    *,
    directions: Any = 100,
    dim: int = 1,
    reduce: Literal["mean", "max", "lifted"] = "mean",
    seed: Any = 0,
    **options: Any,
) -> Array:
    """The p-th root of the value of `Sliced`, which describes the arguments.

    `x` and `y` are measures, `(n, d)` clouds or `(n,)` samples. `options` are passed to `solve`.
    """
    x, y = as_samples(x, "x"), as_samples(y, "y")
    problem = Sliced(x, y, p=p, directions=directions, dim=dim, reduce=reduce, seed=seed)
    return root(solve(problem, **options).value, problem.p)
