"""The mean of several spaces."""

from __future__ import annotations

import numbers
from collections.abc import Iterable
from typing import Any

from otframe.backends import Array, Place, move, namespace, to_host
from otframe.backends.arrays import dot, full, precision, total
from otframe.backends.gradients import detach, tracked_arrays, with_gradient_of, without_gradient
from otframe.backends.inputs import as_count, as_number, common_place
from otframe.costs.joint import as_shares, shares_for
from otframe.errors import InputError, require_fits
from otframe.geometry.point_cloud import cloud
from otframe.geometry.space import Space, as_space, matrix_space
from otframe.measures.measure import as_points
from otframe.plans import Plan
from otframe.problems.base import Problem, Result, Solution
from otframe.problems.bounds import mass_tolerance
from otframe.problems.gromov.bounds import upper_bound
from otframe.problems.gromov.problem import GromovWasserstein, LocalSolution, fused_share
from otframe.problems.report import Certificate


class GromovBarycenterSolution(LocalSolution):
    """A solution with the barycenter itself.

    Attributes:
        space: The barycenter.
        features: Its atoms' features, if the spaces have some.
        plan: The couplings from it to each space, as a tuple.
    """

    space: Space
    features: Array | None


class GromovBarycenter(Problem):
    """min Σ λₛ GW(X, Xₛ) over the distance matrices of a space X with fixed weights, for the square loss.

    Args:
        spaces: The spaces Xₛ, of equal mass.
        weights: λ, which must sum to 1; equal by default.
        support: The number of equally weighted atoms of X, by default that of the largest space. Or a
            `Space`, which gives their weights and the distances to start from.
        features: For each space, an `(nₛ, d)` array. X then has features too, compared by squared distance.
        alpha: As in `GromovWasserstein`.
        epsilon: Likewise, but only a number.
    """

    spaces: tuple[Space, ...]
    features: tuple[Array, ...] | None
    support: Space | None

    def __init__(
        self,
        spaces: Iterable[Any],
        weights: Any = None,
        *,
        support: int | Space | None = None,
        features: Iterable[Any] | None = None,
        alpha: float = 0.5,
        epsilon: float = 0,
    ) -> None:
        if not isinstance(spaces, Iterable) or not (spaces := list(spaces)):
            raise InputError("spaces must be a list of at least one Space.")
        given = tuple(as_space(space, f"spaces[{index}]") for index, space in enumerate(spaces))
        start = support if isinstance(support, Space) else None
        if start is None and not isinstance(support, numbers.Integral | None):
            raise InputError(f"support must be a number of atoms or a Space, not a {type(support).__name__}.")
        if start is None and support is not None:
            size = as_count(support, "support")
        else:
            size = len(start) if start else max(map(len, given))
        largest = max(size, *map(len, given))
        require_fits(f"A barycenter with {largest} atoms a side", 80 * largest**2, "Subsample the spaces.")
        like = given[0].measure.weights
        features = None if features is None else _as_features(features, given)
        weights = shares_for(None if weights is None else as_shares(weights), len(given), like)
        arrays = [space.measure.weights for space in (*given, start) if space is not None]
        place = common_place([*arrays, weights, *(features or ())])
        self.spaces, self.weights, self.support, self.features = move(
            (given, weights, start, features), place
        )
        self.alpha, self.epsilon = fused_share(alpha, features), as_number(epsilon, "epsilon")
        masses = [total(array) for array in arrays]
        if max(masses) - min(masses) > mass_tolerance(precision(like)) * max(masses):
            raise InputError(
                f"The spaces need equal masses, but have {masses}. Call normalized() on their measures."
            )
        self._masses = (
            self.support.measure.weights if self.support else full(size, masses[0] / size, self.like)
        )

    @property
    def like(self) -> Array:
        return self.spaces[0].measure.weights

    @property
    def _shares(self) -> list[float]:
        shares = to_host(detach(self.weights)).astype(float)
        return [float(share) for share in shares / shares.sum()]

    @property
    def _symmetric(self) -> bool:
        return all(space._is_symmetric for space in self.spaces)

    def _comparisons(self, matrix: Array, features: Array | None) -> list[GromovWasserstein]:
        """The problems from a candidate to each space."""
        centre = matrix_space(self._masses, matrix)
        costs = [
            None if self.features is None else cloud(features, self.features[k])
            for k in range(len(self.spaces))
        ]
        return [
            GromovWasserstein(centre, space, features=cost, alpha=self.alpha, epsilon=self.epsilon)
            for space, cost in zip(self.spaces, costs, strict=True)
        ]

    def _spread(self) -> float:
        """The mean of the spaces' own variances: what a barycenter of identical atoms would about cost."""
        spread = 0.0
        for index, (share, space) in enumerate(zip(self._shares, self.spaces, strict=True)):
            a, matrix, mass = space.measure.weights, space.matrix, total(space.measure.weights)
            spread += share * self.alpha * float(a @ (matrix - a @ matrix @ a / mass**2) ** 2 @ a)
            if self.features is not None:
                centred = self.features[index] - a @ self.features[index] / mass
                spread += share * (1 - self.alpha) * float(a @ dot(centred, centred))
        return spread

    def evaluate(self, result: Result) -> Solution:
        place, found = Place.of(self.like), result.extras["comparisons"]
        if not found:
            raise KeyboardInterrupt  # before the first round ended, there is nothing to hand back
        value = sum(share * each.value for share, each in zip(self._shares, found, strict=True))
        value, (matrix, features), plans = move(
            (value, result.extras["centre"], [s.plan for s in found]), place
        )
        space = matrix_space(self._masses, matrix)
        return GromovBarycenterSolution(self, value, tuple(plans))._replace(space=space, features=features)

    def _matched(self, solution: Any) -> list[tuple[GromovWasserstein, Plan]]:
        comparisons = detach(self)._replace(spaces=self.spaces, features=self.features)._comparisons
        return list(zip(comparisons(solution.space.matrix, solution.features), solution.plan, strict=True))

    def certify(self, solution: Solution) -> Certificate:
        """The lower end is the variance, across the spaces, of the root mean square of their distances."""
        uppers = [upper_bound(problem, plan) for problem, plan in self._matched(solution)]
        upper = sum(share * bound for share, bound in zip(self._shares, uppers, strict=True))
        sizes = [float(s.measure.weights @ s.matrix**2 @ s.measure.weights) ** 0.5 for s in self.spaces]
        mean = sum(share * size for share, size in zip(self._shares, sizes, strict=True))
        lower = self.alpha * sum(
            share * (size - mean) ** 2 for share, size in zip(self._shares, sizes, strict=True)
        )
        rounding = 4 * solution._rounding * max(abs(upper), self.alpha * mean * (max(sizes) - min(sizes)))
        return Certificate(lower - rounding, upper + rounding)

    def differentiate(self, solution: Solution) -> Solution:
        """By the envelope theorem, in the spaces' distances and features, and in λ."""
        xp, terms = namespace(self.like), []
        for problem, plan in self._matched(solution):
            terms.append(problem._energy(plan) + detach(problem)._regularisation(plan))
        lagrangian = dot(self.weights, xp.stack(terms))
        if tracked := tracked_arrays([space.measure.weights for space in self.spaces], self._masses):
            message = "GromovBarycenter has no gradient in the weights of the atoms. Detach them."
            lagrangian = lagrangian + without_gradient(full((), 0.0, self.like), tracked, message)
        return self._guarded(solution, value=with_gradient_of(solution.value, lagrangian))

    def _transport_cost(self, solution: Solution) -> Array:
        energies = [problem._energy(plan) for problem, plan in self._matched(solution)]
        return dot(self.weights, namespace(self.like).stack(energies))

    def __repr__(self) -> str:
        return f"GromovBarycenter({len(self.spaces)} spaces, {self._masses.shape[0]} atoms)"


def _as_features(features: Iterable[Any], spaces: tuple[Space, ...]) -> tuple[Array, ...]:
    like = spaces[0].measure.weights
    arrays = tuple(as_points(array, f"features[{index}]", like) for index, array in enumerate(features))
    shapes = [tuple(array.shape) for array in arrays]
    if not shapes or shapes != [(len(space), shapes[0][1]) for space in spaces]:
        raise InputError(
            f"features has shapes {shapes}, but the spaces have {list(map(len, spaces))} atoms. Give each space "
            "an array with one row for each atom, all with the same number of columns."
        )
    return arrays
