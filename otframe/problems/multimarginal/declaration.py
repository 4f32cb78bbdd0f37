"""Checking the measures and the cost of a multi-marginal problem."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

from otframe.backends import Array, Place, move, namespace
from otframe.backends.arrays import divide, dot, full, inner_product, log, precision
from otframe.backends.gradients import constant_work
from otframe.backends.inputs import as_floats
from otframe.backends.registry import find_adapter
from otframe.costs import Cost, PairwiseSum
from otframe.costs.base import as_cost
from otframe.costs.joint import JointCost
from otframe.errors import InputError
from otframe.geometry import Geometry
from otframe.geometry.joint import (
    JointGeometry,
    PairTerms,
    PointFunction,
    StoredTensor,
    outer_sum,
    require_joint_costs,
)
from otframe.geometry.moments import cost_deviation
from otframe.geometry.point_cloud import cloud
from otframe.measures.measure import Measure, points_of
from otframe.plans.tree import Edge, rooted
from otframe.problems.pairwise import declare_pair
from otframe.problems.several import as_measures, meeting_place


def declare_joint(given: list[Any], cost: Any) -> tuple[tuple[Measure, ...], JointGeometry]:
    if isinstance(cost, type):
        as_cost(cost)  # refuses a class, and says to call it
    if isinstance(cost, Cost | Geometry) and (len(given) > 2 or isinstance(cost, Geometry)):
        raise InputError(
            f"{cost!r} compares two points. Say which, as in PairwiseSum({{(0, 1): cost, ...}})."
        )
    if isinstance(cost, Cost):
        cost = PairwiseSum({(0, 1): cost})
    if isinstance(cost, JointCost):
        return _declare_terms(given, cost)
    measures = as_measures(given, histograms=not callable(cost))
    if callable(cost):
        measures = move(measures, meeting_place(measures))
        return measures, PointFunction(cost, tuple(points_of(own, "A cost function") for own in measures))
    tensor, shape = as_floats(cost, "cost", measures[0].weights), tuple(map(len, measures))
    if tuple(tensor.shape) != shape:
        raise InputError(
            f"cost has shape {tuple(tensor.shape)}, but the measures have {shape} atoms. It needs one axis for each."
        )
    require_joint_costs(tensor, "cost")
    return move((measures, StoredTensor(tensor)), meeting_place([*measures, tensor]))


def _declare_terms(given: list[Any], cost: JointCost) -> tuple[tuple[Measure, ...], JointGeometry]:
    costs = cost.terms.values() if isinstance(cost, PairwiseSum) else ()
    matrices = [own for own in costs if not callable(own)]
    measures = as_measures(given, histograms=bool(matrices))
    place = meeting_place([*measures, *matrices], [cost])
    measures, terms = move(measures, place), {}
    for (i, j), (factor, own) in cost._terms(len(measures), measures[0].weights).items():
        try:
            terms[i, j] = factor, move(declare_pair(measures[i], measures[j], own, None)[2], place)
        except InputError as error:
            raise InputError(f"From measures[{i}] to measures[{j}]: {error}") from None
    return measures, PairTerms(terms, tuple(map(len, measures)))


def tree_geometries(geometry: JointGeometry) -> dict[Edge, Geometry]:
    """The costs from parent to child on each edge, parents first; empty unless they are a plain sum over a tree."""
    if not isinstance(geometry, PairTerms) or any(
        find_adapter(factor) for factor, _ in geometry.terms.values()
    ):
        return {}
    given = {pair: own for pair, (_, own) in geometry.terms.items()}
    like = next(iter(given.values())).like

    def between(i: int, j: int) -> Geometry:
        if (i, j) in given:
            return given[i, j]
        if (j, i) in given:
            return given[j, i].T
        return cloud(*(full((geometry.shape[end], 1), 0.0, like) for end in (i, j)))  # costs nothing

    return {edge: between(*edge) for edge in rooted(given, len(geometry.shape)) or ()}


def joint_deviation(
    geometry: JointGeometry, edges: dict[Edge, Geometry], measures: Sequence[Measure]
) -> float:
    """The standard deviation of the allowed costs under the product of the measures."""
    like = measures[0].weights
    with constant_work(Place.of(like)):
        xp, shares = namespace(like), [measure.weights / measure.mass for measure in measures]
        if edges:
            return _tree_deviation(edges, shares)
        costs = geometry.tensor()
        chances = xp.where(xp.isinf(costs), 0.0, xp.exp(outer_sum([log(own) for own in shares])))
        chances = divide(chances, xp.sum(chances))
        mean = float(inner_product(chances, costs))
        deviation = math.sqrt(float(inner_product(chances, (costs - mean) ** 2)))
    return deviation if deviation > 16 * precision(costs) * abs(mean) else 0.0


def _tree_deviation(geometries: dict[Edge, Geometry], shares: list[Array]) -> float:
    """Two edges are correlated only through their mean costs given the node that they share."""
    variance, effects = 0.0, [namespace(own).zeros_like(own) for own in shares]
    for (i, j), geometry in geometries.items():
        variance += cost_deviation(geometry, shares[i], shares[j]) ** 2
        if geometry.forbids:
            continue
        for node, other, costs in ((i, j, geometry), (j, i, geometry.T)):
            means = costs.cost_product(shares[other][:, None])[:, 0]
            effect = means - dot(means, shares[node])
            variance += 2 * float(dot(effect * effects[node], shares[node]))
            effects[node] = effects[node] + effect
    return math.sqrt(max(variance, 0.0))
