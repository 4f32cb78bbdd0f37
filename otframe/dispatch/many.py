"""Solve a list of problems."""

from __future__ import annotations

import math
import time
import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from otframe.backends import Backend, Place
from otframe.backends.backend import choose_place
from otframe.dispatch.choice import as_solver, choose, require_problem
from otframe.dispatch.cluster import as_executor
from otframe.dispatch.progress import Callback, reporter
from otframe.dispatch.remote import solve_remotely
from otframe.dispatch.solve import OnFailure, attach_gradients, check_options
from otframe.dispatch.stacks import Outcome, Task, solve_tasks
from otframe.errors import ConvergenceError, ConvergenceWarning, InputError, Interrupted, OTFrameError
from otframe.problems.base import Problem, Solution
from otframe.problems.report import Status
from otframe.solvers.base import Solver
from otframe.solvers.loop import Progress


def solve_many(
    problems: Iterable[Problem],
    solver: str | Solver[Any] | None = None,
    *,
    executor: Any = None,
    backend: Backend | str | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    init: Sequence[Solution | None] | None = None,
    progress: bool | Callback = False,
    on_failure: OnFailure = "raise",
) -> list[Solution]:
    """Solve problems of any types and sizes, stacking those that one array computation can serve.

    The solutions come in order, each with its own status. A failure does not stop the other problems: the first
    one is raised at the end, and its `.solutions` holds the whole list, with `None` where there is no solution.

    Args:
        problems: What to solve.
        solver: As for `solve`, like the arguments that are not listed.
        executor: A `concurrent.futures` executor or a Dask `Client`, to spread the work over. It is left open.
        init: One earlier solution, or `None`, for each problem.
        progress: `True` for a bar, or a function of a `Progress`, whose `iteration` counts finished problems.
    """
    problems, starts = _checked(problems, init)
    check_options(tol, max_iter, on_failure)
    if executor is not None and not callable(getattr(executor, "submit", None)):
        raise InputError(
            f"executor must be a concurrent.futures executor or a Dask Client, not {executor!r}."
        )
    solver = None if solver is None else as_solver(solver)
    tasks, outcomes = [], [Outcome(position) for position in range(len(problems))]
    for position, (problem, start) in enumerate(zip(problems, starts, strict=True)):
        home = Place.of(problem.like)
        place = choose_place(home, backend)
        try:
            chosen = choose(problem, solver, warm=start is not None)
        except OTFrameError as error:
            outcomes[position] = Outcome(position, error=error)
        else:
            tasks.append(Task(position, problem, chosen, None if place == home else place.backend(), start))
    bounds = {"tol": tol, "max_iter": max_iter}
    found = (
        solve_tasks(tasks, bounds)
        if executor is None
        else solve_remotely(tasks, bounds, as_executor(executor))
    )
    interrupted = _collect(found, outcomes, progress, math.nan if tol is None else tol)
    solutions: list[Any] = [
        outcome.solution and attach_gradients(problem, outcome.solution)
        for problem, outcome in zip(problems, outcomes, strict=True)
    ]
    if interrupted:
        raise _holding(Interrupted("solve_many was interrupted."), solutions)
    _report_failures(outcomes, solutions, on_failure)
    return solutions


def _checked(problems: Any, init: Any) -> tuple[list[Problem], list[Solution | None]]:
    if not isinstance(problems, Iterable):
        raise InputError(
            f"problems must be a list of problems, not a {type(problems).__name__}. Use solve for one."
        )
    problems = list(problems)
    for problem in problems:
        require_problem(problem)
    starts = [None] * len(problems) if init is None else list(init) if isinstance(init, Iterable) else []
    if len(starts) != len(problems) or not all(
        start is None or isinstance(start, Solution) for start in starts
    ):
        raise InputError(f"init must hold one Solution or None for each of the {len(problems)} problems.")
    return problems, starts


def _collect(
    found: Iterator[Outcome], outcomes: list[Outcome], progress: bool | Callback, tol: float
) -> bool:
    """Put each outcome in its place. Returns whether Ctrl-C cut that short."""
    started, interrupted = time.perf_counter(), False
    try:
        with reporter(progress, "solve_many") as report:
            for count, outcome in enumerate(found, 1):
                outcomes[outcome.position], solution = outcome, outcome.solution
                if solution is not None and solution.status is Status.INTERRUPTED:
                    return True
                if report is not None:
                    name, residual = (solution.solver, solution.residual) if solution else ("", math.nan)
                    report(Progress(name, count, residual, tol, time.perf_counter() - started))
    except KeyboardInterrupt:
        interrupted = True
    return interrupted


def _report_failures(outcomes: list[Outcome], solutions: list[Any], on_failure: OnFailure) -> None:
    for position, _, _, error in outcomes:
        if error is not None:
            error.add_note(f"It came from problems[{position}].")
            raise _holding(error, solutions)
    failed = [outcome for outcome in outcomes if outcome.message]
    if not failed or on_failure == "ignore":
        return
    first = failed[0]
    message = (
        f"{len(failed)} of {len(outcomes)} problems failed. For problems[{first.position}], {first.message}"
    )
    if on_failure == "raise":
        raise _holding(ConvergenceError(message, solutions[first.position]), solutions)
    warnings.warn(message, ConvergenceWarning, stacklevel=3)


def _holding(error: BaseException, solutions: list[Any]) -> BaseException:
    vars(error)["solutions"] = solutions
    error.add_note("Its .solutions holds every solution that was reached.")
    return error
