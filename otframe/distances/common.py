"""What the one-call distances share: reading bare arrays, passing options on, and taking the root."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from functools import cache
from typing import Any

from otframe.backends import Array, Immutable, Place, namespace
from otframe.backends.arrays import largest, power
from otframe.dispatch.many import solve_many
from otframe.dispatch.solve import solve
from otframe.errors import InputError
from otframe.measures.measure import as_measure
from otframe.problems.base import Problem


def as_samples(value: Any, name: str) -> Any:
    """Any kind of measure as it is, and a bare array as samples."""
    return value if isinstance(value, Immutable) else as_measure(value, name, flat="samples")


def solve_options() -> tuple[str, ...]:
    return _options_of(solve)


def many_options() -> tuple[str, ...]:
    """Those of `solve_many` that can serve problems which the user never sees."""
    return tuple(name for name in _options_of(solve_many) if name != "init")


@cache
def _options_of(solving: Callable[..., Any]) -> tuple[str, ...]:
    return tuple(inspect.signature(solving).parameters)[1:]


def require_options(options: dict[str, Any], known: tuple[str, ...]) -> None:
    for name in options:
        if name not in known:
            raise InputError(
                f"{name} is not an argument here, nor an option for solving: {', '.join(known)}. "
                "To change the mathematics, declare a problem and call solve."
            )


def value_of(problem: Problem, options: dict[str, Any]) -> Array:
    require_options(options, solve_options())
    return solve(problem, **options).value


def distance_of(at_order: Callable[[float], Problem], p: float, options: dict[str, Any]) -> Array:
    """The p-th root of the value of `at_order(p)`, unless the p-th powers have all underflowed."""
    value = value_of(at_order(p), options)
    least = float(namespace(value).finfo(value.dtype).smallest_normal)
    if p > 2 and largest(value) < least:
        step = largest(value_of(at_order(1), options))
        if 0 < step < least ** (1 / p):
            raise InputError(
                f"Distances as small as {step:.3g} underflow to the power {p:g} in {Place.of(value).dtype}. "
                "Rescale the points, or lower p."
            )
    return root(value, p)


def root(value: Array, p: float) -> Array:
    """value^(1/p), for a value that rounding may have left just below zero."""
    return power(namespace(value).where(value < 0, 0.0, value), 1 / p)[()]
