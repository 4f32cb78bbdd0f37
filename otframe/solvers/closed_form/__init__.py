"""Solvers that need no iteration, or little: lines, circles, Gaussians."""

from otframe.solvers.closed_form.circle import CircleCut
from otframe.solvers.closed_form.line import SortAndSweep

__all__ = ["CircleCut", "SortAndSweep"]
