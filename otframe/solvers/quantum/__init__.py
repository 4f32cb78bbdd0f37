"""Solvers of quantum transport."""

from otframe.solvers.quantum.bregman import QuantumBregman
from otframe.solvers.quantum.entropic import QuantumNewton
from otframe.solvers.quantum.gurvits import Gurvits
from otframe.solvers.quantum.interior_point import QuantumInteriorPoint

__all__ = ["Gurvits", "QuantumBregman", "QuantumInteriorPoint", "QuantumNewton"]
