from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Iterable
from itertools import combinations_with_replacement, islice, product
from typing import Any

import numpy as np

from otframe.backends import Array, from_host, namespace
from otframe.backends.arrays import full, take
from otframe.backends.inputs import common_place
from otframe.dispatch.cluster import as_executor
from otframe.dispatch.many import solve_many
from otframe.errors import InputError, require_fits
from otframe.problems.balanced import Balanced
from otframe.problems.base import Problem

_ROUND = 2048  # problems at a time; only their values are kept
_SOLVE_OPTIONS = set(inspect.signature(solve_many).parameters) - {"problems", "init"}


def pairwise(
    measures: Iterable[Any],
    others: Iterable[Any] | None = None,
    *,
    problem: Callable[..., Problem] = Balanced,
    symmetric: bool | None = None,
    **options: Any,
) -> Array:
    """The matrix of the values of `problem(measures[i], others[j])`. No root is taken.

    A failure does not stop the other pairs: the first one is raised at the end, and its `.values` holds the
    matrix, with NaN where there is no solution.

    Args:
        measures: The rows.
        others: The columns; by default `measures` again.
        problem: A type of problem, or any function that declares one from two measures.
        symmetric: Without `others`, solve each pair once and mirror it. By default this is done only for
            `Balanced` with its default cost, where it is known to be right.
        **options: Those that `solve_many` takes, such as `executor` and `tol`, go to it. The rest, such as
            `epsilon` and `cost`, go to `problem`.
    """
    rows = _listed(measures, "measures")
    columns = rows if others is None else _listed(others, "others")
    solving = {name: options.pop(name) for name in _SOLVE_OPTIONS & set(options)}
    solving["executor"] = as_executor(solving.get("executor"))  # once, so that no round sends a measure again
    if symmetric and others is not None:
        raise InputError("symmetric applies only to the measures against themselves. Leave out others.")
    if symmetric is None:
        symmetric = others is None and problem is Balanced and set(options) <= {"epsilon"}
    n, m = len(rows), len(columns)
    require_fits(f"The {n}×{m} values", 32 * n * m, "Ask for a few rows at a time, with others=.")
    pairs = combinations_with_replacement(range(n), 2) if symmetric else product(range(n), range(m))
    found, errors = [], []
    while batch := list(islice(pairs, _ROUND)):
        problems = [problem(rows[i], columns[j], **options) for i, j in batch]
        try:
            solutions = solve_many(problems, **solving)
        except Exception as error:
            if "solutions" not in vars(error):
                raise
            solutions = vars(error).pop("solutions")
            first = next((k for k, s in enumerate(solutions) if s is None), None)
            first = next(k for k, s in enumerate(solutions) if not s.converged) if first is None else first
            error.__notes__ = [f"It came from the pair {batch[first]}. Its .values holds the whole matrix."]
            errors.append(error)
        values = [
            s.value if s else full((), math.nan, p.like) for s, p in zip(solutions, problems, strict=True)
        ]
        found.append(_joined([value[None] for value in values]))
    matrix = _arranged(_joined(found), n, m, symmetric)
    if errors:
        vars(errors[0])["values"] = matrix
        raise errors[0]
    return matrix


def _listed(measures: Any, name: str) -> list[Any]:
    if hasattr(measures, "ndim") and measures.ndim:
        measures = [measures[k, ...] for k in range(measures.shape[0])]
    if not isinstance(measures, Iterable) or not (listed := list(measures)):
        raise InputError(f"{name} must be a list of at least one measure.")
    return listed


def _joined(vectors: list[Array]) -> Array:
    place = common_place(vectors)
    return place.adapter.namespace().concat([place.receive(vector) for vector in vectors])


def _arranged(values: Array, n: int, m: int, symmetric: bool) -> Array:
    if symmetric:
        positions, upper = np.empty((n, n), np.int64), np.triu_indices(n)
        positions[upper] = positions[upper[::-1]] = np.arange(values.shape[0])
        values = take(values, from_host(positions.ravel(), values))
    return namespace(values).reshape(values, (n, m))
