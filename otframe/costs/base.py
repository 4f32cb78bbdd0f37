"""What it costs to move a unit of mass."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

from otframe.backends import Array, Immutable, Node
from otframe.errors import InputError


class AxisSum(NamedTuple):
    """A cost written as (Σₖ term(xₖ, yₖ)) ** power on embedded points, which the compiled kernels evaluate.

    The terms are (x − y)² for "squares", |x − y| for "absolutes" and x·y for "products".
    """

    x: Array
    y: Array
    terms: Literal["squares", "absolutes", "products"]
    power: float = 1.0


class Cost(Node, ABC):
    """A ground cost. A subclass needs only `__call__`; its array attributes follow the points' backend."""

    @abstractmethod
    def __call__(self, x: Array, y: Array) -> Array:
        """The costs, of shape `(...)`, between broadcastable points of shape `(..., d)`. `inf` forbids."""

    def geodesic(self, x: Array, y: Array, t: float) -> Array:
        """Where mass going from `x` to `y` is at time `t`. By default on the straight line."""
        if x.shape[-1] != y.shape[-1]:
            raise InputError(
                f"There is no path between points in {x.shape[-1]}-D and {y.shape[-1]}-D. "
                "Define geodesic(x, y, t) on the cost."
            )
        return (1 - t) * x + t * y

    def average(self, y: Array, mean: Callable[[Array], Array]) -> Array:
        """Averages of the points `y`, where `mean(values)` takes weighted means of `(m, k)` values."""
        return mean(y)

    def _check(self, x: Array, y: Array) -> None:
        """Refuse `(n, d)` clouds on which the cost is not defined."""

    def _axis_sum(self, x: Array, y: Array) -> AxisSum | None:
        return None

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"


class BuiltinCost(Cost, Immutable):
    """A cost that works on every backend and is never NaN on checked points."""

    def __init_subclass__(cls) -> None:
        # A user who overrides the formula must not inherit the shortcut that bypasses it.
        if "__call__" in vars(cls) and "_axis_sum" not in vars(cls):
            cls._axis_sum = Cost._axis_sum  # type: ignore[method-assign]

    def _check(self, x: Array, y: Array) -> None:
        if x.shape[1] != y.shape[1]:
            raise InputError(
                f"{self!r} needs points of one dimension, but the source has shape {tuple(x.shape)} and the "
                f"target {tuple(y.shape)}. To compare different spaces, use GromovWasserstein or your own cost."
            )


class FunctionCost(Cost, Immutable):
    """A plain function as a cost."""

    def __init__(self, function: Callable[[Array, Array], Array]) -> None:
        self.function = function

    def __call__(self, x: Array, y: Array) -> Array:
        return self.function(x, y)

    def __repr__(self) -> str:
        return str(getattr(self.function, "__name__", type(self.function).__name__))


def is_builtin(cost: Cost) -> bool:
    """Whether the formula is one of ours, which a user's subclass may have replaced."""
    return isinstance(cost, BuiltinCost) and type(cost).__call__.__module__.startswith("otframe.")


def as_cost(cost: Any) -> Cost:
    if isinstance(cost, Cost):
        return cost
    if isinstance(cost, type):
        raise InputError(f"cost is the class {cost.__name__}. Pass an instance: {cost.__name__}(...).")
    if not callable(cost):
        raise InputError(
            f"cost must be a Cost such as otframe.costs.Euclidean(), or a function; got {cost!r}."
        )
    return FunctionCost(cost)
