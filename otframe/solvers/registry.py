"""The solvers that the dispatcher chooses from."""

from __future__ import annotations

import warnings
from functools import cache
from threading import RLock
from typing import Any, TypeVar

from otframe.errors import InputError
from otframe.solvers.base import Solver

SolverClass = TypeVar("SolverClass", bound=type[Solver[Any]])
ENTRY_POINT = "otframe.solvers"

_solvers: dict[str, Solver[Any]] = {}
_loading = RLock()
_loaded = False


def register(solver: SolverClass) -> SolverClass:
    """Class decorator: offer a `Solver` to the dispatcher, with its default options."""
    if not (isinstance(solver, type) and issubclass(solver, Solver)):
        raise InputError(f"register takes a subclass of otframe.Solver, not {solver!r}.")
    for required in ("name", "problem_type"):
        if not hasattr(solver, required):
            raise InputError(f"{solver.__name__} needs a class attribute `{required}`.")
    holder = _solvers.get(solver.name)
    # The same qualified name is a notebook cell run again.
    if holder is not None and _full_name(type(holder)) != _full_name(solver):
        raise InputError(f"The name {solver.name!r} is taken by {_full_name(type(holder))}. Pick another.")
    _solvers[solver.name] = solver()
    solvers_for.cache_clear()
    return solver


def _full_name(kind: type) -> str:
    return f"{kind.__module__}.{kind.__qualname__}"


def registered() -> dict[str, Solver[Any]]:
    """Every solver by name, those of installed plugins included."""
    global _loaded
    if not _loaded:
        with _loading:
            if not _loaded:
                _load_plugins()
                _loaded = True
    return dict(_solvers)


def _load_plugins() -> None:
    from importlib.metadata import entry_points

    for entry in entry_points(group=ENTRY_POINT):
        try:
            # A module registers its solvers as it is imported.
            if isinstance(loaded := entry.load(), type):
                register(loaded)
        except Exception as error:
            warnings.warn(f"The otframe plugin {entry.value} failed to load: {error!r}", stacklevel=2)


def problem_types(solver: Solver[Any]) -> tuple[type, ...]:
    return solver.problem_type if isinstance(solver.problem_type, tuple) else (solver.problem_type,)


def handles(solver: Solver[Any], kind: type) -> bool:
    return any(own in kind.__mro__ for own in problem_types(solver))


@cache
def solvers_for(kind: type) -> tuple[Solver[Any], ...]:
    return tuple(solver for solver in registered().values() if handles(solver, kind))
