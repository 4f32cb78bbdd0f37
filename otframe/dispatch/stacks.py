"""Solve a list of problems in this process, stacked where their solver can."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from typing import Any, NamedTuple

from otframe.backends import Backend, Place, move, use_kernels
from otframe.backends.gradients import constant_work
from otframe.backends.node import Moves, reversed_moves
from otframe.dispatch.solve import concluded, failure, new_run, solve_constant, working_place
from otframe.problems.base import Problem, Solution
from otframe.problems.report import History, Status
from otframe.solvers.base import Solver
from otframe.solvers.stacking import Stacking

_LEAST_STACK = 3


class Task(NamedTuple):
    """One problem, with everything settled that depends on the caller's context."""

    position: int
    problem: Problem
    solver: Solver[Any]
    backend: Backend | None
    init: Solution | None


class Outcome(NamedTuple):
    """A solution without gradients and, if it did not converge, why; or else what was raised."""

    position: int
    solution: Solution | None = None
    message: str = ""
    error: Exception | None = None


def solve_chunk(tasks: Sequence[Task], bounds: dict[str, Any], kernels: bool) -> list[Outcome]:
    """What an executor's worker runs."""
    with use_kernels(kernels):
        return list(solve_tasks(tasks, bounds))


def solve_tasks(tasks: Sequence[Task], bounds: dict[str, Any]) -> Iterator[Outcome]:
    """The outcomes, in any order."""
    for place, group in _groups(tasks):
        stacked: Sequence[Outcome | None] = [None] * len(group)
        if place is not None and len(group) >= _LEAST_STACK:
            try:
                stacked = _solve_stack(group, place, bounds)
            except Exception:  # solving each alone finds the problem at fault, and raises it again
                stacked = [None] * len(group)
        yield from filter(None, stacked)
        yield from (_solve_alone(task, bounds) for task, done in zip(group, stacked, strict=True) if not done)


def _place(task: Task) -> Place:
    home = Place.of(task.problem.like)
    return home if task.backend is None else home.toward(task.backend)


def _groups(tasks: Sequence[Task]) -> Iterator[tuple[Place | None, list[Task]]]:
    """Stacks with the place to solve each in, and single tasks with `None`."""
    groups: dict[Hashable, list[Task]] = defaultdict(list)
    for task in tasks:
        solver, key = task.solver, None
        if isinstance(solver, Stacking) and task.init is None:
            place = _place(task)
            with constant_work(place):
                key = solver.stack_key(task.problem)
        if key is None:
            yield None, [task]
        else:
            groups[id(solver), place.adapter.name, str(place.device), place.dtype, key].append(task)
    for group in groups.values():
        stacker: Any = group[0].solver
        count = -(-len(group) // max(1, stacker.stack_size(group[0].problem)))
        for part in range(count):
            yield _place(group[0]), group[part * len(group) // count : (part + 1) * len(group) // count]


def _solve_alone(task: Task, bounds: dict[str, Any]) -> Outcome:
    try:
        solution, run = solve_constant(task.problem, task.solver, task.backend, init=task.init, **bounds)
    except Exception as error:
        return Outcome(task.position, error=error)
    return Outcome(task.position, solution, "" if solution.converged else failure(solution, run))


def _solve_stack(tasks: list[Task], place: Place, bounds: dict[str, Any]) -> list[Outcome | None]:
    """`None` for the problems that the stack left unfinished."""
    solver: Any = tasks[0].solver
    given, homes = [task.problem for task in tasks], [Place.of(task.problem.like) for task in tasks]
    outcomes: list[Outcome | None] = []
    with constant_work(place):
        site = working_place(given, solver, place)
        moves: list[Moves] = [{} for _ in tasks]
        problems = [
            p if home == site else move(p, site, log)
            for p, home, log in zip(given, homes, moves, strict=True)
        ]
        run = new_run(solver, problems[0].like, **bounds)
        results = solver.solve_stack(problems, run)
        ended, seconds = run.status, run.history.seconds[-1:]
        final = ended is Status.INTERRUPTED or (ended is Status.MAX_ITER and bounds["max_iter"] is not None)
        for task, problem, result, home, log in zip(tasks, problems, results, homes, moves, strict=True):
            solution = problem.evaluate(result)
            run.status = Status.CONVERGED if solution.residual <= run.tol else ended
            count = result.extras.get("iterations", run.iterations)
            concluded(solution, run, History((solution.residual,), (count,), seconds), count)
            if not (solution.converged or (final and solution.status is ended)):
                outcomes.append(None)
                continue
            message = "" if solution.converged else failure(solution, run)
            solution = solution if home == site else move(solution, home, reversed_moves(log))
            outcomes.append(Outcome(task.position, solution, message))
    return outcomes
