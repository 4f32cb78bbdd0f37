from otframe import flows
from otframe.measures.trajectory import Trajectory
from otframe.measures.valued import MatrixGrid, VectorGrid
from otframe.problems.dynamic import Dynamic

__all__ = ["Dynamic", "MatrixGrid", "Trajectory", "VectorGrid", "flows"]
