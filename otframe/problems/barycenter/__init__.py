"""Barycenters. `Barycenter(...)` builds the class for its kind of support, and each has its own certificate."""

from otframe.problems.barycenter.base import Barycenter, BarycenterSolution
from otframe.problems.barycenter.fixed import FixedBarycenter
from otframe.problems.barycenter.free import FreeBarycenter, TrueBarycenter
from otframe.problems.barycenter.gaussian import GaussianBarycenter
from otframe.problems.barycenter.penalised import PenalisedBarycenter

__all__ = [
    "Barycenter",
    "BarycenterSolution",
    "FixedBarycenter",
    "FreeBarycenter",
    "GaussianBarycenter",
    "PenalisedBarycenter",
    "TrueBarycenter",
]
