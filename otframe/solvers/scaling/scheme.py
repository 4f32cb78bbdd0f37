"""What a family of problems gives the scaling iteration."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

from otframe.backends import Array


class Sweep(NamedTuple):
    """One round of block ascent from a point z. Leading axes, if any, index a batch of problems.

    Attributes:
        image: Where the round ends, `(..., k)`.
        objective: The dual objective at z, `(...)`.
        residual: The optimality residual at z, `(...)`.
    """

    image: Array
    objective: Array
    residual: Array


class Scheme(ABC):
    """Block ascent on a concave dual, with the free potentials laid out in one vector z, in units of cost.

    Keep z in float64 where the device has it: the costs' precision matters far less than the potentials'.
    """

    #: How much each entry of z counts, `(..., k)`: the masses of its atoms.
    weights: Array
    #: What a Newton step costs, in sweeps; infinite where there is none.
    newton_price: float = math.inf
    #: For how many sweeps a loose stage waits for a few potentials that are still on the move.
    patience: int = 60

    @abstractmethod
    def sweep(self, z: Array, epsilon: float) -> Sweep:
        """Must not read from the device."""

    @abstractmethod
    def rounding(self, z: Array) -> float:
        """The mean rounding error of the returned potentials near z. Over ε, it floors the residual."""

    def overall_residual(self, best: Sweep) -> Array:
        """The one number that a batch's residuals are judged by, still on the device."""
        return best.residual

    def inertia(self, z: Array, epsilon: float) -> Array | None:
        """The diagonal of the sweep's Jacobian near z, in [0, 1]; `None` if it is not known.

        It is near 1 for an atom that trades with only one partner, whose potential a sweep barely moves.
        """
        return None

    def confirms(self, z: Array, epsilon: float, tol: float) -> bool:
        """Whether the result that would be returned for z, measured afresh, is within `tol`."""
        return True

    def sharpen(self) -> None:
        """Compute later sweeps more precisely."""
        return

    def newton_direction(self, z: Array, epsilon: float, damping: float) -> Array:
        """The Newton step on the dual, with `damping` times a sweep's curvature added to the Hessian."""
        raise TypeError(f"{type(self).__name__} sets newton_price, so it must define newton_direction.")
