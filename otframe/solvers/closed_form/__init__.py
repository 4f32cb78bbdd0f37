"""Solvers that need no iteration, or little: lines, circles, Gaussians."""

from otframe.solvers.closed_form.circle import CircleCut
from otframe.solvers.closed_form.gaussian import Bures, Componentwise
from otframe.solvers.closed_form.line import SortAndSweep

__all__ = ["Bures", "CircleCut", "Componentwise", "SortAndSweep"]
