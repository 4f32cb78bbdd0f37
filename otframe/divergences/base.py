"""φ-divergences between weight vectors."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any

from otframe.backends import Array, Node, Place, adapter_of, from_host, namespace, to_host
from otframe.backends.arrays import divide, full, quietly, total
from otframe.backends.inputs import as_floats, as_number, common_place, first_position, require_finite
from otframe.backends.node import holds_user_code
from otframe.divergences.duals import Dual
from otframe.divergences.tabulated import TabulatedDual
from otframe.errors import InputError


class Divergence(Node, ABC):
    """weight · Σ q φ(p / q), for a convex entropy function φ with φ(1) = 0.

    A subclass needs only `phi`. Its limits, its slope and its conjugate are worked out from its values.
    """

    weight: float = 1.0
    #: The limit of φ(r) / r: what mass costs where q is zero. `None` has it measured.
    recession: float | None = None

    def __init__(self, weight: float = 1.0) -> None:
        self.weight = as_number(weight, "weight", strict=True)

    @abstractmethod
    def phi(self, r: Array) -> Array:
        """The entropy function on an array of ratios r ≥ 0, without the weight. It may be `inf`."""

    def __call__(self, p: Any, q: Any) -> Array:
        """The divergence of `p` from `q`. Where its slope at a zero is infinite, the gradient stays finite."""
        p, q = _as_masses(p, "p"), _as_masses(q, "q")
        if p.shape != q.shape:
            raise InputError(
                f"p has shape {tuple(p.shape)} and q has shape {tuple(q.shape)}; they must match."
            )
        place = common_place([p, q])
        wide = place.widened()
        return place.receive(self._total(wide.receive(p), wide.receive(q)))

    @quietly
    def _total(self, p: Array, q: Array) -> Array:
        """The divergence of masses that are already checked."""
        return self.weight * namespace(p).sum(self._terms(p, q))

    def _terms(self, p: Array, q: Array) -> Array:
        """q φ(p / q), entry by entry."""
        xp, recession = namespace(p), self._recession(p)
        singular = p * (1 / xp.finfo(p.dtype).max) >= q  # q is zero, or the ratio overflows
        regular = q * self._entropy(divide(p, xp.where(singular, 0.0, q), 1.0))
        created = recession * p if recession < math.inf else xp.where(p > 0, math.inf, p * 0)
        return xp.where(singular, created, regular)

    def _entropy(self, r: Array) -> Array:
        """φ, with its limit at zero where the formula gives NaN, as r log r does, or an infinite slope."""
        xp = namespace(r)
        tiny = xp.finfo(r.dtype).smallest_normal
        at_zero = adapter_of(r).detach(self.phi(xp.zeros((1,), dtype=r.dtype, device=r.device)))[0]
        values = self.phi(xp.where(r > 0, r, tiny))
        return xp.where((r == 0) & xp.isinf(at_zero), math.inf, values)

    @quietly
    def _at_zero(self, like: Array) -> float:
        """φ(0): what a unit of q costs where p is zero."""
        return total(self._entropy(full((1,), 0.0, like)))

    @quietly
    def _recession(self, like: Array) -> float:
        if self.recession is not None:
            return self.recession
        far = float(namespace(like).finfo(like.dtype).max) ** 0.45
        ratios = from_host([far, far * far], like)
        near, limit = map(float, to_host(self.phi(ratios) / ratios))
        return limit if abs(limit - near) <= 1e-6 * max(abs(near), 1e-6) < math.inf else math.inf

    def _dual(self, like: Array) -> Dual:
        """The conjugate and its maps, for potentials in `like`'s library. Keep it: it may take a few ms."""
        place = Place.of(like).widened()
        return TabulatedDual.of(self._entropy, self.weight, place, type(self).__name__)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.weight:g})"


def probes(divergences: Iterable[Divergence | None], like: Array) -> tuple[Array, ...]:
    """A value of each φ that a user wrote, which reveals any tensors that it uses."""
    return tuple(own.phi(full((1,), 1.0, like)) for own in divergences if own and holds_user_code(own))


def _as_masses(masses: Any, name: str) -> Array:
    masses = as_floats(masses, name)
    require_finite(masses, name)
    if bool(namespace(masses).any(masses < 0)):
        raise InputError(f"{name}{first_position(masses < 0)} is negative. Masses must be zero or more.")
    return masses
