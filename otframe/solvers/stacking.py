"""The capability of solving many problems in one array computation."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from typing import Any

from otframe.problems.base import Result
from otframe.solvers.loop import Run


class Stacking(ABC):
    """A `Solver` that also inherits this is handed whole groups of problems by `solve_many`."""

    @abstractmethod
    def stack_key(self, problem: Any) -> Hashable | None:
        """Problems in one place with equal keys are stacked. `None` has this one solved alone."""

    def stack_size(self, problem: Any) -> int:
        """The most problems like this one that a stack should hold."""
        return 256

    @abstractmethod
    def solve_stack(self, problems: Sequence[Any], run: Run) -> Sequence[Result]:
        """One result for each problem, with its own `iterations=` if it finished before the others.

        A stack may give up on a few slow problems: any whose result misses `run.tol` is solved again, alone.
        """
