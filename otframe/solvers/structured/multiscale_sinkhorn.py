"""Entropic transport between large clouds, coarse to fine."""

from __future__ import annotations

import math

import numpy as np

from otframe.backends import HostArray, Place, move, to_host
from otframe.backends.arrays import log, on_cpu
from otframe.geometry import Grid, PointCloud
from otframe.geometry.moments import cost_spread
from otframe.geometry.point_cloud import cloud
from otframe.measures.measure import Measure, atoms
from otframe.plans import GibbsPlan
from otframe.problems.balanced import Balanced
from otframe.problems.base import Result
from otframe.solvers.base import Solver
from otframe.solvers.entropic.sinkhorn import warm_potentials, with_empty_atoms
from otframe.solvers.loop import Run
from otframe.solvers.registry import register
from otframe.solvers.scaling.iteration import scale
from otframe.solvers.structured.two_level import TwoLevelScheme
from otframe.solvers.support import Support

_MERGED = 16  # points to a coarse atom, at most
_SPARED = 1 / 16  # the share of the cells, at most, that are too wide to merge
_FEW = 2000  # a cloud this small is left as it is
_COARSE_TOL = 1e-3


@register
class MultiscaleSinkhorn(Solver[Balanced]):
    """Sinkhorn for large clouds on up to three axes, with a squared distance for the cost.

    It starts from the solution between merged points, and follows each sweep with a Newton step on groups of
    neighbours, so that only a few sweeps are needed. Each of them is over all the points.
    """

    name = "multiscale_sinkhorn"
    problem_type = Balanced
    warm_starts = True
    host_work = "the sweeps"
    takes_numpy_views = True

    def declines(self, problem: Balanced) -> str | None:
        geometry = problem.geometry
        if not problem.epsilon:
            return "it needs epsilon > 0"
        if isinstance(geometry, Grid):
            return "a grid is swept faster along its axes"
        if not isinstance(geometry, PointCloud) or geometry._few_squares() is None:
            return "it needs a squared distance between points on at most three axes"
        return None

    def estimate(self, problem: Balanced) -> float:
        n, m = problem.geometry.shape
        # A device sweeps all pairs faster than the host sweeps some, and a small cloud has too few patches.
        suits = on_cpu(problem.like) and min(n, m) > _FEW / 2
        return 0.04 + (2e-9 if suits else 1e-7) * n * m

    def solve(self, problem: Balanced, run: Run) -> Result:
        geometry, epsilon, place = problem.geometry, problem.epsilon, Place.of(problem.like)
        assert isinstance(geometry, PointCloud)
        form, start = geometry._few_squares(), warm_potentials(run, geometry.shape)
        assert form is not None
        geometry._require_no_overflow(form)
        x, y, a, b = map(to_host, (form.x, form.y, *problem.marginals))
        whole = cloud(x, y)._replace(memory_budget=geometry.memory_budget)
        rows, columns = Support(a), Support(b)
        held = whole.subset(rows.indices, columns.indices)
        guess = None if start is None else columns.restrict(to_host(start[1]))
        plan = _plan(held, rows.restrict(a), columns.restrict(b), epsilon, run, guess)
        if held.shape != whole.shape:
            plan = with_empty_atoms(plan, whole, a, b)
        f, g, marginals = move((plan.f, plan.g, plan.marginals), place)
        found = GibbsPlan(geometry, *problem.marginals, f, g, epsilon)
        return Result(found._replace(marginals=marginals), (f, g))


def _plan(
    geometry: PointCloud, a: HostArray, b: HostArray, epsilon: float, run: Run, g: HostArray | None
) -> GibbsPlan:
    spread, warm = cost_spread(geometry, epsilon), g is not None
    scheme = TwoLevelScheme(geometry, a, b, accuracy=run.tol / 10, spread=max(spread, epsilon))
    if g is None and max(geometry.shape) > _FEW:
        (source, first), (target, second) = _merged(geometry.x, a, epsilon), _merged(geometry.y, b, epsilon)
        # Below the size of its clusters, the coarse problem says nothing more about the fine one.
        blur = max(epsilon, first + second)
        coarse = run.solve(
            Balanced(source, target, epsilon=blur), tol=_COARSE_TOL, max_iter=500, required=False
        )
        f = cloud(geometry.x, target.points).softmin(coarse.potentials[1] + blur * log(target.weights), blur)
        g, spread = geometry.T.softmin(f + blur * log(a), blur), 3 * blur
    start = np.zeros(len(b)) if g is None else np.asarray(g, np.float64)
    return scheme.plan(scale(scheme, start, epsilon, spread, run, warm=warm), epsilon)


def _merged(points: HostArray, weights: HostArray, epsilon: float) -> tuple[Measure, float]:
    """Neighbours merged into their centroids, and the mean squared distance that they moved.

    A cloud's thin tails keep their own points: a centroid there would give them potentials that are many ε off.
    """
    from otframe.kernels.kdtree import split_into_cells

    if len(points) <= _FEW:
        return atoms(points, weights), 0.0
    cells = split_into_cells(points, min(_MERGED, math.ceil(2 * len(points) / _FEW)))
    starts, stops = cells.span[len(cells.span) // 2 :].T
    masses = weights[cells.order].astype(np.float64)
    totals = np.add.reduceat(masses, starts)
    centroids = np.add.reduceat(cells.points * masses[:, None], starts) / totals[:, None]
    squares = ((cells.points - centroids.repeat(stops - starts, axis=0)) ** 2).sum(axis=1)
    variances = np.add.reduceat(masses * squares, starts) / totals
    wide = variances > max(epsilon / 2, np.quantile(variances, 1 - _SPARED))
    spared = wide.repeat(stops - starts)
    coarse = atoms(
        np.concatenate([centroids[~wide], cells.points[spared]], dtype=points.dtype),
        np.concatenate([totals[~wide], masses[spared]], dtype=points.dtype),
    )
    return coarse, float(variances[~wide] @ totals[~wide] / totals.sum())
