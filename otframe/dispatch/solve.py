"""problem → solver → plan and potentials → the problem evaluates them → solution."""

from __future__ import annotations

import math
import warnings
from typing import Any, Literal

import numpy as np

from otframe.backends import Array, Backend, Place, adapter_of, move
from otframe.backends.arrays import largest, precision, total
from otframe.backends.backend import choose_place, kernels_enabled
from otframe.backends.gradients import constant_work, tracked_arrays
from otframe.backends.inputs import as_count, as_number
from otframe.backends.node import Moves, holds_user_code, reversed_moves
from otframe.backends.registry import NUMPY
from otframe.dispatch.choice import choose, require_problem
from otframe.dispatch.progress import Callback, reporter
from otframe.errors import ConvergenceError, ConvergenceWarning, InputError, Interrupted
from otframe.plans import GibbsPlan
from otframe.problems.base import Problem, Result, Solution
from otframe.problems.report import History, Status
from otframe.solvers.base import Solver
from otframe.solvers.loop import HIGHEST_FLOOR, Run

OnFailure = Literal["raise", "warn", "ignore"]


def solve(
    problem: Problem,
    solver: str | Solver[Any] | None = None,
    *,
    backend: Backend | str | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    init: Solution | None = None,
    progress: bool | Callback = False,
    on_failure: OnFailure = "raise",
) -> Solution:
    """Solve a problem.

    Args:
        problem: What to solve.
        solver: A registered name or a `Solver`; by default the cheapest one that accepts.
        backend: Where the work is done. The results come back to where the inputs are.
        tol: The bound on the L1 optimality residual, relative to the mass. By default 1e-6 in float64 and
            1e-4 in float32, or the floor that rounding sets at a very small ε.
        max_iter: The cap on iterations. Exact solvers have none by default.
        init: An earlier solution of a problem of the same size, to start from.
        progress: `True` for a progress bar, or a function that takes a `Progress`.
        on_failure: Whether not converging raises `ConvergenceError`, warns, or is left to `solution.converged`.
    """
    require_problem(problem)
    check_options(tol, max_iter, on_failure)
    if init is not None and not isinstance(init, Solution):
        raise InputError(f"init must be an earlier Solution, not a {type(init).__name__}.")
    chosen = choose(problem, solver, warm=init is not None)
    with reporter(progress, chosen.name) as report:
        solution, run = solve_constant(
            problem, chosen, backend, tol=tol, max_iter=max_iter, init=init, report=report
        )
    solution = attach_gradients(problem, solution)
    if not solution.converged:
        report_failure(solution, failure(solution, run), on_failure)
    return solution


def solve_constant(
    problem: Problem, solver: Solver[Any], backend: Backend | str | None, **options: Any
) -> tuple[Solution, Run]:
    """Solve on `backend` without gradients, and bring the solution back."""
    home = Place.of(problem.like)
    return _solve_at(choose_place(home, backend), home, problem, solver, **options)


def attach_gradients(problem: Problem, solution: Solution) -> Solution:
    like = problem.like
    adapter = adapter_of(like)
    if not (adapter.differentiates and tracked_arrays(problem)):
        return solution
    with adapter.activate(like.device):
        return problem.differentiate(solution)


def working_place(place: Place, home: Place, problem: Problem, solver: Solver[Any]) -> Place:
    """`place`, or NumPy if the solver may be handed views of the arrays there."""
    if place.adapter is NUMPY or not solver.takes_numpy_views or not kernels_enabled():
        return place
    sample = problem.like if place == home else place.receive(np.zeros(1))
    viewable = place.adapter.shares_host_memory(sample) and not holds_user_code(problem)
    return place.on_host() if viewable else place


def new_run(solver: Solver[Any], like: Array, **options: Any) -> Run:
    return Run(solver.name, like, solve_inner, **options)


def check_options(tol: float | None, max_iter: int | None, on_failure: str) -> None:
    if tol is not None:
        as_number(tol, "tol", strict=True)
    if max_iter is not None:
        as_count(max_iter, "max_iter")
    if on_failure not in ("raise", "warn", "ignore"):
        raise InputError(f'on_failure must be "raise", "warn" or "ignore", not {on_failure!r}.')


def solve_inner(
    problem: Problem, solver: Any = None, *, init: Solution | None = None, **bounds: Any
) -> Solution:
    """What `Run.solve` calls."""
    home, chosen = Place.of(problem.like), choose(problem, solver, warm=init is not None)
    return _solve_at(home, home, problem, chosen, init=init, **bounds)[0]


def _solve_at(
    place: Place, home: Place, problem: Problem, solver: Solver[Any], **options: Any
) -> tuple[Solution, Run]:
    place = working_place(place, home, problem, solver)
    with constant_work(place):
        if place == home:
            return _run(problem, solver, **options)
        moves: Moves = {}
        solution, run = _run(move(problem, place, moves), solver, **options)
        return brought_home(solution, home, reversed_moves(moves)), run


def brought_home(solution: Solution, home: Place, moves: Moves) -> Solution:
    """Another library may round a cost the other way, which ruins a plan whose ε is below that rounding."""
    moved, plan = move(solution, home, moves), solution.plan
    is_coarse = (
        isinstance(plan, GibbsPlan) and precision(plan.f) * largest(plan.f) > HIGHEST_FLOOR * plan.epsilon
    )
    if solution.converged and is_coarse:
        found, afresh = plan.marginals[0], Place.of(plan.f).receive(moved.plan._replace().marginals[0])
        if not (change := total(abs(afresh - found))) <= HIGHEST_FLOOR * total(found):
            return moved._replace(status=Status.INACCURATE, residual=change / (total(found) or 1.0))
    return moved


def _run(
    problem: Problem, solver: Solver[Any], *, init: Solution | None, **options: Any
) -> tuple[Solution, Run]:
    """Run a solver where the problem's arrays are, and have the problem evaluate what it finds."""
    like = problem.like
    run = new_run(solver, like, init=init and move(init, Place.of(like)), **options)
    result = solver.solve(problem, run)
    if not isinstance(result, Result):
        raise InputError(
            f"{type(solver).__name__}.solve must return an otframe.Result, not {type(result).__name__}."
        )
    return concluded(problem.evaluate(result), run, run.history, run.iterations), run


def concluded(solution: Solution, run: Run, history: History, iterations: int) -> Solution:
    """The solution with its report. It has converged only if what it holds says so too."""
    status, residual = run.status, solution.residual
    if residual is None:
        residual = history[-1] if history else 0.0
    elif status is Status.CONVERGED and residual > max(run.tol, 64 * precision(solution.value)):
        status = Status.INACCURATE
    if status is not Status.INTERRUPTED and not math.isfinite(float(solution.value) + residual):
        status = Status.NON_FINITE
    vars(solution).update(
        status=status, residual=residual, iterations=iterations, history=history, solver=run.solver
    )
    return solution


def failure(solution: Solution, run: Run) -> str:
    """Why it did not converge, and what to try; empty if it did."""
    if solution.converged:
        return ""
    return (
        f"{run._failed_loop} did not converge ({solution.status}): the residual is {solution.residual:.2g} after "
        f"{solution.iterations} iterations, and tol is {run.tol:.2g}. {solution.status.advice}"
    )


def report_failure(solution: Solution, message: str, on_failure: OnFailure) -> None:
    if solution.status is Status.INTERRUPTED:
        raise Interrupted(f"{message} The solution so far is this exception's .solution.", solution)
    if on_failure == "raise":
        raise ConvergenceError(f"{message} The solution so far is this error's .solution.", solution)
    if on_failure == "warn":
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
