"""Solvers of multi-marginal problems."""

from otframe.solvers.multimarginal.exact import MultiMarginalLP
from otframe.solvers.multimarginal.sinkhorn import MultiMarginalSinkhorn
from otframe.solvers.multimarginal.tree import TreeGluing

__all__ = ["MultiMarginalLP", "MultiMarginalSinkhorn", "TreeGluing"]
