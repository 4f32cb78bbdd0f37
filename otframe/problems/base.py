"""The three objects of a solve: the problem, what a solver finds, and the solution that is made of both."""

from __future__ import annotations

import math
from abc import ABCMeta, abstractmethod
from typing import Any

import numpy as np

from otframe.backends import Array, Immutable, Place, cached, move
from otframe.backends.gradients import constant_work, detach, tracked_arrays, without_gradient
from otframe.backends.inputs import as_number
from otframe.backends.node import first_array
from otframe.errors import InputError
from otframe.problems import html
from otframe.problems.report import Certificate, History, Status


class Result:
    """What a solver hands back. Further keywords are for the problem's `evaluate`, and land in `extras`."""

    __slots__ = ("extras", "plan", "potentials")

    def __init__(self, plan: Any = None, potentials: tuple[Array, ...] | None = None, **extras: Any) -> None:
        self.plan, self.potentials, self.extras = plan, potentials, extras


class Problem(Immutable, metaclass=ABCMeta):
    """Mathematics and nothing else. A subclass gives `evaluate`, and whichever other methods make sense."""

    @abstractmethod
    def evaluate(self, result: Result) -> Solution:
        """The objective's value for what a solver found, and its residual measured afresh."""

    def certify(self, solution: Solution) -> Certificate:
        """Bounds on the optimum, from the solution's plan and potentials alone."""
        raise InputError(f"{type(self).__name__} has no certificate.")

    def differentiate(self, solution: Solution) -> Solution:
        """The solution, with its gradients attached. Called only when an input requires one."""
        return self._guarded(solution)

    def _guarded(self, solution: Solution, **differentiable: Any) -> Solution:
        """The solution with these fields replaced; backpropagation into any other raises."""
        offered = " and ".join(differentiable) or "nothing"
        message = (
            f"In this solution of {type(self).__name__}, {offered} can be differentiated. Detach the rest."
        )
        solution = solution._replace(**differentiable)
        return without_gradient(solution, tracked_arrays(self), message, keep=(self, differentiable))

    @property
    def like(self) -> Array:
        """An array with the library, device and precision of the problem."""
        array = first_array(self)
        return np.zeros(0) if array is None else array

    def _transport_cost(self, solution: Solution) -> Array:
        return solution.value

    def _map(self, solution: Solution, points: Any) -> Array:
        raise InputError(f"A solution of {type(self).__name__} has no map.")

    def _interpolate(self, solution: Solution, t: float) -> Any:
        raise InputError(f"A solution of {type(self).__name__} has no interpolation.")

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"

    def _repr_html_(self) -> str:
        declared = (
            (name, part) for name, part in self._fields().items() if name[0] != "_" and part is not None
        )
        return html.table(repr(self), ((name, html.brief(part)) for name, part in declared))


class Solution(Immutable):
    """The answer to a problem. Its arrays are in the library, device and precision of the inputs.

    Attributes:
        problem: What was solved.
        value: The declared objective.
        plan: The coupling, as a linear operator.
        potentials: The dual variables (f, g).
        status: Why the solver stopped.
        residual: The L1 optimality residual, relative to the mass.
        iterations: How many were run; pivots, for the network simplex.
        history: The residuals on the way.
        solver: The name of the solver.
    """

    status: Status = Status.CONVERGED
    iterations: int = 0
    history: History = History()
    solver: str = ""
    _precision: str | None = None

    def __init__(
        self,
        problem: Problem,
        value: Array,
        plan: Any = None,
        potentials: tuple[Array, ...] | None = None,
        residual: float | None = None,
    ) -> None:
        if type(value) in (int, float):
            value = Place.of(problem.like).receive(np.float64(value))
        self.problem, self.value, self.plan = problem, value, plan
        # Typed loosely because most problems always have them; `solve` fills in a missing residual.
        self.potentials: Any = potentials
        self.residual: Any = residual

    @property
    def converged(self) -> bool:
        return self.status is Status.CONVERGED

    @cached
    def transport_cost(self) -> Array:
        """The ⟨C, P⟩ part of the value."""
        return self.problem._transport_cost(self)

    def certificate(self) -> Certificate:
        """Lower and upper bounds on the optimum. The problem computes them in float64, trusting no solver.

        Bounds that contradict each other prove nothing, and give (−inf, inf).
        """
        bounds, value = self._bounds(), float(detach(self.value))
        ends = [bounds.lower, bounds.upper]
        size = max((abs(number) for number in (*ends, value) if math.isfinite(number)), default=0.0)
        # Around zero, two bounds may cross by a rounding error that is large beside both.
        if bounds.lower - bounds.upper > math.sqrt(self._rounding) * max(size, 1.0):
            return Certificate(-math.inf, math.inf)
        # Widening keeps the bounds true, and makes the gap cover a slight crossing and the error of `value`.
        ends += [value] if self.converged else []
        return Certificate(min(ends), max(ends))

    def _bounds(self) -> Certificate:
        """The problem's own bounds, which may cross or miss the value if something is wrong."""
        place = Place.of(self.value)
        with constant_work(place):
            wide = move(self, place.widened())._replace(_precision=place.dtype)
            return wide.problem.certify(wide)

    def map(self, points: Any = None) -> Array:
        """Where the source's atoms go, or where new `points` go."""
        return self.problem._map(self, points)

    def interpolate(self, t: float) -> Any:
        """The displacement interpolant at time `t` in [0, 1], as a measure."""
        return self.problem._interpolate(self, as_number(t, "t", most=1))

    @property
    def _rounding(self) -> float:
        """The machine epsilon of the solve, also on the float64 copy that a certificate is made from."""
        dtype = self._precision or Place.of(self.value).dtype
        return 2.0**-52 if dtype == "float64" else 2.0**-23

    def _summary(self) -> dict[str, str]:
        """The lines of the repr; empty ones are left out."""
        return {
            "problem": repr(self.problem),
            "value": f"{float(detach(self.value)):.8g}",
            "plan": "" if self.plan is None else repr(self.plan),
            "solver": self.solver and f"{self.solver}, {self.iterations} iterations",
            "status": f"{self.status}" + ("" if self.residual is None else f", residual {self.residual:.2g}"),
            "advice": self.status.advice,
        }

    def __repr__(self) -> str:
        lines = (f"  {name:8} {text}" for name, text in self._summary().items() if text)
        return "\n".join([type(self).__name__, *lines])

    def _repr_html_(self) -> str:
        return html.table(
            type(self).__name__, ((name, text) for name, text in self._summary().items() if text)
        )
