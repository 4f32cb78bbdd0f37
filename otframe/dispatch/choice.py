"""Choose a solver, and say why."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

from otframe.backends import Backend, Place
from otframe.backends.backend import choose_place
from otframe.errors import InputError, NoSolverError
from otframe.problems import html
from otframe.problems.base import Problem
from otframe.solvers.base import Solver
from otframe.solvers.registry import handles, problem_types, registered, solvers_for

_NO_WARM_START = "it cannot start from init"


class Candidate(NamedTuple):
    """One solver's answer: its estimate in seconds, or else the reason why it is out."""

    solver: Solver[Any]
    estimate: float | None
    reason: str | None


@dataclass(frozen=True, repr=False)
class Explanation:
    """The dispatcher's reasoning; print it.

    Attributes:
        problem: What was asked.
        backend: Where the work would be done.
        candidates: The chosen solver, then those that lost, then those that declined.
    """

    problem: Problem
    backend: Backend
    candidates: tuple[Candidate, ...]

    @property
    def solver(self) -> str | None:
        """The name of the chosen solver, or `None` if all decline."""
        return next((c.solver.name for c in self.candidates if c.reason is None), None)

    def _verdicts(self) -> list[tuple[str, str]]:
        verdicts = []
        for solver, estimate, reason in self.candidates:
            if reason is not None:
                verdict = f"declined: {reason}"
            elif solver.name == self.solver:
                host = f"; {solver.host_work} on the host" if solver.host_work else ""
                verdict = f"chosen: estimated {estimate:.1g} s{host}"
            else:
                verdict = f"slower: estimated {estimate:.1g} s"
            verdicts.append((solver.name, verdict))
        return verdicts

    def __repr__(self) -> str:
        width = max((len(candidate.solver.name) for candidate in self.candidates), default=0)
        lines = [f"  {name:{width}}  {verdict}" for name, verdict in self._verdicts()]
        return "\n".join(
            [f"{self.problem!r} on {self.backend}", *(lines or ["  no solver is registered for it"])]
        )

    def _repr_html_(self) -> str:
        return html.table(f"{self.problem!r} on {self.backend}", self._verdicts())


def explain(problem: Problem, *, backend: Backend | str | None = None) -> Explanation:
    """The solver that `solve` would choose, and why each other one lost or declined. Nothing is solved."""
    require_problem(problem)
    return Explanation(problem, choose_place(Place.of(problem.like), backend).backend(), _ranked(problem))


def require_problem(problem: object) -> None:
    if not isinstance(problem, Problem):
        raise InputError(
            f"Expected a problem, such as Balanced(source, target), not a {type(problem).__name__}."
        )


def _ranked(problem: Problem, warm: bool = False) -> tuple[Candidate, ...]:
    accepted, declined = [], []
    for solver in solvers_for(type(problem)):
        reason = solver.declines(problem)
        if reason is None and not solver.automatic:
            reason = f'it runs only when named, as solver="{solver.name}"'
        if reason is None and warm and not solver.warm_starts:
            reason = _NO_WARM_START
        if reason is None:
            accepted.append(Candidate(solver, float(solver.estimate(problem)), None))
        else:
            declined.append(Candidate(solver, None, reason))
    return (*sorted(accepted, key=lambda candidate: candidate.estimate or 0.0), *declined)


def choose(problem: Problem, requested: Any, *, warm: bool) -> Solver[Any]:
    """The requested solver if it accepts, else the cheapest that does. `warm` says that there is an `init`."""
    if requested is None:
        accepting = [
            solver
            for solver in solvers_for(type(problem))
            if solver.automatic and (solver.warm_starts or not warm) and solver.declines(problem) is None
        ]
        if accepting:
            return min(accepting, key=lambda own: own.estimate(problem)) if accepting[1:] else accepting[0]
        candidates = _ranked(problem, warm)
        if any(candidate.reason == _NO_WARM_START for candidate in candidates):
            raise InputError(f"No solver of {problem!r} can start from an earlier solution. Leave out init.")
        reasons = "".join(f"\n  {candidate.solver.name}: {candidate.reason}" for candidate in candidates)
        raise NoSolverError(f"No solver accepts {problem!r}.{reasons or ' Add one with @otframe.register.'}")
    solver = as_solver(requested)
    if not handles(solver, type(problem)):
        kinds = " and ".join(kind.__name__ for kind in problem_types(solver))
        raise NoSolverError(f"{solver.name} solves {kinds}, not {type(problem).__name__}. Leave out solver.")
    if (reason := solver.declines(problem)) is not None:
        raise NoSolverError(
            f"{solver.name} declines {problem!r}: {reason}. Leave out solver, or see explain()."
        )
    if warm and not solver.warm_starts:
        raise InputError(f"{solver.name} cannot start from an earlier solution. Leave out init.")
    return solver


def as_solver(requested: Any) -> Solver[Any]:
    if isinstance(requested, Solver):
        return requested
    solvers = registered()
    if not isinstance(requested, str) or requested not in solvers:
        raise InputError(
            f"solver must be a Solver instance or one of {', '.join(sorted(solvers))}; got {requested!r}."
        )
    return solvers[requested]
