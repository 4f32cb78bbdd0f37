"""The network simplex on a graph's own edges."""

from __future__ import annotations

from typing import Any

import numpy as np

from otframe.backends import HostArray, from_host, to_host
from otframe.errors import InfeasibleError
from otframe.plans import SparsePlan
from otframe.problems.base import Result
from otframe.problems.graph_flow import GraphFlow
from otframe.problems.report import Status
from otframe.solvers.base import Solver
from otframe.solvers.entropic.sinkhorn import warm_potentials
from otframe.solvers.exact.atoms import named
from otframe.solvers.exact.candidates import LARGEST_COST, require_unclipped
from otframe.solvers.exact.units import are_too_coarse, whole_units
from otframe.solvers.loop import Run, Step
from otframe.solvers.proof import proven
from otframe.solvers.registry import register


@register
class EdgeFlow(Solver[GraphFlow]):
    """W₁ on a graph as a minimum-cost flow, split into paths for the plan. An iteration is a pivot."""

    name = "edge_flow"
    problem_type = GraphFlow
    warm_starts = True
    host_work = "the pivots"
    takes_numpy_views = True

    def estimate(self, problem: GraphFlow) -> float:
        return 1e-4 + 2e-7 * problem.geometry.shape[0] ** 1.5

    def solve(self, problem: GraphFlow, run: Run) -> Result:
        from otframe.kernels.simplex import FlowNetwork

        paths, (a, b) = problem.geometry._paths, map(to_host, problem.marginals)
        supply, demand, dust = whole_units(a, b)
        pattern, unit = paths.pattern, a.sum(dtype=np.float64) / supply.sum()
        lengths = np.minimum(paths.lengths[pattern.slots], LARGEST_COST)
        start = warm_potentials(run, pattern.shape)
        guess = None if start is None else np.array(to_host(start[0]), np.float64)
        penalty = float(np.median(lengths[lengths > 0])) if lengths.any() else None
        network = FlowNetwork(supply - demand, guess, penalty)
        network.set_arcs(pattern.rows, pattern.columns, lengths)

        def step() -> Step:
            pivots = network.run(run.remaining)
            done = network.settled and not network.unplaced and not network.restore_precision(dust)
            if network.stranded and network.unplaced > dust:
                raise _infeasible(network.stranded_nodes(), network.unplaced * unit)
            if network.stranded:
                network.write_off()
            elif network.settled and network.unplaced:
                network.raise_penalty()
            return Step(2 * network.unplaced / supply.sum(), pivots, done)

        run.iterate(step)
        basis = tails, heads, flows = network.basis()
        if network.largest_cost == LARGEST_COST and run.status is Status.CONVERGED:
            require_unclipped(paths.lengths[pattern.find(tails[flows > 0], heads[flows > 0])])

        def operator(rows: HostArray, columns: HostArray, units: HostArray) -> SparsePlan:
            entries = rows, columns, units * unit
            rows, columns, masses = (from_host(part[units > 0], problem.like) for part in entries)
            return SparsePlan(rows, columns, masses, pattern.shape)

        f = from_host(network.potentials.copy(), problem.like)
        result = Result(operator(*_couple(*basis, supply, demand)), (f, -f), flow=operator(*basis))
        if not are_too_coarse(a, b, network):
            return result
        return proven(problem, result, run, lengths[lengths > 0].min() * float(a.sum()))


def _couple(
    tails: HostArray, heads: HostArray, flows: HostArray, supply: HostArray, demand: HostArray
) -> Any:
    """Rows, columns and units: what a node can supply itself stays, and the rest follows the flow."""
    from otframe.kernels.paths import split_into_paths

    order, nodes = np.lexsort((flows, tails)), np.arange(len(supply))
    starts = np.searchsorted(tails[order], np.arange(len(nodes) + 1))
    paths = split_into_paths(starts, heads[order], flows[order], supply - demand)
    return np.concatenate([paths[:, paths[1] >= 0], [nodes, nodes, np.minimum(supply, demand)]], axis=1)


def _infeasible(stranded: HostArray, mass: float) -> InfeasibleError:
    nodes = named(np.flatnonzero(stranded))
    return InfeasibleError(
        f"No edge leaves the nodes {nodes}, where the source has {mass:.6g} more mass than the target. "
        "An undirected graph needs a symmetric adjacency. Add edges, or use Partial or Unbalanced."
    )
