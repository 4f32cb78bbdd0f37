"""Transport between mixtures: Wasserstein over Wasserstein."""

from __future__ import annotations

from itertools import chain, product
from typing import Any

import numpy as np

from otframe.backends import Array, adapter_of, from_host, move, namespace, to_host
from otframe.backends.arrays import dot, exp, log, logsumexp, take
from otframe.backends.gradients import detach
from otframe.backends.inputs import common_place
from otframe.divergences import KL, Divergence
from otframe.errors import InputError
from otframe.geometry.base import spans
from otframe.measures.bures import bures_map, is_regular, squared_bures, trace
from otframe.measures.gaussian import Gaussian
from otframe.measures.mixture import Mixture, stacked
from otframe.plans.gaussian import optimal_plan
from otframe.problems.balanced import Balanced, Declaration
from otframe.problems.base import Problem, Result, Solution
from otframe.problems.epsilon import Relative
from otframe.problems.gaussian import require_comparable
from otframe.problems.pairwise import as_new_points
from otframe.problems.report import Certificate


@Balanced._variant
class MixtureBalanced(Problem):
    """`Balanced` between the weights of two mixtures, where Cᵢⱼ is the exact value between two components.

    `cost` is the components' ground cost, and ε regularises the outer plan alone.
    """

    @staticmethod
    def _covers(given: Declaration) -> bool:
        return isinstance(given.source, Mixture) or isinstance(given.target, Mixture)

    def __init__(
        self,
        source: Any,
        target: Any,
        cost: Any = None,
        *,
        geometry: Any = None,
        epsilon: float | Relative = 0,
        regularizer: Divergence = KL(),
    ) -> None:
        source, target = (side if isinstance(side, Mixture) else Mixture([side]) for side in (source, target))
        self.source, self.target = move((source, target), common_place([source.weights, target.weights]))
        self.epsilon, self.regularizer = epsilon, regularizer
        self._pairs = _pairs(self.source.components, self.target.components, cost, geometry)
        self._outer(self.source.weights[:, None] * self.target.weights)  # checks the masses and the options

    @property
    def like(self) -> Array:
        return self.source.weights

    def _between_weights(self, inner: tuple[Solution, ...]) -> Problem:
        return self._outer(self._costs(inner))

    def _outer(self, costs: Array, solved: Any = None) -> Any:
        """With the ε of the problem that was `solved`, since a relative one is held fixed."""
        epsilon = self.epsilon
        if solved is not None and isinstance(epsilon, Relative):
            # `Balanced` folds the weight of KL into its ε, and would do so again.
            epsilon = solved.epsilon / (self.regularizer.weight if type(solved) is Balanced else 1)
        weights = self.source.weights, self.target.weights
        return Balanced(*weights, costs, epsilon=epsilon, regularizer=self.regularizer)

    def _costs(self, inner: tuple[Solution, ...]) -> Array:
        xp, shape = namespace(self.like), (len(self.source), len(self.target))
        if self._pairs:
            return xp.reshape(xp.stack([solution.value for solution in inner]), shape)
        (means, covs), (others, other_covs) = stacked(self.source.components), stacked(self.target.components)
        height = adapter_of(covs).tile_size(covs.device) // (shape[1] * covs.shape[-1] ** 2)
        strips = []
        for rows in spans(shape[0], height):
            shifts = means[rows, None, :] - others
            strips.append(dot(shifts, shifts) + squared_bures(covs[rows, None, ...], other_covs))
        return xp.concat(strips)

    def evaluate(self, result: Result) -> Solution:
        """A solver gives `inner`, the solutions between components, and `outer`, that between the weights."""
        outer, inner = result.extras["outer"], result.extras["inner"]
        residual = max(solution.residual for solution in (outer, *inner))
        solution = Solution(self, outer.value, outer.plan, outer.potentials, residual)
        return solution._replace(_outer=outer, _inner=inner)

    def certify(self, solution: Any) -> Certificate:
        """The outer problem's lower bound on costs that are too low, and its upper bound on ones too high."""
        shape, precision = (len(self.source), len(self.target)), vars(solution).get("_precision")
        if self._pairs:
            bounds = [
                pair.certify(inner._replace(_precision=precision))
                for pair, inner in zip(self._pairs, solution._inner, strict=True)
            ]
            low, high = np.reshape(
                [[one.lower for one in bounds], [one.upper for one in bounds]], (2, *shape)
            )
        else:
            costs = to_host(self._costs(()))
            sizes = [to_host(trace(stacked(side.components)[1])) for side in (self.source, self.target)]
            rounding = 2.0**-46 * (costs + np.add.outer(*sizes))
            low, high = costs - rounding, costs + rounding
        outer = solution._outer._replace(_precision=precision)
        below, above = (
            self._outer(from_host(costs, self.like), outer.problem).certify(outer) for costs in (low, high)
        )
        return Certificate(below.lower, above.upper)

    def differentiate(self, solution: Any) -> Solution:
        inner = tuple(pair.differentiate(one) for pair, one in zip(self._pairs, solution._inner, strict=True))
        problem = self._outer(self._costs(inner), solution._outer.problem)
        outer = problem.differentiate(solution._outer._replace(problem=problem))
        return solution._replace(
            value=outer.value, plan=outer.plan, potentials=outer.potentials, _outer=outer, _inner=inner
        )

    def _transport_cost(self, solution: Any) -> Array:
        return solution._outer.transport_cost

    def _interpolate(self, solution: Any, t: float) -> Mixture:
        """Each pair of components that exchanges mass follows its own geodesic."""
        rows, columns, masses = solution.plan._entries()
        firsts, seconds = self.source.components, self.target.components
        components = tuple(
            solution._inner[i * len(seconds) + j].interpolate(t)
            if self._pairs
            else optimal_plan(firsts[i], seconds[j])._between(t)
            for i, j in zip(to_host(rows), to_host(columns), strict=True)
        )
        return self.source._replace(components=components, weights=masses)

    def _map(self, solution: Solution, points: Any) -> Array:
        """The components' Monge maps, averaged by how likely each is to have moved the point."""
        if self._pairs or points is None:
            raise InputError(
                "map(points) is defined between mixtures of Gaussians, at given points. Use solution.plan to see "
                "where the components go, or interpolate(t)."
            )
        xp = namespace(self.like)
        (means, covs), (others, other_covs) = stacked(self.source.components), stacked(self.target.components)
        if not is_regular(detach(covs)):
            raise InputError("A source component is singular, so it has no density. Add a small ridge to it.")
        rows, columns, masses = solution.plan._entries()
        means, covs = take(means, rows), take(covs, rows)
        offsets = as_new_points(points, means) - means[:, None, :]
        energies = dot(offsets @ xp.linalg.inv(covs), offsets) + xp.linalg.slogdet(covs)[1][:, None]
        scores = log(masses)[:, None] - energies / 2
        images = take(others, columns)[:, None, :] + offsets @ bures_map(covs, take(other_covs, columns))
        return xp.sum(exp(scores - logsumexp(scores, axis=0))[..., None] * images, axis=0)

    def __repr__(self) -> str:
        epsilon = f", epsilon={self.epsilon}" if self.epsilon else ""
        return f"Balanced({self.source!r}, {self.target!r}{epsilon})"


def _pairs(
    firsts: tuple[Any, ...], seconds: tuple[Any, ...], cost: Any, geometry: Any
) -> tuple[Problem, ...]:
    """The problem between each two components, row by row. Gaussians have a closed form, and need none."""
    if isinstance(firsts[0], Gaussian) and isinstance(seconds[0], Gaussian):
        for first, second in chain(product(firsts, seconds[:1]), product(firsts[:1], seconds)):
            require_comparable(first, second, cost if geometry is None else geometry)
        return ()
    pairs = []
    for i, j in np.ndindex(len(firsts), len(seconds)):
        try:
            pairs.append(Balanced(firsts[i], seconds[j], cost, geometry=geometry))
        except InputError as error:
            raise InputError(f"Between source component {i} and target component {j}: {error}") from None
    return tuple(pairs)
