"""Solvers for ε > 0."""

from otframe.solvers.entropic.sinkhorn import Sinkhorn
from otframe.solvers.entropic.symmetric import SymmetricSinkhorn

__all__ = ["Sinkhorn", "SymmetricSinkhorn"]
