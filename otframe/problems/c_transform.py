"""The best potential on one side, given the other's."""

from __future__ import annotations

import math
from typing import Any, Literal

from otframe.backends import Array, Place, move, namespace
from otframe.backends.arrays import arange, log, take
from otframe.backends.gradients import constant_work, detach, tracked_arrays
from otframe.backends.inputs import as_floats, as_number, common_place, first_position
from otframe.errors import InputError
from otframe.geometry import Geometry, PointCloud
from otframe.geometry.line import FEW_PAIRS, line_transform
from otframe.geometry.point_cloud import cloud
from otframe.measures.measure import as_points
from otframe.problems.pairwise import PairwiseProblem


def c_transform(
    problem: PairwiseProblem,
    potential: Any,
    *,
    onto: Literal["source", "target"] = "source",
    points: Any = None,
    epsilon: float | None = None,
) -> Array:
    """The c-transform under a problem's cost, differentiable in the potential, the points and the weights.

    Hard, for ε = 0: fᵢ = minⱼ Cᵢⱼ − gⱼ over all atoms. Soft: fᵢ = −ε log Σⱼ bⱼ exp((gⱼ − Cᵢⱼ) / ε).

    Args:
        problem: A problem between two measures of atoms, such as `Balanced`.
        potential: One value for each atom of the other side. −inf leaves an atom out.
        onto: The side on which the result lives.
        points: Where to evaluate it, in place of that side's atoms.
        epsilon: ε; by default the problem's.
    """
    if not isinstance(problem, PairwiseProblem):
        raise InputError(f"c_transform needs a problem between two measures of atoms, not {problem!r}.")
    if onto not in ("source", "target"):
        raise InputError(f'onto must be "source" or "target", not {onto!r}.')
    epsilon = problem.epsilon if epsilon is None else as_number(epsilon, "epsilon")
    weights = (problem.target if onto == "source" else problem.source).weights
    g = as_floats(potential, "potential", weights)
    if tuple(g.shape) != tuple(weights.shape):
        raise InputError(
            f"potential has shape {tuple(g.shape)}, but a transform onto the {onto} takes one value for each of "
            f"the other side's {weights.shape[0]} atoms."
        )
    if not bool(namespace(g).all(g < math.inf)):
        raise InputError(f"potential{first_position(~(g < math.inf))} is NaN or +inf.")
    geometry = problem.geometry if points is None else _at(problem.geometry, points, onto)
    geometry, g, weights = move((geometry, g, weights), common_place([geometry.like, g]))
    geometry = geometry if onto == "source" else geometry.T
    return geometry.softmin(g + epsilon * log(weights), epsilon) if epsilon else _hard(geometry, g)


def _at(geometry: Geometry, points: Any, side: str) -> Geometry:
    if not isinstance(geometry, PointCloud):
        raise InputError("A transform at new points needs a cost function between positions.")
    points, atoms = as_points(points, "points", geometry.x), geometry.x if side == "source" else geometry.y
    if points.shape[1] != atoms.shape[1]:
        raise InputError(f"points must have shape (k, {atoms.shape[1]}), not {tuple(points.shape)}.")
    x, y = (points, geometry.y) if side == "source" else (geometry.x, points)
    return cloud(x, y, geometry.cost)


def _hard(geometry: Geometry, g: Array) -> Array:
    tracked = tracked_arrays(geometry, g)
    with constant_work(Place.of(g)):
        if (
            not tracked
            and math.prod(geometry.shape) > FEW_PAIRS
            and (f := line_transform(geometry, g)) is not None
        ):
            return f
        values, columns = (found[:, 0] for found in detach(geometry).best(detach(g), 1))
    if not tracked:
        return values
    xp, reached = namespace(g), values < math.inf
    columns = xp.where(reached, columns, 0)
    return xp.where(
        reached, geometry.entries(arange(geometry.shape[0], g), columns) - take(g, columns), values
    )
