"""How a solve went."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any


class Status(StrEnum):
    """Why the solver stopped."""

    CONVERGED = "converged"
    MAX_ITER = "max_iter"
    STALLED = "stalled"
    NON_FINITE = "non_finite"
    INACCURATE = "inaccurate"
    UNPROVEN = "unproven"
    INTERRUPTED = "interrupted"

    @property
    def advice(self) -> str:
        """What to try next."""
        return _ADVICE[self]


_ADVICE = {
    Status.CONVERGED: "",
    Status.MAX_ITER: "Raise max_iter, or go on from this solution with init=.",
    Status.STALLED: "The residual stopped falling. Loosen tol, use float64, or raise a tiny epsilon (0 is exact).",
    Status.NON_FINITE: "A number overflowed or became NaN. Rescale the inputs, or use float64.",
    Status.INACCURATE: "What the solver returned misses tol. Use float64, loosen tol, or name another solver.",
    Status.UNPROVEN: (
        "The certificate stays open all the same: the weights, costs or penalties span too many orders of "
        "magnitude. Set negligible weights to 0, give prohibitive costs as inf, bring a penalty nearer to the "
        "costs, lower tol, or use float64."
    ),
    Status.INTERRUPTED: "Go on from this solution with init=.",
}


@dataclass(frozen=True)
class History(Sequence[float]):
    """The residual at each check, as a sequence; `iterations` and `seconds` say when each was taken."""

    residuals: tuple[float, ...] = ()
    iterations: tuple[int, ...] = ()
    seconds: tuple[float, ...] = ()

    def __getitem__(self, index: Any) -> Any:
        return self.residuals[index]

    def __len__(self) -> int:
        return len(self.residuals)

    def __repr__(self) -> str:
        return f"History({len(self)} residuals" + (f", last {self[-1]:.3g})" if self else ")")


@dataclass(frozen=True)
class Certificate:
    """Bounds on the optimal value, which hold whether or not the solver converged.

    Attributes:
        lower: At most the optimum.
        upper: At least the optimum.
        gap: The distance between them.
    """

    lower: float
    upper: float
    gap: float = field(init=False)

    def __post_init__(self) -> None:
        # A bound that could not be evaluated says nothing.
        lower, upper = float(self.lower), float(self.upper)
        lower, upper = -math.inf if math.isnan(lower) else lower, upper if upper > -math.inf else math.inf
        gap = abs(upper - lower) if math.isfinite(lower) else math.inf
        vars(self).update(lower=lower, upper=upper, gap=gap)
