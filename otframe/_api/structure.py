import otframe.problems.line  # noqa: F401
from otframe.measures.gaussian import Gaussian
from otframe.measures.mixture import Mixture
from otframe.problems.c_transform import c_transform

__all__ = ["Gaussian", "Mixture", "c_transform"]
