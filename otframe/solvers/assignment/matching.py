"""What the solvers of assignment problems share."""

from __future__ import annotations

from otframe.backends import Array, namespace
from otframe.backends.arrays import arange
from otframe.errors import InfeasibleError
from otframe.plans import SparsePlan
from otframe.problems.balanced import Balanced


def unless_assignment(problem: Balanced) -> str | None:
    """Why the problem is not an assignment."""
    n, m = problem.geometry.shape
    if problem.epsilon:
        return "it solves only the exact problem, epsilon=0"
    if n != m or not all(_uniform(measure.weights) for measure in (problem.source, problem.target)):
        return "it needs as many atoms on both sides, with equal weights"
    return None


def _uniform(weights: Array) -> bool:
    # Every dispatch asks, and one comparison settles most cases.
    return bool(weights[0] == weights[-1]) and bool(namespace(weights).all(weights == weights[0]))


def permutation_plan(problem: Balanced, columns: Array) -> SparsePlan:
    n = columns.shape[0]
    return SparsePlan(arange(n, columns), columns, problem.marginals[0] * 1.0, (n, n))


def no_assignment() -> InfeasibleError:
    return InfeasibleError(
        "No assignment avoids the forbidden pairs. Allow more pairs, or relax the marginals with Partial."
    )
