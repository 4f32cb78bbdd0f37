"""What a solver declares."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, ClassVar, Generic, TypeVar

from otframe.problems.base import Problem, Result
from otframe.solvers.loop import Run

P = TypeVar("P", bound=Problem)


class Solver(ABC, Generic[P]):
    """An algorithm for one type of problem. Its options are constructor arguments, all with defaults."""

    #: How `solve(problem, solver=...)` names it.
    name: ClassVar[str]
    #: The class of the problems that it solves, or a tuple of classes.
    problem_type: ClassVar[Any]
    #: False for an approximation or a reference method, which runs only when it is named.
    automatic: ClassVar[bool] = True
    #: Whether it uses `run.init`.
    warm_starts: ClassVar[bool] = False
    #: What it does on the host whatever the backend, in words, for `explain`.
    host_work: ClassVar[str | None] = None
    #: Whether CPU arrays of any library may be handed to it as NumPy views, which are cheaper to call.
    takes_numpy_views: ClassVar[bool] = False

    def declines(self, problem: P) -> str | None:
        """Why it cannot solve this problem, in words; `None` if it can."""
        return None

    @abstractmethod
    def estimate(self, problem: P) -> float:
        """A rough running time in seconds. The dispatcher takes the lowest."""

    @abstractmethod
    def solve(self, problem: P, run: Run) -> Result:
        """Find the plan and the potentials; iterate through `run.iterate`. No gradient is being recorded."""

    def __repr__(self) -> str:
        options = ", ".join(f"{name}={value!r}" for name, value in vars(self).items())
        return f"{type(self).__name__}({options})"
