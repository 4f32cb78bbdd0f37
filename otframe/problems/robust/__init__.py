"""The worst expected loss over a Wasserstein ball."""

from otframe.problems.robust.problem import Robust, RobustSolution

__all__ = ["Robust", "RobustSolution"]
