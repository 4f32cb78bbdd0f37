"""Solvers for ε > 0."""

from otframe.solvers.entropic.sinkhorn import Sinkhorn
from otframe.solvers.entropic.symmetric import SymmetricSinkhorn
from otframe.solvers.stacking import Stacking

__all__ = ["Sinkhorn", "Stacking", "SymmetricSinkhorn"]
