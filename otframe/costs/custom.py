"""Calling costs that users wrote."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from otframe.backends import Array, Immutable, Place, adapter_of, namespace
from otframe.backends.inputs import as_floats
from otframe.costs.base import Cost
from otframe.errors import GradientError, InputError


def call_checked(cost: Cost, x: Array, y: Array) -> Array:
    """`cost(x, y)`, held to the contract: one float for each pair, in the points' place."""
    result = as_floats(cost(x, y), f"The result of the cost {cost!r}", like=x)
    shape = np.broadcast_shapes(tuple(x.shape[:-1]), tuple(y.shape[:-1]))
    found = tuple(result.shape)
    if len(found) != len(shape) or any(
        size not in (1, full) for size, full in zip(found, shape, strict=True)
    ):
        raise InputError(
            f"The cost {cost!r} returned shape {found} for points of shapes {tuple(x.shape)} and "
            f"{tuple(y.shape)}, where {shape} is needed. Reduce over the last axis only, as in sum(..., axis=-1)."
        )
    if adapter_of(result) is not adapter_of(x) and adapter_of(result).tracks_gradient(result):
        raise GradientError(f"The cost {cost!r} has torch parameters: give the points as torch tensors too.")
    result = Place.of(x).receive(result)
    return result if found == shape else namespace(x).broadcast_to(result, shape)


class Pinned(Cost, Immutable):
    """A cost that runs only where it was declared: points go there, and costs come back."""

    def __init__(self, cost: Cost, like: Array) -> None:
        # Held in an object that `move` does not enter.
        self._home = _Home(cost, like[:1, ...])

    def __call__(self, x: Array, y: Array) -> Array:
        home = Place.of(self._home.like)
        with home.adapter.activate(home.device):
            if home.adapter is adapter_of(x):
                return call_checked(self._home.cost, home.receive(x), home.receive(y))
            with home.adapter.no_gradients():
                return call_checked(self._home.cost, home.receive(x), home.receive(y))

    def geodesic(self, x: Array, y: Array, t: float) -> Array:
        return self._home.cost.geodesic(x, y, t)

    def average(self, y: Array, mean: Callable[[Array], Array]) -> Array:
        return self._home.cost.average(y, mean)

    def __repr__(self) -> str:
        return repr(self._home.cost)


class _Home:
    def __init__(self, cost: Cost, like: Array) -> None:
        self.cost, self.like = cost, like


def portable(moved: Cost, x: Array, y: Array, original: Cost, original_like: Array) -> Cost:
    """`moved` if it runs on the moved points `x` and `y`; else the original cost, pinned where it ran."""
    try:
        if adapter_of(moved(x[:1, None, :], y[None, :1, :])) is adapter_of(x):
            return moved
    except Exception:
        pass
    return original if isinstance(original, Pinned) else Pinned(original, original_like)
