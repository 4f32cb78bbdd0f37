"""Solvers of the further static problems."""

from otframe.solvers.variants.inverse.cuts import InverseCuts
from otframe.solvers.variants.inverse.newton import InverseNewton
from otframe.solvers.variants.quantization.lloyd import Lloyd
from otframe.solvers.variants.robust import MultiplierSearch
from otframe.solvers.variants.semidiscrete.newton import LaguerreNewton
from otframe.solvers.variants.semidiscrete.stochastic import StochasticAscent
from otframe.solvers.variants.spectral.cuts import SpectralCuts
from otframe.solvers.variants.weak.interior import WeakInteriorPoint

__all__ = [
    "InverseCuts",
    "InverseNewton",
    "LaguerreNewton",
    "Lloyd",
    "MultiplierSearch",
    "SpectralCuts",
    "StochasticAscent",
    "WeakInteriorPoint",
]
