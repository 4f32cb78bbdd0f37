"""The barycentric coupling of measures on the line, which matches their quantiles."""

from __future__ import annotations

from collections.abc import Sequence

from otframe.backends import Array, Place, namespace
from otframe.backends.arrays import dot, take
from otframe.errors import require_fits
from otframe.plans.joint import SparseJoint, staircase


def match_quantiles(
    points: Sequence[Array], weights: Sequence[Array], shares: Array
) -> tuple[SparseJoint, list[Array]]:
    """The optimal coupling of `(nₛ,)` points for the cost Σ λₛ |xₛ − x̄|², and its potentials."""
    xp, place = namespace(shares), Place.of(shares)
    size = 32 * len(points) * sum(own.shape[0] for own in points)
    require_fits("The plans of this barycenter", size, "Pass support=, as points or a number of free atoms.")
    orders, wide = [xp.argsort(own) for own in points], place.widened().receive
    weights = list(map(take, weights, orders))
    plan = staircase(weights)
    potentials = _potentials(
        [wide(own) for own in map(take, points, orders)], list(map(wide, weights)), wide(shares)
    )
    return (
        plan._replace(_indices=tuple(map(take, orders, plan._indices))),
        [place.receive(take(f, xp.argsort(order))) for f, order in zip(potentials, orders, strict=True)],
    )


def _potentials(points: list[Array], weights: list[Array], shares: Array) -> list[Array]:
    """Walk the sorted atoms one measure at a time. Each step's change in cost goes to the measure that moved."""
    xp, firsts = namespace(shares), namespace(shares).stack([own[0] for own in points])
    pairs = [(own[: own.shape[0] - 1], own[1:] if own.shape[0] > 1 else own[:0]) for own in points]
    moves = xp.concat([shares[s] * (after - before) for s, (before, after) in enumerate(pairs)])
    order = xp.argsort(
        xp.concat([xp.cumulative_sum(own)[: own.shape[0] - 1] for own in weights]), stable=True
    )
    means = dot(shares, firsts) + take(xp.cumulative_sum(take(moves, order)), xp.argsort(order))
    changes = moves * (xp.concat([before + after for before, after in pairs]) - 2 * means + moves)
    first_cost, potentials, start = dot(shares, (firsts - dot(shares, firsts)) ** 2), [], 0
    for s, own in enumerate(points):
        steps = changes[start : start + own.shape[0] - 1] if own.shape[0] > 1 else own[:0]
        potentials.append(shares[s] * first_cost + xp.cumulative_sum(steps, include_initial=True))
        start += own.shape[0] - 1
    return potentials
