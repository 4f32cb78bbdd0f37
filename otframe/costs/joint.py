"""Costs of several points at once, for `MultiMarginal`. Each is a sum over pairs."""

from __future__ import annotations

import math
import numbers
from abc import ABC, abstractmethod
from collections.abc import Mapping
from itertools import combinations
from typing import Any

from otframe.backends import Array, Immutable, Place, adapter_of, namespace
from otframe.backends.arrays import divide, total
from otframe.backends.inputs import as_floats, require_weights
from otframe.costs.base import BuiltinCost
from otframe.costs.norms import Euclidean, SqEuclidean
from otframe.errors import InputError

#: For each pair of positions (i, j), a factor and a cost.
Terms = dict[tuple[int, int], tuple[Any, Any]]


class JointCost(Immutable, ABC):
    """A weighted sum of costs between pairs of S points."""

    @abstractmethod
    def _terms(self, count: int, like: Array) -> Terms:
        """The terms for `count` points, with any factors in the place of `like`."""

    def __call__(self, *points: Array) -> Array:
        """The costs, of shape `(...)`, of S broadcastable arrays of shape `(..., d)`."""
        terms = self._terms(len(points), points[0])
        if not all(callable(cost) for _, cost in terms.values()):
            raise InputError(f"{self!r} holds a matrix, so it cannot be evaluated on points.")
        return sum(factor * cost(points[i], points[j]) for (i, j), (factor, cost) in terms.items())


class PairwiseSum(JointCost):
    """Σ cᵢⱼ(xᵢ, xⱼ) over the given pairs. If they form no cycle, no tensor is ever built.

    Args:
        terms: Maps positions (i, j) in the list of measures to a `Cost`, a function, a matrix or a geometry.
    """

    def __init__(self, terms: Mapping[tuple[int, int], Any]) -> None:
        if not isinstance(terms, Mapping) or not terms:
            raise InputError(f"PairwiseSum takes a dict such as {{(0, 1): SqEuclidean()}}, not {terms!r}.")
        for pair in terms:
            is_pair = isinstance(pair, tuple) and len(pair) == 2 and pair[0] != pair[1]
            if not (is_pair and all(isinstance(end, numbers.Integral) and end >= 0 for end in pair)):
                raise InputError(
                    f"A key of PairwiseSum is two different positions, like (0, 1); got {pair!r}."
                )
        self.terms = {(int(i), int(j)): cost for (i, j), cost in terms.items()}

    def _terms(self, count: int, like: Array) -> Terms:
        for pair in self.terms:
            if max(pair) >= count:
                raise InputError(f"PairwiseSum has the pair {pair}, but the measures are 0 to {count - 1}.")
        return {pair: (1.0, cost) for pair, cost in self.terms.items()}

    def __repr__(self) -> str:
        return f"PairwiseSum({len(self.terms)} pairs)"


class Barycentric(JointCost):
    """Σ λₛ ‖xₛ − x̄‖², where x̄ = Σ λₛ xₛ. The `weights` λ sum to 1, and are equal by default."""

    def __init__(self, weights: Any = None) -> None:
        self.weights = None if weights is None else as_shares(weights)

    def _terms(self, count: int, like: Array) -> Terms:
        shares = shares_for(self.weights, count, like)
        return {(i, j): (shares[i] * shares[j], SqEuclidean()) for i, j in combinations(range(count), 2)}

    def __repr__(self) -> str:
        return "Barycentric()" if self.weights is None else f"Barycentric({self.weights.shape[0]} weights)"


class Coulomb(JointCost):
    """Σ 1 / ‖xᵢ − xⱼ‖ over all pairs i < j. Two points in one place are forbidden."""

    def _terms(self, count: int, like: Array) -> Terms:
        return {pair: (1.0, _Repulsion()) for pair in combinations(range(count), 2)}

    def __repr__(self) -> str:
        return "Coulomb()"


class _Repulsion(BuiltinCost):
    def __call__(self, x: Array, y: Array) -> Array:
        distance = Euclidean()(x, y)
        return divide(namespace(distance).ones_like(distance), distance, math.inf)

    def __repr__(self) -> str:
        return "Coulomb()"


def as_shares(weights: Any) -> Array:
    """Non-negative numbers that sum to 1."""
    shares = as_floats(weights, "weights")
    if shares.ndim != 1 or not shares.shape[0]:
        raise InputError(f"weights must hold one number for each measure, not shape {tuple(shares.shape)}.")
    require_weights(shares, "weights")
    if abs(total(shares) - 1) > 1e-5:
        raise InputError(f"weights must sum to 1, not {total(shares):.9g}. Divide them by their sum.")
    return adapter_of(shares).snapshot(shares)


def shares_for(shares: Array | None, count: int, like: Array) -> Array:
    """Checked `shares`, or equal ones, in the place of `like` and with the rounding in their sum removed."""
    xp = namespace(like)
    shares = xp.ones(count, dtype=like.dtype, device=like.device) if shares is None else shares
    if shares.shape[0] != count:
        raise InputError(f"There are {shares.shape[0]} weights for {count} measures. Give one for each.")
    shares = Place.of(like).receive(shares)
    return shares / total(shares)
