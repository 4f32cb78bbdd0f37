"""φ-divergences: regularisers, marginal penalties, and losses in their own right."""

from otframe.divergences.base import Divergence
from otframe.divergences.entropies import KL, TV, Burg, ChiSquare, Hellinger, JensenShannon, Power

__all__ = [
    "KL",
    "TV",
    "Burg",
    "ChiSquare",
    "Divergence",
    "Hellinger",
    "JensenShannon",
    "Power",
]
