"""φ-divergences: regularisers, marginal penalties, and losses in their own right."""

from otframe.divergences.base import Divergence
from otframe.divergences.entropies import KL

__all__ = [
    "KL",
    "Divergence",
]
