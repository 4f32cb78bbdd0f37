"""Assignments on the line, for costs that are concave in the distance."""

from __future__ import annotations

from typing import Any

import numpy as np

from otframe.backends import HostArray, from_host, to_host
from otframe.geometry.base import ALL
from otframe.geometry.line import line_power, require_no_overflow
from otframe.problems.balanced import Balanced
from otframe.problems.base import Result
from otframe.solvers.assignment.matching import permutation_plan, unless_assignment
from otframe.solvers.base import Solver
from otframe.solvers.closed_form.line import unless_exact
from otframe.solvers.loop import Run
from otframe.solvers.registry import register

_MOST_STORED = 4096


@register
class LocalIndicators(Solver[Balanced]):
    """Splits the sorted points into alternating chains, and matches each one by local indicators."""

    name = "local_indicators"
    problem_type = Balanced
    host_work = "the matching"
    takes_numpy_views = True

    def declines(self, problem: Balanced) -> str | None:
        reason = unless_exact(problem, "concave", "points in 1-D and a cost that is concave on the line")
        if reason is None and line_power(problem.geometry) is None and len(problem.source) > _MOST_STORED:
            return f"it stores any cost other than Power, for at most {_MOST_STORED} atoms a side"
        return reason or unless_assignment(problem)

    def estimate(self, problem: Balanced) -> float:
        n = len(problem.source)
        return 1e-4 + 5e-7 * n + (0 if line_power(problem.geometry) else 4e-9 * n * n)

    def solve(self, problem: Balanced, run: Run) -> Result:
        from otframe.kernels import concave

        geometry: Any = problem.geometry
        p, like = line_power(geometry), problem.like
        require_no_overflow(geometry)
        matrix = to_host(geometry.prepared().block(ALL, ALL)) if p is None else None
        if matrix is not None and not np.isfinite(matrix).all():
            general = run.solve(problem, "network_simplex")
            return Result(general.plan, general.potentials)
        line = concave.merged(to_host(geometry.x)[:, 0], to_host(geometry.y)[:, 0], p or 0.0, matrix)
        labels, n = line[1], len(problem.source)
        mates = np.empty(2 * n, np.int64)
        concave.match_chains(line, *_chains(labels >= 0), mates)
        _uncross(mates)
        potential, ranks = concave.nested_potentials(line, mates), np.empty(2 * n, np.int64)
        ranks[labels] = np.arange(2 * n)  # a negative label counts from the end
        sources, targets = ranks[:n], ranks[n:][::-1]
        columns, f, g = ~labels[mates[sources]], potential[sources], potential[targets]
        return Result(
            permutation_plan(problem, from_host(columns, like)), (from_host(f, like), from_host(g, like))
        )


def _chains(is_source: HostArray) -> tuple[HostArray, HostArray]:
    """The atoms chain by chain, and where each chain ends.

    An arc spans as many sources as targets, so its ends are at one height of the running difference.
    """
    heights = np.cumsum(np.where(is_source, 1, -1)) - is_source
    heights -= heights.min()
    return np.argsort(heights, kind="stable"), np.cumsum(np.bincount(heights))


def _uncross(mates: HostArray) -> None:
    """Where costs tie, arcs of different chains may cross. Reading their ends as brackets nests them."""
    opens = mates > np.arange(len(mates))
    pairs = np.argsort(np.cumsum(np.where(opens, 1, -1)) - opens, kind="stable")
    mates[pairs[::2]], mates[pairs[1::2]] = pairs[1::2], pairs[::2]
