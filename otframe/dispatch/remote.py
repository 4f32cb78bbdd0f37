"""Spread tasks over an executor. Only `submit`, and the futures' `result` and `cancel`, are called."""

from __future__ import annotations

import os
from collections import deque
from collections.abc import Iterator, Sequence
from typing import Any

from otframe.backends import Place, move
from otframe.backends.backend import kernels_enabled
from otframe.backends.gradients import detach
from otframe.backends.node import Moves, holds_user_code
from otframe.dispatch.stacks import Outcome, Task, solve_chunk
from otframe.problems.base import Problem, Solution

_CHUNK_SECONDS = 0.25  # long enough to hide a round trip, short enough to balance the load


def solve_remotely(tasks: Sequence[Task], bounds: dict[str, Any], executor: Any) -> Iterator[Outcome]:
    problems = {task.position: task.problem for task in tasks}
    pending: deque[tuple[list[Task], Any]] = deque()

    def submit(chunk: list[Task]) -> Iterator[Outcome]:
        try:
            pending.append((chunk, executor.submit(solve_chunk, chunk, bounds, kernels_enabled())))
        except Exception as error:
            yield from recover(chunk, error)

    def recover(chunk: list[Task], error: Exception) -> Iterator[Outcome]:
        """One problem that cannot travel must not take its chunk with it."""
        if len(chunk) == 1:
            yield Outcome(chunk[0].position, error=error)
            return
        for task in chunk:
            yield from submit([task])

    try:
        for chunk in _chunks(tasks):
            yield from submit([_packed(task) for task in chunk])
        while pending:
            chunk, future = pending.popleft()
            try:
                outcomes = future.result()
            except Exception as error:
                yield from recover(chunk, error)
                continue
            for outcome in outcomes:
                solution = outcome.solution and _unpacked(outcome.solution, problems[outcome.position])
                yield outcome._replace(solution=solution)
    finally:
        for _, future in pending:
            future.cancel()


def _chunks(tasks: Sequence[Task]) -> Iterator[list[Task]]:
    estimates = [task.solver.estimate(task.problem) for task in tasks]
    length = min(_CHUNK_SECONDS, sum(estimates) / (2 * (os.cpu_count() or 1)))
    chunk, seconds = [], 0.0
    for task, estimate in zip(tasks, estimates, strict=True):
        chunk.append(task)
        seconds += estimate
        if seconds >= length:
            yield chunk
            chunk, seconds = [], 0.0
    if chunk:
        yield chunk


def _packed(task: Task) -> Task:
    """Without gradients, and as NumPy views where possible: torch sends each tensor through a file handle."""
    problem, init = detach((task.problem, task.init))
    home = Place.of(problem.like)
    if holds_user_code(problem) or not home.adapter.shares_host_memory(problem.like):
        return task._replace(problem=problem, init=init)
    problem, init = move((problem, init), home.on_host())
    return task._replace(problem=problem, init=init, backend=task.backend or home.backend())


def _unpacked(solution: Solution, problem: Problem) -> Solution:
    """The solution where `problem` is, and referring to it in place of the worker's copy."""
    copy = solution.problem
    pairs = [
        (copy, problem),
        *((part, vars(problem).get(name, part)) for name, part in copy._fields().items()),
    ]
    moves: Moves = {id(old): (old, new) for old, new in pairs if old is not new}
    return move(solution, Place.of(problem.like), moves)
