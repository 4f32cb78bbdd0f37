"""Multi-marginal transport with a cost that is a sum over the edges of a tree."""

from __future__ import annotations

import math

from otframe.backends import namespace
from otframe.backends.arrays import precision
from otframe.errors import InputError
from otframe.plans.tree import TreePlan
from otframe.problems.base import Result, Solution
from otframe.problems.multimarginal import MultiMarginal
from otframe.solvers.base import Solver
from otframe.solvers.loop import Run, Step
from otframe.solvers.registry import register


@register
class TreeGluing(Solver[MultiMarginal]):
    """Solves one two-marginal problem for each edge, and glues the plans into a Markov tree.

    That is optimal at every ε: with all the marginals fixed, the KL term of a Markov tree is a sum over its
    edges, and no coupling with the same pairwise plans has less. An iteration is one edge.
    """

    name = "tree_gluing"
    problem_type = MultiMarginal
    warm_starts = True
    host_work = "the turn from each edge's solve to the next"
    takes_numpy_views = True

    def declines(self, problem: MultiMarginal) -> str | None:
        return None if problem._edges else "it needs a PairwiseSum cost whose pairs form no cycle"

    def estimate(self, problem: MultiMarginal) -> float:
        return sum(2e-3 + 2e-8 * math.prod(edge.geometry.shape) for edge in problem._edges.values())

    def solve(self, problem: MultiMarginal, run: Run) -> Result:
        edges, parts = list(problem._edges.values()), list[Solution]()
        starts = [None] * len(edges) if run.init is None else getattr(run.init, "_parts", None) or ()
        if len(starts) != len(edges):
            raise InputError("init is not a solution over a tree with as many edges. Leave out init.")
        # Errors add up along a path. In float32 the edges cannot go below their own default.
        floored = precision(problem.like) > 1e-10 and run.tol >= 1e-4
        tol = None if floored else run.tol / len(edges)

        def step() -> Step:
            parts.append(run.solve(edges[len(parts)], tol=tol, init=starts[len(parts)]))
            return Step(1 - len(parts) / len(edges), done=len(parts) == len(edges))

        run.iterate(step)
        parts += [run.solve(edge, max_iter=1, required=False) for edge in edges[len(parts) :]]
        if floored:
            run.allow_rounding(2 * sum(part.residual for part in parts))
        potentials = [namespace(own).zeros_like(own) for own in problem.marginals]
        for ends, part in zip(problem._edges, parts, strict=True):
            for node, potential in zip(ends, part.potentials, strict=True):
                potentials[node] = potentials[node] + potential
        plan = TreePlan({ends: part.plan for ends, part in zip(problem._edges, parts, strict=True)})
        return Result(plan, tuple(potentials), parts=tuple(parts))
