"""For loops that make their choices on the device, since reading a number from a GPU waits for it."""

from __future__ import annotations

from typing import Any, TypeVar

from otframe.backends import Array, namespace, to_host
from otframe.backends.arrays import on_cpu

T = TypeVar("T")


def surely(condition: Array) -> bool:
    """`condition` where reading it is free, and false on a device: for skipping work that would be discarded."""
    return on_cpu(condition) and bool(condition)


def read(first: Array, *others: Array) -> list[float]:
    """Several numbers or truth values, in one transfer. They take the precision of the first."""
    if on_cpu(first):
        return [float(number) for number in (first, *others)]
    xp = namespace(first)
    return list(map(float, to_host(xp.stack([first, *(xp.astype(other, first.dtype) for other in others)]))))


def either(condition: Array, first: T, second: T) -> T:
    """`first` if `condition` holds, else `second`: two arrays, or two tuples of them with one layout."""
    if on_cpu(condition):
        return first if condition else second
    if not isinstance(first, tuple):
        chosen: T = namespace(condition).where(condition, first, second)
        return chosen
    other: Any = second
    kind = type(first)
    parts = (either(condition, *pair) for pair in zip(first, other, strict=True))
    return getattr(kind, "_make", kind)(parts)
