import otframe.problems.line  # noqa: F401
from otframe.measures.gaussian import Gaussian

__all__ = ["Gaussian"]
