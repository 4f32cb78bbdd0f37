"""Transport between quantum states."""

from otframe.problems.quantum.problem import Quantum, QuantumSolution

__all__ = ["Quantum", "QuantumSolution"]
