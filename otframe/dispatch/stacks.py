"""Solve a list of problems in this process, stacked where their solver can."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from typing import Any, NamedTuple

from otframe.backends import Backend, Place, move, use_kernels
from otframe.backends.gradients import constant_work
from otframe.backends.node import Moves, reversed_moves
from otframe.dispatch.solve import brought_home, concluded, failure, new_run, solve_constant, working_place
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
    for group in _groups(tasks):
        for stack in _stacks(group):
            try:
                finished = _solve_stack(stack, bounds) if len(stack.tasks) >= _LEAST_STACK else {}
            except Exception:  # solving each alone finds the problem at fault, and raises it again
                finished = {}
            yield from finished.values()
            yield from (_solve_alone(task, bounds) for task in stack.tasks if task.position not in finished)


class _Group(NamedTuple):
    """Tasks for one solver, whose arrays are at `home` and are worked on at `site`."""

    solver: Any
    home: Place
    site: Place
    tasks: list[Task]


def _groups(tasks: Sequence[Task]) -> Iterator[_Group]:
    groups: list[_Group] = []
    for task in tasks:
        home = Place.of(task.problem.like)
        place = home if task.backend is None else home.toward(task.backend)
        if task.init is not None or not isinstance(task.solver, Stacking):
            yield _Group(None, home, place, [task])
            continue
        setting = task.solver, home, working_place(place, home, task.problem, task.solver)
        # Searched, since a device need not be hashable.
        if (group := next((group for group in groups if group[:3] == setting), None)) is None:
            groups.append(group := _Group(*setting, []))
        group.tasks.append(task)
    yield from groups


def _stacks(group: _Group) -> Iterator[_Group]:
    """The group split by its solver's keys, and then evenly into stacks that are not too large."""
    if len(group.tasks) < _LEAST_STACK:
        yield group
        return
    alike: dict[Hashable, list[Task]] = defaultdict(list)
    with constant_work(group.home):
        for task in group.tasks:
            alike[group.solver.stack_key(task.problem)].append(task)
    for key, tasks in alike.items():
        most = 1 if key is None else group.solver.stack_size(move(tasks[0].problem, group.site))
        count = math.ceil(len(tasks) / max(1, most))
        for part in range(count):
            yield group._replace(tasks=tasks[part * len(tasks) // count : (part + 1) * len(tasks) // count])


def _solve_alone(task: Task, bounds: dict[str, Any]) -> Outcome:
    try:
        solution, run = solve_constant(task.problem, task.solver, task.backend, init=task.init, **bounds)
    except Exception as error:
        return Outcome(task.position, error=error)
    return Outcome(task.position, solution, failure(solution, run))


def _solve_stack(stack: _Group, bounds: dict[str, Any]) -> dict[int, Outcome]:
    """The outcomes by position, without the problems that the stack left unfinished."""
    solver, home, site, tasks = stack
    moves: Moves = {}
    finished = {}
    with constant_work(site):
        problems = [task.problem if home == site else move(task.problem, site, moves) for task in tasks]
        run = new_run(solver, problems[0].like, **bounds)
        results = solver.solve_stack(problems, run)
        ended, seconds, returns = run.status, run.history.seconds[-1:], reversed_moves(moves)
        final = ended is Status.INTERRUPTED or (ended is Status.MAX_ITER and bounds["max_iter"] is not None)
        for task, problem, result in zip(tasks, problems, results, strict=True):
            solution = problem.evaluate(result)
            run.status = Status.CONVERGED if solution.residual <= run.tol else ended
            count = result.extras.get("iterations", run.iterations)
            concluded(solution, run, History((solution.residual,), (count,), seconds), count)
            if solution.converged or (final and solution.status is ended):
                solution = solution if home == site else brought_home(solution, home, returns)
                finished[task.position] = Outcome(task.position, solution, failure(solution, run))
    return finished
