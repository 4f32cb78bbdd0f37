"""Solvers of Gromov-Wasserstein problems."""

from otframe.solvers.gromov.barycenter import GromovBlockDescent
from otframe.solvers.gromov.conditional_gradient import GromovConditionalGradient
from otframe.solvers.gromov.entropic import GromovSinkhorn

__all__ = ["GromovBlockDescent", "GromovConditionalGradient", "GromovSinkhorn"]
