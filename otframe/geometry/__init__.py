"""How the n×m costs are held and applied."""

from otframe.geometry.base import Geometry
from otframe.geometry.cost_matrix import CostMatrix
from otframe.geometry.grid import Grid
from otframe.geometry.point_cloud import PointCloud

__all__ = [
    "CostMatrix",
    "Geometry",
    "Grid",
    "PointCloud",
]
