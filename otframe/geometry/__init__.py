"""How the n×m costs are held and applied."""

from otframe.geometry.base import Geometry
from otframe.geometry.cost_matrix import CostMatrix
from otframe.geometry.graph import Graph
from otframe.geometry.grid import Grid
from otframe.geometry.point_cloud import PointCloud
from otframe.geometry.sparse_cost import SparseCost

__all__ = [
    "CostMatrix",
    "Geometry",
    "Graph",
    "Grid",
    "PointCloud",
    "SparseCost",
]
