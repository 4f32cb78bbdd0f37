"""Solvers with relaxed marginals or other regularisers."""

from otframe.solvers.unbalanced.partial_simplex import PartialSimplex
from otframe.solvers.unbalanced.regularised import RegularisedSinkhorn
from otframe.solvers.unbalanced.sinkhorn import UnbalancedSinkhorn
from otframe.solvers.unbalanced.threshold import ThresholdSearch
from otframe.solvers.unbalanced.unbalanced_simplex import UnbalancedSimplex

__all__ = [
    "PartialSimplex",
    "RegularisedSinkhorn",
    "ThresholdSearch",
    "UnbalancedSimplex",
    "UnbalancedSinkhorn",
]
