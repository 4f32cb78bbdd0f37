"""A network simplex for uncapacitated minimum-cost flows. `FlowNetwork` is its whole interface."""

from otframe.kernels.simplex.network import FlowNetwork

__all__ = ["FlowNetwork"]
