from otframe.measures.density_matrix import DensityMatrix
from otframe.problems.quantum import Quantum

__all__ = ["DensityMatrix", "Quantum"]
