"""Where descents begin. A start need not be feasible: a few matched pairs already orient the first tangent."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from otframe.backends import HostArray, from_host, to_host
from otframe.backends.arrays import arange, dot, take, total
from otframe.geometry import Geometry
from otframe.geometry.base import ALL
from otframe.geometry.space import Space
from otframe.plans import Plan, SparsePlan
from otframe.plans.base import pick
from otframe.problems.gromov.bounds import bounding_costs
from otframe.problems.gromov.factored import squared_euclidean_points
from otframe.problems.gromov.loss import SquareLoss
from otframe.problems.gromov.problem import GromovWasserstein
from otframe.solvers.exact.transport import ExactTransport
from otframe.solvers.gromov.isometry import find_isometry
from otframe.solvers.gromov.linearised import Landscape, rescaled, vertex_of
from otframe.solvers.gromov.search import is_close_match
from otframe.solvers.loop import Run

#: The atoms of a side in the small problem that stands for a large one.
SAMPLE = 100
_BINS, _ANCHORS, _THINNING = 128, 3, 5
_CLOSE_SAMPLE = 0.05


class Starts:
    """Random choices are made among atoms sorted by eccentricity, so relabelling them changes nothing."""

    def __init__(self, landscape: Landscape, seed: int) -> None:
        self._landscape, self._problem = landscape, landscape.problem
        self._random, self._like = np.random.default_rng(seed), landscape.problem.like
        self._weights = [to_host(weights) for weights in landscape.weights]
        self._mass = total(landscape.product.u)
        self._profile_bound = np.inf

    @cached_property
    def _profile_costs(self) -> Geometry:
        """Any loss takes the square's profiles here, since a start need not be a bound."""
        problem = self._problem
        return bounding_costs(
            problem if problem._loss.regular else problem._replace(_loss=SquareLoss()), _BINS
        ).prepared()

    def profile_match(self) -> Plan:
        """The plan that attains the profile bound."""
        a, b = self._landscape.weights
        plan = vertex_of(ExactTransport(self._profile_costs, a, b * (total(a) / total(b))).solve(), a)
        self._profile_bound = float(plan._cost(self._profile_costs))
        return rescaled(plan, self._mass / total(a))

    def isometry(self) -> Plan | None:
        """A relabelling that keeps all distances, sought when the profiles cannot tell the spaces apart."""
        problem, (rows, columns) = self._problem, (np.flatnonzero(weights) for weights in self._weights)
        if len(rows) != len(columns) or abs(self._profile_bound) > 1e-10 * self._landscape.scale:
            return None
        u = to_host(problem.source.matrix)[np.ix_(rows, rows)]
        v = to_host(problem.target.matrix)[np.ix_(columns, columns)]
        features = (
            None if problem.features is None else to_host(self._landscape.linear_costs)[np.ix_(rows, columns)]
        )
        a, b = self._weights[0][rows], self._weights[1][columns]
        image = find_isometry(u, a / a.sum(), v, b / b.sum(), features)
        return None if image is None else self._plan(rows, columns[image], a)

    def anchored(self, guide: Plan | None) -> Plan:
        """A few random atoms, with their partners in `guide`, or else with partners that agree with each other."""
        order = self._orders[0]
        rows = order[pick(self._weights[0][order], self._random.random(_ANCHORS))]
        rows = np.array(list(dict.fromkeys(rows)))
        sent, problem = from_host(rows, self._like), self._problem
        if guide is not None:
            return self._plan(rows, to_host(guide._rows(sent)).argmax(axis=1), np.ones(len(rows)))
        between = problem.source.geometry.subset(sent, sent).block(ALL, ALL)
        columns = [self._first_partner(rows[0])]
        for count in range(1, len(rows)):
            chosen = from_host(np.array(columns), self._like)
            distances = problem.target.geometry.subset(chosen, arange(problem._shape[1], chosen)).block(
                ALL, ALL
            )
            misfit = to_host(problem._loss(between[:count, count : count + 1], distances)).sum(axis=0)
            columns.append(self._ranked(misfit, 0.6))
        return self._plan(rows, np.array(columns), np.ones(len(rows)))

    def _first_partner(self, row: int) -> int:
        """An atom whose rank by eccentricity is near this row's."""
        levels = [np.empty(len(weights)) for weights in self._weights]
        for level, order, weights in zip(levels, self._orders, self._weights, strict=True):
            level[order] = (weights[order].cumsum() - weights[order] / 2) / weights.sum()
        return self._ranked(abs(levels[1] - levels[0][row]), min(0.3, 8 / np.count_nonzero(self._weights[1])))

    def _ranked(self, misfit: HostArray, greed: float) -> int:
        """One of the target atoms that fit best; the very best with probability `greed`."""
        order = self._orders[1][np.argsort(misfit[self._orders[1]], kind="stable")]
        return int(order[(self._random.geometric(greed) - 1) % len(order)])

    @cached_property
    def _orders(self) -> list[HostArray]:
        """Each side's atoms that have mass, from the most central to the most eccentric."""
        orders = []
        for space, weights in zip((self._problem.source, self._problem.target), self._weights, strict=True):
            order = np.argsort(_eccentricities(space), kind="stable")
            orders.append(order[weights[order] > 0])
        return orders

    def outermost_match(self, run: Run, solver: Any) -> Plan | None:
        """The match of each side's most eccentric atoms, if it is close: in a copy, they are the same atoms."""
        atoms = [order[-SAMPLE:] for order in self._orders]
        masses = [weights[chosen] for weights, chosen in zip(self._weights, atoms, strict=True)]
        small = self._restricted(atoms, masses)
        found = run.solve(small, type(solver)(restarts=0, seed=solver.seed), required=False)
        close = is_close_match(Landscape(small), float(found.value), _CLOSE_SAMPLE)
        return self._lifted(found.plan, atoms) if close else None

    def sampled_match(self, run: Run, solver: Any) -> Plan:
        """The solution on several times fewer atoms, drawn evenly along the order of eccentricity."""
        atoms, masses, count = [], [], _sample_size(max(self._problem._shape))
        for order, weights in zip(self._orders, self._weights, strict=True):
            drawn, counts = np.unique(
                order[pick(weights[order], (np.arange(count) + 0.5) / count)], return_counts=True
            )
            atoms.append(drawn)
            masses.append(counts.astype(float))
        found = run.solve(self._restricted(atoms, masses), solver, required=False, tol=1e-4)
        return self._lifted(found.plan, atoms)

    def _restricted(self, atoms: list[HostArray], masses: list[HostArray]) -> GromovWasserstein:
        problem, (rows, columns) = self._problem, (from_host(chosen, self._like) for chosen in atoms)
        a, b = (
            from_host(m * (w.sum() / m.sum()), self._like) for m, w in zip(masses, self._weights, strict=True)
        )
        features = problem.features and problem.features.subset(rows, columns)
        source, target = problem.source._part(rows, a), problem.target._part(columns, b)
        return problem._replace(source=source, target=target, features=features)

    def _lifted(self, plan: Plan, atoms: list[HostArray]) -> Plan:
        rows, columns, masses = plan._entries()
        ends = [
            take(from_host(chosen, self._like), at) for chosen, at in zip(atoms, (rows, columns), strict=True)
        ]
        return SparsePlan(ends[0], ends[1], masses, self._problem._shape)

    def _plan(self, rows: HostArray, columns: HostArray, shares: HostArray) -> Plan:
        parts = [
            from_host(part, self._like) for part in (rows, columns, shares * (self._mass / shares.sum()))
        ]
        return SparsePlan(parts[0], parts[1], parts[2], self._problem._shape)


def _sample_size(atoms: int) -> int:
    """Middling sizes are avoided: they take the dense search, which is slower than a larger sampled one."""
    count = atoms // _THINNING
    return 2 * SAMPLE if count < 500 else max(count, 2_001)


def _eccentricities(space: Space) -> HostArray:
    """Each atom's mean distance to the others."""
    weights = space.measure.weights
    if (points := squared_euclidean_points(space)) is not None:
        return to_host(dot(*[points - weights @ points / total(weights)] * 2))
    return to_host(space.geometry.cost_product(weights[:, None])[:, 0])
