"""What it costs to move a unit of mass."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

from otframe.backends import Array, Immutable, Node, Place, namespace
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
    """A ground cost. A subclass needs only `__call__`; its array attributes follow the points' backend.

    The traits below are optional promises that unlock faster solvers. Declare them as class attributes or
    properties. They describe one formula, so a subclass that replaces `__call__` must declare them again.

    Attributes:
        on_line: Between points in 1-D, the cost is a "convex" function of x − y, or a "concave" and
            non-decreasing function of |x − y|.
        separable: The cost is the sum, over the axes, of the same cost on that axis alone.
        metric: The cost is a distance: symmetric, zero from a point to itself, with the triangle inequality.
    """

    on_line: Literal["convex", "concave"] | None = None
    separable: bool = False
    metric: bool = False

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        for name in ("on_line", "separable", "metric", "_axis_sum"):
            declarer = next(base for base in cls.__mro__ if name in vars(base))
            if _formula(declarer) not in (None, _formula(Cost), _formula(cls)):
                setattr(cls, name, vars(Cost)[name])
        if isinstance(cls.on_line, str | bool) and cls.on_line not in ("convex", "concave"):
            raise InputError(
                f'{cls.__name__}.on_line must be "convex", "concave" or None, not {cls.on_line!r}.'
            )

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


def _formula(kind: type) -> Any:
    return next((vars(base)["__call__"] for base in kind.__mro__ if "__call__" in vars(base)), None)


class BuiltinCost(Cost, Immutable):
    """A cost that works on every backend and is never NaN on checked points."""

    def _check(self, x: Array, y: Array) -> None:
        if x.shape[1] != y.shape[1]:
            raise InputError(
                f"{self!r} needs points of one dimension, but the source has shape {tuple(x.shape)} and the "
                f"target {tuple(y.shape)}. To compare different spaces, use GromovWasserstein or your own cost."
            )

    def _require_in_range(self, step: float, p: float, x: Array) -> None:
        """Refuse steps whose `p`th power would overflow, and so pass for a forbidden pair."""
        if p * math.log(max(step * x.shape[1], 1.0)) >= math.log(namespace(x).finfo(x.dtype).max):
            raise InputError(
                f"Steps as long as {step:.3g} overflow {self!r} in {Place.of(x).dtype}. Rescale the points."
            )


class FunctionCost(Cost, Immutable):
    """A plain function as a cost."""

    def __init__(self, function: Callable[[Array, Array], Array]) -> None:
        self._function = function

    def __call__(self, x: Array, y: Array) -> Array:
        return self._function(x, y)

    def __repr__(self) -> str:
        return str(getattr(self._function, "__name__", type(self._function).__name__))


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
