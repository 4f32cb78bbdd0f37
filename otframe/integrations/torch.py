"""Transport losses as `torch.nn.Module`s."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import torch

from otframe.backends import Array, Backend, Place
from otframe.backends.inputs import as_floats, as_generator
from otframe.costs import Power
from otframe.dispatch.many import solve_many
from otframe.distances.common import many_options, require_options
from otframe.distances.kernel import as_kernel
from otframe.distances.mmd import mmd
from otframe.distances.pairing import pair_minibatch
from otframe.distances.sinkhorn import combined, divergence_terms
from otframe.errors import InputError
from otframe.measures.measure import Measure
from otframe.problems.balanced import Balanced
from otframe.problems.epsilon import Relative
from otframe.problems.frames import is_count
from otframe.problems.sliced import Reduce, Sliced

__all__ = ["MMDLoss", "SinkhornLoss", "SlicedLoss", "WassersteinLoss", "pair_minibatch"]

Reduction = Literal["mean", "sum", "none"]
Pairs = list[tuple[Measure, Measure]]


class _CloudLoss(torch.nn.Module, ABC):
    def __init__(self, reduction: Reduction, options: dict[str, Any]) -> None:
        super().__init__()
        if reduction not in ("mean", "sum", "none"):
            raise InputError(f'reduction must be "mean", "sum" or "none", not {reduction!r}.')
        require_options(options, many_options())
        self.reduction, self._options = reduction, options

    def forward(self, x: Array, y: Array, a: Array | None = None, b: Array | None = None) -> Array:
        """The loss between clouds `(batch, n, d)` and `(batch, m, d)`, with weights `(batch, n)` and `(batch, m)`.

        An argument without the batch axis is shared by the whole batch. Weights are uniform by default; pad
        clouds of unequal sizes with atoms of weight zero. Half precision is promoted to float32.
        """
        if not (isinstance(x, torch.Tensor) and isinstance(y, torch.Tensor)):
            raise InputError(f"x and y must be torch tensors, not {type(x).__name__} and {type(y).__name__}.")
        place = Place.of(x)
        with place.adapter.activate(place.device):
            sources, targets = _measures(x, a, "x", "a"), _measures(y, b, "y", "b")
            pairs = _zipped(sources, targets, "x", "y")
            values = torch.stack(self._values(pairs))
        if self.reduction != "none":
            return values.mean() if self.reduction == "mean" else values.sum()
        batched = 3 in (x.ndim, y.ndim) or any(_axes(w) == 2 for w in (a, b))
        return values if batched else values[0]

    @abstractmethod
    def _values(self, pairs: Pairs) -> list[Array]: ...

    def _solved(self, problems: list[Any]) -> list[Array]:
        return [solution.value for solution in solve_many(problems, **self._options)]


def _axes(weights: Any) -> int:
    return int(weights.ndim if hasattr(weights, "ndim") else np.ndim(weights))


def _measures(points: Array, weights: Array, name: str, weights_name: str) -> list[Measure]:
    if points.ndim not in (2, 3) or 0 in points.shape:
        raise InputError(f"{name} must have shape (batch, n, d) or (n, d), not {tuple(points.shape)}.")
    clouds = points.unbind() if points.ndim == 3 else [points]
    batch = _zipped(clouds, [weights] if _axes(weights) < 2 else list(weights), name, weights_name)
    measures = []
    for k, (cloud, masses) in enumerate(batch):
        try:
            measures.append(Measure(as_floats(cloud, name), masses))
        except InputError as error:
            raise InputError(f"{name}[{k}]: {error}" if len(batch) > 1 else f"{name}: {error}") from None
    return measures


def _zipped(first: Sequence[Any], second: Sequence[Any], name: str, other_name: str) -> list[tuple[Any, Any]]:
    """A batch of one is shared by the whole of the other."""
    count = max(len(first), len(second))
    if {len(first), len(second)} - {1, count}:
        raise InputError(
            f"{name} has a batch of {len(first)} and {other_name} of {len(second)}. Make them equal."
        )
    return [(first[k % len(first)], second[k % len(second)]) for k in range(count)]


class SinkhornLoss(_CloudLoss):
    """`sinkhorn_divergence` for each pair of a batch. A `cost` that is a module has its parameters trained.

    `options` are passed to `solve_many`: `max_iter=20, on_failure="ignore"` bounds the time of a step.
    """

    def __init__(
        self,
        *,
        epsilon: float | Relative,
        cost: Any = None,
        penalty: Any = None,
        reduction: Reduction = "mean",
        **options: Any,
    ) -> None:
        super().__init__(reduction, options)
        self.epsilon, self.cost, self.penalty = epsilon, cost, penalty

    def _values(self, pairs: Pairs) -> list[Array]:
        terms = [divergence_terms(*pair, self.epsilon, self.cost, self.penalty) for pair in pairs]
        values = self._solved([problem for three in terms for problem in three])
        return [combined(three, values[3 * k : 3 * k + 3]) for k, three in enumerate(terms)]


class WassersteinLoss(_CloudLoss):
    """The exact W_p^p, with no root, for each pair of a batch. `options` are passed to `solve_many`."""

    def __init__(self, p: float = 2, *, reduction: Reduction = "mean", **options: Any) -> None:
        super().__init__(reduction, options)
        self.p = Power(p).p

    def _values(self, pairs: Pairs) -> list[Array]:
        return self._solved([Balanced(*pair, Power(self.p)) for pair in pairs])


class SlicedLoss(_CloudLoss):
    """The value of `Sliced`, with no root, for each pair of a batch. `options` are passed to `solve_many`.

    In training mode each call draws new directions, from a stream that `seed` starts. In evaluation mode every
    call uses those of `seed`. Directions that are given as a `torch.nn.Parameter` are trained.
    """

    def __init__(
        self,
        p: float = 2,
        *,
        directions: Any = 100,
        dim: int = 1,
        reduce: Reduce = "mean",
        seed: int = 0,
        reduction: Reduction = "mean",
        **options: Any,
    ) -> None:
        super().__init__(reduction, options)
        self.p, self.directions, self.dim, self.reduce, self.seed = Power(p).p, directions, dim, reduce, seed
        self._random = as_generator(seed)

    def _values(self, pairs: Pairs) -> list[Array]:
        redraws = self.training and is_count(self.directions)
        seed = int(self._random.integers(2**62)) if redraws else self.seed
        shared = {"p": self.p, "directions": self.directions, "dim": self.dim, "reduce": self.reduce}
        return self._solved([Sliced(*pair, seed=seed, **shared) for pair in pairs])


class MMDLoss(_CloudLoss):
    """The square of `mmd` for each pair of a batch. A `kernel` that is a module has its parameters trained."""

    def __init__(
        self,
        kernel: Any = "gaussian",
        *,
        bandwidth: float | None = None,
        smoothness: float | None = None,
        reduction: Reduction = "mean",
        backend: Backend | str | None = None,
    ) -> None:
        super().__init__(reduction, {"backend": backend})
        as_kernel(kernel, bandwidth, smoothness)
        self.kernel, self.bandwidth, self.smoothness = kernel, bandwidth, smoothness

    def _values(self, pairs: Pairs) -> list[Array]:
        shape: dict[str, Any] = {"bandwidth": self.bandwidth, "smoothness": self.smoothness}
        return [mmd(x, y, self.kernel, squared=True, **shape, **self._options) for x, y in pairs]
