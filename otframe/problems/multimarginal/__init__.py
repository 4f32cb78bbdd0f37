"""Couplings of more than two measures."""

from otframe.problems.multimarginal.problem import MultiMarginal

__all__ = ["MultiMarginal"]
