"""The values of one problem between all pairs of measures."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Iterable
from itertools import combinations_with_replacement, islice, product
from typing import Any

import numpy as np

from otframe.backends import Array, from_host, namespace
from otframe.backends.arrays import full, take
from otframe.backends.inputs import common_place
from otframe.dispatch.cluster import as_executor
from otframe.dispatch.many import solve_many
from otframe.distances.common import as_samples, many_options
from otframe.errors import InputError, require_fits
from otframe.problems.balanced import Balanced
from otframe.problems.base import Problem

_ROUND = 2048  # problems at a time; only their values are kept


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
        measures: The rows. A bare 1-D array is samples on the line, unless `cost` is a matrix or a geometry. A
            `problem` that is a function gets it as it is.
        others: The columns; by default `measures` again.
        problem: A type of problem, or any function that declares one from two measures.
        symmetric: Without `others`, solve each pair once and mirror it. By default this is done only for
            `Balanced` with its default cost, where it is known to be right.
        **options: Those that `solve_many` takes, such as `executor` and `tol`, go to it. The rest, such as
            `epsilon` and `cost`, go to `problem`.
    """
    if "init" in options:
        raise InputError("pairwise solves many problems, so one init cannot serve. Leave it out.")
    solving = {name: options.pop(name) for name in many_options() if name in options}
    samples = _reads_samples(problem, options)
    rows = _listed(measures, "measures", samples)
    columns = rows if others is None else _listed(others, "others", samples)
    solving["executor"] = as_executor(solving.get("executor"))  # once, so that no round sends a measure again
    if symmetric and others is not None:
        raise InputError("symmetric applies only to the measures against themselves. Leave out others.")
    if symmetric is None:
        symmetric = others is None and problem is Balanced and set(options) <= {"epsilon"}
    n, m = len(rows), len(columns)
    require_fits(f"The {n}×{m} values", 32 * n * m, "Ask for a few rows at a time, with others=.")
    pairs = combinations_with_replacement(range(n), 2) if symmetric else product(range(n), range(m))
    found, failure = [], None
    while batch := list(islice(pairs, _ROUND)):
        problems = [problem(rows[i], columns[j], **options) for i, j in batch]
        values, error = _values(problems, batch, solving)
        found.append(values)
        failure = failure or error
    matrix = _arranged(_joined(found), n, m, symmetric)
    if failure is not None:
        vars(failure)["values"] = matrix
        raise failure
    return matrix


def _values(
    problems: list[Problem], pairs: list[Any], solving: dict[str, Any]
) -> tuple[Array, Exception | None]:
    """NaN where there is no solution; and the first failure."""
    failure = None
    try:
        solutions = solve_many(problems, **solving)
    except Exception as error:
        if "solutions" not in vars(error):
            raise
        failure, solutions = error, vars(error).pop("solutions")
        missing = [pair for pair, solution in zip(pairs, solutions, strict=True) if solution is None]
        first = missing[0] if missing else pairs[[solution.converged for solution in solutions].index(False)]
        error.__notes__ = [f"It came from the pair {first}. Its .values holds the whole matrix."]
    values = [
        full(1, math.nan, problem.like) if solution is None else solution.value[None]
        for problem, solution in zip(problems, solutions, strict=True)
    ]
    return _joined(values), failure


def _reads_samples(problem: Any, options: dict[str, Any]) -> bool:
    """Whether a bare 1-D array is known not to be a histogram."""
    cost = options.get("cost")
    return isinstance(problem, type) and options.get("geometry") is None and (cost is None or callable(cost))


def _listed(measures: Any, name: str, samples: bool) -> list[Any]:
    if hasattr(measures, "ndim") and measures.ndim:
        measures = [measures[k, ...] for k in range(measures.shape[0])]
    if not isinstance(measures, Iterable) or not (listed := list(measures)):
        raise InputError(f"{name} must be a list of at least one measure.")
    return [
        as_samples(measure, f"{name}[{k}]") if samples and _is_flat(measure) else measure
        for k, measure in enumerate(listed)
    ]


def _is_flat(measure: Any) -> bool:
    if isinstance(measure, list | tuple):
        return all(isinstance(entry, numbers.Real) for entry in measure)
    return getattr(measure, "ndim", None) == 1


def _joined(vectors: list[Array]) -> Array:
    place = common_place(vectors)
    return place.adapter.namespace().concat([place.receive(vector) for vector in vectors])


def _arranged(values: Array, n: int, m: int, symmetric: bool) -> Array:
    if symmetric:
        positions, upper = np.empty((n, n), np.int64), np.triu_indices(n)
        positions[upper] = positions[upper[::-1]] = np.arange(values.shape[0])
        values = take(values, from_host(positions.ravel(), values))
    return namespace(values).reshape(values, (n, m))
