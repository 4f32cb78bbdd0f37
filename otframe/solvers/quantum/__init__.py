"""Solvers of quantum transport."""

from otframe.solvers.quantum.entropic import QuantumNewton
from otframe.solvers.quantum.interior_point import QuantumInteriorPoint
from otframe.solvers.quantum.projections import Gurvits, QuantumBregman

__all__ = ["Gurvits", "QuantumBregman", "QuantumInteriorPoint", "QuantumNewton"]
