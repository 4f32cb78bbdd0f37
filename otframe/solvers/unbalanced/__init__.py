"""Solvers with relaxed marginals or other regularisers."""

from otframe.solvers.unbalanced.partial_simplex import PartialSimplex
from otframe.solvers.unbalanced.refinement import UnbalancedSimplex
from otframe.solvers.unbalanced.sinkhorn import UnbalancedSinkhorn

__all__ = ["PartialSimplex", "UnbalancedSimplex", "UnbalancedSinkhorn"]
