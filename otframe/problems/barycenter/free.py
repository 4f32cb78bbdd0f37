"""Barycenters whose atoms may lie anywhere, for the squared Euclidean cost."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

from otframe.backends import Array, namespace, to_host
from otframe.backends.arrays import arange, dot, take, total
from otframe.backends.gradients import detach
from otframe.backends.inputs import as_count
from otframe.costs import Barycentric
from otframe.errors import InputError
from otframe.geometry import Geometry
from otframe.geometry.moments import cost_deviation
from otframe.geometry.point_cloud import cloud
from otframe.measures.measure import atoms, points_of
from otframe.plans import SparsePlan
from otframe.plans.joint import SparseJoint
from otframe.problems.barycenter.base import Barycenter, Request, entropy_terms, is_squared_distance
from otframe.problems.barycenter.quantiles import match_quantiles
from otframe.problems.base import Result, Solution
from otframe.problems.bounds import dual_bound, primal_bound
from otframe.problems.epsilon import Relative
from otframe.problems.multimarginal import MultiMarginal
from otframe.problems.multimarginal.bounds import feasible_potentials, joint_dual_bound, joint_error
from otframe.problems.report import Certificate
from otframe.problems.several import as_measures, require_one_mass


class _MovingAtoms(Barycenter):
    def _hold_clouds(self, request: Request, shares: Array | None) -> None:
        measures = as_measures(request.measures, histograms=False)
        shapes = [tuple(points_of(measure, "A barycenter with free atoms").shape) for measure in measures]
        if len({shape[1] for shape in shapes}) > 1:
            raise InputError(f"The measures must be of one dimension, but their points have shapes {shapes}.")
        self._hold(measures, shares)
        require_one_mass(self.measures, "Barycenter", ", or pass support= and penalty=")

    @property
    def _dimension(self) -> int:
        return int(self.measures[0].points.shape[1])

    def _geometries_at(self, solution: Any) -> Sequence[Geometry]:
        return [cloud(detach(solution.measure.points), measure.points) for measure in self._inputs]

    def _bounds(self, solution: Any, lower: float, magnitude: float) -> Certificate:
        """With the objective of the returned atoms for the upper bound."""
        upper, marginals, a = 0.0, self._marginals, solution.measure.weights
        a = a * (total(marginals[0]) / (total(a) or math.nan))
        for share, geometry, b, plan in self._pieces(solution):
            bound = primal_bound(geometry, a, b, plan, self.epsilon, solution._rounding, lower)
            upper += share * (bound + entropy_terms(a, b, self.epsilon))
        rounding = 4 * solution._rounding * (magnitude + abs(upper))
        return Certificate(lower - rounding, upper + rounding)


class TrueBarycenter(_MovingAtoms):
    """The best of all measures. A solver returns the `SparseJoint` coupling of the inputs and its potentials."""

    def _declare(self, request: Request, shares: Array | None) -> None:
        self._hold_clouds(request, shares)

    def _joint_problem(self) -> MultiMarginal:
        return MultiMarginal(self._inputs, Barycentric(self._shares))

    def _matched_quantiles(self) -> tuple[SparseJoint, list[Array]]:
        positions = [measure.points[:, 0] for measure in self._inputs]
        return match_quantiles(positions, self._marginals, self._shares)

    def evaluate(self, result: Result) -> Solution:
        joint, shares = result.plan, self._shares
        ends = [
            take(measure.points, index) for measure, index in zip(self._inputs, joint._indices, strict=True)
        ]
        # Offsets from the first input keep their digits far from the origin.
        points = ends[0] + sum(shares[s] * (end - ends[0]) for s, end in enumerate(ends))
        count = joint._masses.shape[0]
        plans = [
            SparsePlan(arange(count, points), index, joint._masses, (count, size))
            for index, size in zip(joint._indices, joint.shape, strict=True)
        ]
        terms = [dot(joint._masses, dot(end - points, end - points)) for end in ends]
        potentials = [f / shares[s] for s, f in enumerate(result.potentials or ())]
        residual = joint_error(joint, self._marginals)
        return self._solution(atoms(points, joint._masses), terms, plans, potentials, residual)

    def certify(self, solution: Any) -> Certificate:
        shares, marginals = self._shares, self._marginals
        potentials = [shares[s] * g for s, g in enumerate(self._among(solution.potentials))]
        if self._dimension == 1 or len(marginals) == 1:
            terms = list(map(dot, self._matched_quantiles()[1], marginals))
            lower, magnitude = float(sum(terms)), float(sum(map(abs, terms)))
        elif len(marginals) == 2:
            factor, geometry = float(shares[0] * shares[1]), cloud(*(own.points for own in self._inputs))
            found = dual_bound(geometry, marginals[0], marginals[1], potentials[1] / factor, 0.0)
            lower, magnitude = factor * found[0], factor * found[1]
        else:
            costs = self._joint_problem()._geometry.tensor()
            potentials = feasible_potentials(costs, marginals, potentials, 0.0)
            lower, magnitude = joint_dual_bound(marginals, potentials, 0.0)
        return self._bounds(solution, lower, magnitude)

    def __repr__(self) -> str:
        return self._described(f"anywhere in {self._dimension}-D")


class FreeBarycenter(_MovingAtoms):
    """The best positions for `support` atoms of equal mass. It is not convex, so solvers find a local optimum.

    A solver returns the `Balanced` solutions from those atoms to the inputs, as `parts=`.
    """

    def _declare(self, request: Request, shares: Array | None) -> None:
        self.support = as_count(request.support, "support, as a number of atoms,")
        if not is_squared_distance(request.cost) or request.penalty or (request.debiased and request.epsilon):
            raise InputError(
                "Free atoms need the squared Euclidean cost, with no penalty and no debiasing. For anything else, "
                "pass fixed points as support=."
            )
        self._hold_clouds(request, shares)
        epsilon = request.epsilon
        if isinstance(epsilon, Relative):
            xp = namespace(self.like)
            points = xp.concat([measure.points for measure in self._inputs])
            pooled = xp.concat([self._shares[s] * measure.weights for s, measure in enumerate(self._inputs)])
            epsilon = epsilon.ratio * (cost_deviation(cloud(points, points), pooled, pooled) or 1.0)
        self.epsilon = epsilon

    def evaluate(self, result: Result) -> Solution:
        parts = result.extras["parts"]
        measure = parts[0].problem.source
        terms = [
            part.value + entropy_terms(measure.weights, b, self.epsilon)
            for part, b in zip(parts, self._marginals, strict=True)
        ]
        plans, potentials = [part.plan for part in parts], [part.potentials[1] for part in parts]
        return self._solution(measure, terms, plans, potentials, None)

    def _moments(self) -> tuple[Array, Array]:
        """The `(S, d)` means of the inputs, and their root mean square distances from them."""
        xp, means, spreads = namespace(self.like), [], []
        for measure in self._inputs:
            chances = measure.weights / measure.mass
            means.append(chances @ measure.points)
            spreads.append(xp.sqrt(xp.sum(chances @ (measure.points - means[-1]) ** 2)))
        return xp.stack(means), xp.stack(spreads)

    def certify(self, solution: Any) -> Certificate:
        """Below, any coupling pays for the difference of the means, and for that of the spreads."""
        xp, shares, marginals = namespace(self.like), self._shares, self._marginals
        a = solution.measure.weights
        mass, (means, spreads) = total(a), self._moments()
        moments = xp.concat([means, spreads[:, None]], axis=1)
        lower = mass * float(xp.sum(shares @ (moments - shares @ moments) ** 2))
        # The product plan has the least Σ P log P.
        product = self.epsilon * mass * (mass - 1 - math.log(mass))
        for share, b in zip(to_host(shares).tolist(), marginals, strict=True):
            lower += share * (entropy_terms(a, b, self.epsilon) + product)
        return self._bounds(solution, lower, abs(lower))

    def __repr__(self) -> str:
        return self._described(f"on {self.support} free atoms")
