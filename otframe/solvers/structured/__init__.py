"""Solvers that use a grid, a graph or the locality of a large cloud."""

from otframe.solvers.structured.edge_flow import EdgeFlow
from otframe.solvers.structured.multiscale_sinkhorn import MultiscaleSinkhorn

__all__ = ["EdgeFlow", "MultiscaleSinkhorn"]
