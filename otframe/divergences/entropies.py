"""The built-in entropy functions."""

from __future__ import annotations

from otframe.backends import Array, Immutable, namespace
from otframe.divergences.base import Divergence


class KL(Divergence, Immutable):
    """The generalised Kullback-Leibler divergence, Σ p log(p/q) − p + q."""

    def phi(self, r: Array) -> Array:
        xp = namespace(r)
        return r * xp.log(xp.where(r > 0, r, 1.0)) - r + 1
