"""The covariance of a barycenter of Gaussians."""

from __future__ import annotations

from otframe.backends import Array, Place, namespace
from otframe.backends.arrays import divide
from otframe.measures.bures import constant_sqrt, symmetric
from otframe.problems.barycenter import GaussianBarycenter
from otframe.problems.base import Result
from otframe.solvers.barycenter.descent import descend
from otframe.solvers.base import Solver
from otframe.solvers.loop import Run
from otframe.solvers.registry import register
from otframe.solvers.scaling.scheme import Sweep


@register
class BuresFixedPoint(Solver[GaussianBarycenter]):
    """The fixed point on a factor L of the covariance: turn each input's root to face L, and average them.

    It inverts nothing, so singular covariances are fine. The residual is the relative change of L.
    """

    name = "bures_fixed_point"
    problem_type = GaussianBarycenter
    takes_numpy_views = True

    def estimate(self, problem: GaussianBarycenter) -> float:
        return 1e-3 + 1e-7 * len(problem.measures) * problem.measures[0].mean.shape[0] ** 3

    def solve(self, problem: GaussianBarycenter, run: Run) -> Result:
        roots = constant_sqrt(problem._covs)
        xp, shape = namespace(roots), roots.shape[1:]
        shares = Place.of(roots).receive(problem._shares)[:, None, None]
        size = xp.sqrt(xp.sum(shares * roots**2))

        def sweep(flat: Array) -> Sweep:
            factor = xp.reshape(flat, shape)
            left, _, right = xp.linalg.svd(roots @ factor)
            turned = roots @ left @ right
            image = xp.sum(shares * turned, axis=0)
            change = divide(xp.sqrt(xp.sum((image - factor) ** 2)), size)
            return Sweep(xp.reshape(image, (-1,)), -xp.sum(shares * (turned - factor) ** 2), change)

        start = constant_sqrt(xp.sum(shares * (roots @ roots), axis=0))
        found = xp.reshape(descend(sweep, xp.reshape(start, (-1,)), float(size) or 1.0, run), shape)
        return Result(cov=Place.of(problem.like).receive(symmetric(found @ found.T)))
