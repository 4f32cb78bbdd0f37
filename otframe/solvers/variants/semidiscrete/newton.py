"""Exact semi-discrete transport: quantiles on the line, and damped Newton steps in the plane."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from otframe.backends import HostArray, to_host
from otframe.geometry.laguerre import Diagram, Sites
from otframe.geometry.point_cloud import cloud
from otframe.geometry.polygons import Polygons
from otframe.problems.base import Result
from otframe.problems.semidiscrete import SemiDiscrete
from otframe.solvers.base import Solver
from otframe.solvers.loop import Run, Step
from otframe.solvers.registry import register
from otframe.solvers.variants.semidiscrete.start import warm_potential

_FIRST_FOG = 0.5
_COARSEST, _MOST_COARSE_STEPS = 100, 100
_THINNING = 10.0
_CELLS_IN_FOG = 3  # after a coarse start, the fog holds the mass of about this many cells


@register
class LaguerreNewton(Solver[SemiDiscrete]):
    """Kitagawa, Mérigot and Thibert's damped Newton method on exactly integrated Laguerre cells.

    It needs a connected support, so the density is mixed with a uniform one whose share is lowered, as the
    masses come right, until it is within the tolerance. Many sites start from the answer for fewer.
    """

    name = "laguerre_newton"
    problem_type = SemiDiscrete
    warm_starts = True
    host_work = "the cells and the sparse Newton systems"
    takes_numpy_views = True

    def declines(self, problem: SemiDiscrete) -> str | None:
        needs = "it needs a Density in 1-D or 2-D, the cost ‖x − y‖² and epsilon=0"
        return None if problem._has_exact_cells else needs

    def estimate(self, problem: SemiDiscrete) -> float:
        return 1e-2 + 4e-4 * len(problem.target)

    def solve(self, problem: SemiDiscrete, run: Run) -> Result:
        y, b = to_host(problem.target.points), to_host(problem.like)
        sites = Sites(problem._pixels, y, b, negligible=min(run.tol, 1e-6) / 16)
        start = warm_potential(run, len(problem.target))
        if problem.source.dimension == 1:
            walls = sites.pixels.quantiles(np.cumsum(sites.weights)[:-1])
            heights = np.r_[0, np.cumsum(walls * np.diff(sites.points[:, 0]))]
            return Result(diagram=Diagram(sites, heights, sites.intervals(walls)))
        newton = _Newton(sites, run.tol, None if start is None else sites.heights(start[sites.first]))

        def step() -> Step:
            outcome = newton.step()
            if newton.stuck:
                run.stall()
            return outcome

        run.iterate(step, default_max_iter=3000, patience=200)
        return Result(diagram=Diagram(sites, newton.state.heights, newton.state.polygons))


class _State(NamedTuple):
    heights: HostArray
    polygons: Polygons
    masses: HostArray
    along: HostArray  # the density's integral along each side


class _Newton:
    """`fog` is the uniform density's share of the mass."""

    stuck = False

    def __init__(self, sites: Sites, tol: float, start: HostArray | None) -> None:
        self.sites, self.tol, self.b, self.length = sites, tol, sites.weights, 1.0
        self.uniform = 1 / (4 * sites.pixels.box.prod())
        self.thinnest = sites.pixels.values.min() / self.uniform
        coarse = start is None and len(self.b) > _COARSEST
        self.state = self.first_state(_from_coarser(sites) if coarse else start)
        if start is not None:
            fog = min(_FIRST_FOG, max(self.error(self.state, 0.0), tol / 8))
        else:
            fog = _CELLS_IN_FOG / len(self.b) if coarse else _FIRST_FOG
        self.fog = fog if fog > self.thinnest else 0.0  # a density that is nowhere thin needs no help

    def first_state(self, start: HostArray | None) -> _State:
        """As close to `start` as leaves no cell empty."""
        spread = self.sites.spread_heights()
        if start is not None:
            for share in (0.0, 1e-4, 1e-3, 0.01, 0.03, 0.1, 0.3):
                heights = start + share * (spread - start)
                if ((polygons := self.sites.cells(heights)).areas > 0).all():
                    return self.measured(heights, polygons)
        return self.measured(spread, self.sites.cells(spread))

    def measured(self, heights: HostArray, polygons: Polygons) -> _State:
        sides = self.sites.pixels.sides(polygons)
        return _State(heights, polygons, np.maximum(polygons.summed(sides[:, 0]), 0), sides[:, 4])

    def masses(self, state: _State, fog: float) -> HostArray:
        return (1 - fog) * state.masses + fog * self.uniform * state.polygons.areas

    def error(self, state: _State, fog: float) -> float:
        return float(np.abs(self.masses(state, fog) - self.b).sum())

    def step(self) -> Step:
        if (residual := self.error(self.state, 0.0)) <= self.tol / 2:
            return Step(residual, 0)
        least_fog = self.tol / 8
        while self.fog > least_fog and self.is_settled():
            thinner = max(self.fog / _THINNING, least_fog)
            self.fog = thinner if thinner > self.thinnest else 0.0
        moved = self.advance(self.direction())
        residual = self.error(self.state, 0.0)
        self.stuck = not moved and residual > self.tol
        return Step(residual, done=residual <= self.tol / (2 if moved else 1))

    def is_settled(self) -> bool:
        """Whether every cell is close enough to its mass for the fog to be thinned."""
        masses = self.masses(self.state, self.fog)
        return bool((masses > self.b / 2).all() and np.abs(masses - self.b).sum() < _THINNING * self.fog)

    def direction(self) -> HostArray:
        from scipy.sparse import csc_array, diags_array
        from scipy.sparse.linalg import splu

        polygons, points, count = self.state.polygons, self.sites.points, len(self.b)
        inner = (polygons.across >= 0) & (polygons.across < count)
        i, j = polygons.owners[inner], polygons.across[inner]
        lengths = np.hypot(*(polygons.heads - polygons.corners)[inner].T)
        flux = (1 - self.fog) * self.state.along[inner] + self.fog * self.uniform * lengths
        links: Any = csc_array(
            (flux / np.hypot(*(points[i] - points[j]).T) / 2, (i, j)), shape=(count, count)
        )
        links = links + links.T
        degrees = links.sum(axis=0)
        degrees = np.where(degrees > 0, degrees * (1 + 1e-14), 1.0)
        degrees[degrees.argmax()] *= 2  # fixes the free constant
        options = {
            "permc_spec": "MMD_AT_PLUS_A",
            "diag_pivot_thresh": 0.0,
            "options": {"SymmetricMode": True},
        }
        laplacian = splu(csc_array(diags_array(degrees) - links), **options)
        return laplacian.solve(self.masses(self.state, self.fog) - self.b)

    def advance(self, direction: HostArray) -> bool:
        """Take the longest step that lowers the error and leaves every cell a share of its mass."""
        state, fog = self.state, self.fog
        error, floor = self.error(state, fog), np.minimum(self.masses(state, fog), self.b) / 4
        length = min(1.0, 4 * self.length)
        while length > 1e-12:
            heights = state.heights + length * direction
            polygons = self.sites.cells_near(heights, state.polygons)
            if polygons is not None:
                trial = self.measured(heights, polygons)
                keeps_mass = (self.masses(trial, fog) >= floor).all()
                if keeps_mass and self.error(trial, fog) <= (1 - length / 8) * error:
                    self.state, self.length = trial, length
                    return True
            length /= 2
        return False


def _from_coarser(sites: Sites) -> HostArray:
    """Heights from a rough answer for a quarter of the sites, by a smooth convex extension of its own."""
    from scipy.spatial import KDTree

    pixels, y = sites.pixels, sites.y[sites.first]
    chosen = np.random.default_rng(0).choice(len(y), len(y) // 4, replace=False)
    groups = KDTree(y[chosen]).query(y)[1]
    weights = np.bincount(groups, sites.weights)
    means = np.stack([np.bincount(groups, sites.weights * axis) for axis in y.T], axis=1) / weights[:, None]
    coarse = Sites(pixels, means + pixels.centre, weights)
    newton = _Newton(coarse, 2 * _CELLS_IN_FOG / len(y), None)
    for _ in range(_MOST_COARSE_STEPS):
        if newton.step().done or newton.stuck:
            break
    cells = Diagram(coarse, newton.state.heights, newton.state.polygons)
    held = cells.masses > 0
    x = cells.centroids[held] - pixels.centre
    f = ((x - means[held]) ** 2).sum(axis=1) - cells.g[held]
    values = cloud(y[chosen[:128]], x).best(f, min(4, len(f)))[0]
    width = float(np.median(values[:, -1] - values[:, 0])) or pixels.radius**2
    heights = sites.heights(cloud(y, x).softmin(f + width * np.log(cells.masses[held]), width))
    # A little strict convexity keeps far-flung sites from sharing one point.
    return heights + 0.003 * (sites.spread_heights() - heights)
