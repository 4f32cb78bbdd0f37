"""φ-divergences between weight vectors."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import Any

from otframe.backends import Array, Node, namespace
from otframe.backends.arrays import divide
from otframe.backends.inputs import as_floats, as_number, common_place, first_position, require_finite
from otframe.errors import InputError


class Divergence(Node, ABC):
    """weight · Σ q φ(p / q), for a convex entropy function φ with φ(1) = 0."""

    weight: float = 1.0
    #: The limit of φ(r) / r: what mass costs where q is zero.
    recession: float = math.inf

    def __init__(self, weight: float = 1.0) -> None:
        self.weight = as_number(weight, "weight", strict=True)

    @abstractmethod
    def phi(self, r: Array) -> Array:
        """The entropy function on ratios r ≥ 0, without the weight."""

    def __call__(self, p: Any, q: Any) -> Array:
        p, q = _as_masses(p, "p"), _as_masses(q, "q")
        if p.shape != q.shape:
            raise InputError(
                f"p has shape {tuple(p.shape)} and q has shape {tuple(q.shape)}; they must match."
            )
        place = common_place([p, q])
        p, q = place.receive(p), place.receive(q)
        xp = namespace(p)
        singular = xp.where((q == 0) & (p > 0), self.recession, xp.zeros_like(p)) * p
        return self.weight * xp.sum(q * self.phi(divide(p, q, 1.0)) + singular)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.weight:g})"


def _as_masses(masses: Any, name: str) -> Array:
    masses = as_floats(masses, name)
    require_finite(masses, name)
    if bool(namespace(masses).any(masses < 0)):
        raise InputError(f"{name}{first_position(masses < 0)} is negative. Masses must be zero or more.")
    return masses
