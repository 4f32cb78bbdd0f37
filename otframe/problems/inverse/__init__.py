"""Learning the cost from an observed plan."""

from otframe.problems.inverse.problem import Inverse, InverseSolution

__all__ = ["Inverse", "InverseSolution"]
