from otframe.measures.gaussian import Gaussian

__all__ = ["Gaussian"]
