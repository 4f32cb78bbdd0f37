"""Gurvits's operator scaling, which runs only when it is named."""

from __future__ import annotations

from otframe.backends import Array
from otframe.backends import hermitian as h
from otframe.backends.arrays import clip, exp, precision
from otframe.problems.base import Result
from otframe.problems.quantum import Quantum
from otframe.problems.quantum.supports import OnSupports
from otframe.solvers.loop import Run, Step
from otframe.solvers.quantum.entropic import MARGIN, EntropicQuantumSolver
from otframe.solvers.registry import register


@register
class Gurvits(EntropicQuantumSolver):
    """Operator scaling: it fits the marginals of (U⊗V) exp(−C/ε) (U⊗V), with U and V positive.

    That is the optimal plan only if the potentials commute with the cost, so the solution is marked `surrogate`.
    """

    name = "gurvits"
    automatic = False

    def solve(self, problem: Quantum, run: Run) -> Result:
        reduced, epsilon = problem._reduced, problem.epsilon
        xp = reduced.xp
        costs, vectors = xp.linalg.eigh(reduced.cost)
        # The kernel is held by a square root, and kept regular: scaling a singular one need not converge.
        root = vectors * xp.sqrt(clip(exp((costs[0] - costs) / epsilon), least=precision(costs)))
        u, v = (h.eye(size, root) for size in reduced.sizes)

        def plan() -> Array:
            scaled = h.kron(u, v) @ root
            return scaled @ h.adjoint(scaled)

        def step() -> Step:
            nonlocal u, v
            count = run.stride
            for _ in range(count):
                u = _scaling(reduced, 0, reduced.on_side(1, v) @ root)
                u = u / h.trace(u)  # or U and V could drift to zero and infinity
                v = _scaling(reduced, 1, reduced.on_side(0, u) @ root)
            return Step(MARGIN * float(reduced.error(reduced.missing(plan()))), count)

        run.iterate(step, default_max_iter=20_000, patience=500)
        f, g = (2 * epsilon * h.log(scaling) for scaling in (u, v))
        return problem._result(plan(), h.shifted(f, costs[0]), g, surrogate=True)


def _scaling(reduced: OnSupports, side: int, root: Array) -> Array:
    """The positive matrix on this side's space that scales root · root† to have that side's state."""
    xp, weights = reduced.xp, reduced.xp.sqrt(reduced.weights[side])
    blocks = xp.permute_dims(xp.reshape(root, (*reduced.sizes, -1)), (side, 1 - side, 2))
    rows = weights[:, None] * xp.reshape(blocks, (weights.shape[0], -1))
    vectors, values, _ = xp.linalg.svd(rows, full_matrices=False)
    values = xp.maximum(values, precision(values) * values[0])
    return weights[:, None] * h.compose(1 / values, vectors) * weights
