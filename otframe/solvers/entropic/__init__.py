"""Solvers for ε > 0."""

from otframe.solvers.entropic.sinkhorn import Sinkhorn

__all__ = ["Sinkhorn"]
