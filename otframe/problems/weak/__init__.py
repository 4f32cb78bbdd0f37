"""Transport whose cost depends on the whole law of where each atom goes."""

from otframe.problems.weak.problem import Weak, WeakSolution

__all__ = ["Weak", "WeakSolution"]
