"""Attach gradients to results that were computed without them."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import Any, NoReturn, TypeVar

import numpy as np

from otframe.backends.adapter import Array
from otframe.backends.backend import Place
from otframe.backends.node import Moves, Node, holds_user_code, map_arrays, parts
from otframe.backends.registry import NUMPY, adapter_of, namespace
from otframe.errors import GradientError

T = TypeVar("T")


def tracked_arrays(*values: Any) -> list[Array]:
    """The arrays inside `values` whose gradient is being recorded."""
    arrays: list[Any] = []
    for part in parts(values):
        arrays += part._probes() if isinstance(part, Node) else (part,)
    return [array for array in arrays if adapter_of(array).tracks_gradient(array)]


def detach(value: T) -> T:
    """`value` with constant arrays. Parameters in the closure of a user's function stay live."""
    return map_arrays(value, lambda array: adapter_of(array).detach(array))


def constant_work(place: Place) -> AbstractContextManager[None]:
    """The context of numerical work: on its device, recording nothing, silent about infinities."""
    return np.errstate(all="ignore") if place.adapter is NUMPY else _constant_work_on_device(place)


@contextmanager
def _constant_work_on_device(place: Place) -> Iterator[None]:
    with place.adapter.activate(place.device), place.adapter.no_gradients(), np.errstate(all="ignore"):
        yield


def with_gradient_of(value: Array, surrogate: Array) -> Array:
    """`value`, with the gradient of `surrogate`: how the envelope theorem is applied."""
    adapter = adapter_of(surrogate)
    if not adapter.tracks_gradient(surrogate):
        return value
    return adapter.with_backward([value], [surrogate], lambda gradient: [gradient])[0]


def deferred(values: Sequence[Array], surrogate: Callable[..., Sequence[Array]], *arguments: Any) -> Any:
    """`values`, with the gradients of `surrogate(*arguments)`, which runs only if a backward pass comes.

    The forward pass thus keeps the compiled kernels and holds no temporaries. The surrogate must reach live
    arrays through its arguments alone.
    """
    inputs = tracked_arrays(arguments)
    if not inputs:
        return tuple(values)
    adapter = adapter_of(inputs[0])
    if hides_parameters(arguments):
        with adapter.activate(inputs[0].device):
            return tuple(map(with_gradient_of, values, surrogate(*arguments)))
    inputs = [part for part in parts(arguments) if adapter.owns(part) and adapter.tracks_gradient(part)]

    def replay(*leaves: Array) -> Sequence[Array]:
        moves: Moves = {id(old): (old, new) for old, new in zip(inputs, leaves, strict=True)}
        return surrogate(*map_arrays(arguments, adapter.detach, moves))

    return adapter.with_backward(
        values, inputs, lambda *gradients: adapter.pullback(replay, inputs, gradients)
    )


def hides_parameters(value: Any) -> bool:
    """Whether user code in `value` has live parameters that only running it can reach."""
    return holds_user_code(value) and bool(tracked_arrays(detach(value)))


def without_gradient(value: T, inputs: Sequence[Array], message: str, keep: Any = ()) -> T:
    """`value`, whose arrays raise if backpropagation reaches them. The parts of `keep` are left alone."""
    if not inputs:
        return value

    def refuse(*gradients: Array) -> NoReturn:
        raise GradientError(message)

    def guard(array: Array) -> Array:
        if namespace(array).isdtype(array.dtype, ("integral", "bool")):
            return array
        return adapter_of(array).with_backward([array], inputs, refuse)[0]

    kept: Moves = {id(part): (part, part) for part in parts(keep)}
    return map_arrays(value, guard, kept)
