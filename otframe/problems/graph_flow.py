"""W₁ on a graph, as a flow on its edges."""

from __future__ import annotations

import math

import numpy as np

from otframe.backends import Array, HostArray, from_host, to_host
from otframe.backends.arrays import total
from otframe.errors import InputError
from otframe.geometry import Graph
from otframe.plans import Plan, SparsePlan
from otframe.problems.balanced import Balanced, Declaration, in_gauge, marginal_error
from otframe.problems.base import Result, Solution
from otframe.problems.bounds import dual_bound, mass_tolerance
from otframe.problems.report import Certificate


class FlowSolution(Solution):
    """The solution of exact transport on a `Graph` with p = 1.

    Attributes:
        flow: The mass that crosses each edge, as an n×n operator like the plan: `flow.sparse()[i, j]` goes from
            node i to node j. Its row sums less its column sums are a − b.
    """

    flow: SparsePlan


@Balanced._variant
class GraphFlow(Balanced):
    """min Σ length · flow over the flows ≥ 0 on the edges whose divergence is a − b: Beckmann's problem.

    Neither the value, the certificate nor the gradient needs the distance between two nodes.
    """

    geometry: Graph

    @staticmethod
    def _covers(given: Declaration) -> bool:
        graph = given.cost if given.geometry is None else given.geometry
        return type(graph) is Graph and graph.p == 1 and given.is_exact

    def evaluate(self, result: Result) -> Solution:
        (a, b), plan, potentials = self.marginals, result.plan, result.potentials
        if not isinstance(plan, Plan) or plan.shape != self.geometry.shape:
            raise InputError(
                f"A solver of {self!r} returns a Plan of shape {self.geometry.shape}, not {plan!r}."
            )
        flow = result.extras.get("flow") or self._routed(plan)
        potentials = potentials and in_gauge(potentials[0], potentials[1], a, b)
        solution = FlowSolution(
            self, flow._cost(self.geometry._edges), plan, potentials, marginal_error(plan, a, b)
        )
        solution.flow = flow
        return solution

    def _routed(self, plan: Plan) -> SparsePlan:
        """The flow of a plan from a solver that knows only the distances."""
        paths = self.geometry._paths
        flows = paths.flows(*map(to_host, plan._entries()))[paths.pattern.slots]
        used = (part[flows > 0] for part in (paths.pattern.rows, paths.pattern.columns, flows))
        tails, heads, masses = (from_host(part, self.like) for part in used)
        return SparsePlan(tails, heads, masses, plan.shape)

    def certify(self, solution: Solution) -> Certificate:
        assert isinstance(solution, FlowSolution)
        (a, b), flow = self.marginals, solution.flow
        g = 0 * b if solution.potentials is None else solution.potentials[1]
        lower, magnitude = dual_bound(self.geometry, a, b, g, 0.0)
        sent, received = (to_host(part) for part in (b + flow.marginals[0], a + flow.marginals[1]))
        excess = np.where(np.abs(received - sent) > 2.0**-49 * sent, received - sent, 0.0)
        completion = self._completion(excess, sent, mass_tolerance(solution._rounding) * total(a))
        forward = bool((to_host(flow.masses) >= 0).all())
        upper = float(flow._cost(self.geometry._edges)) + completion if forward else math.inf
        rounding = 4 * solution._rounding
        return Certificate(lower - rounding * magnitude, upper + rounding * (magnitude + upper))

    def _completion(self, excess: HostArray, traffic: HostArray, tolerance: float) -> float:
        """The cost of evening out what the flow leaves over, through the busiest node of each strong component."""
        paths = self.geometry._paths
        if np.abs(np.bincount(paths.components, excess)).sum() > 2 * tolerance:
            return math.inf
        by_traffic = np.argsort(-traffic)
        hubs = by_traffic[np.unique(paths.components[by_traffic], return_index=True)[1]]
        labels = np.full(len(excess), np.inf)
        labels[hubs] = 0.0
        inner = paths.within_components()
        return float(
            np.abs(excess) @ np.where(excess > 0, inner.T.nearest(labels)[0], inner.nearest(labels)[0])
        )

    def _envelope(self, solution: Solution) -> Array:
        assert isinstance(solution, FlowSolution)
        on_edges = self._replace(geometry=self.geometry._edges)
        return Balanced._envelope(on_edges, solution._replace(plan=solution.flow))
