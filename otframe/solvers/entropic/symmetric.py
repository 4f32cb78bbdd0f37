"""Entropic transport from a measure to itself, where one potential serves both sides."""

from __future__ import annotations

import math

import numpy as np

from otframe.backends import Array, Place, from_host, namespace
from otframe.backends.arrays import dot, finite, log, precision, readable, total
from otframe.backends.gradients import constant_work
from otframe.geometry import Geometry, PointCloud
from otframe.geometry.stored_kernels import steady_transforms
from otframe.plans import GibbsPlan
from otframe.problems.balanced import Balanced, marginal_error
from otframe.problems.base import Result
from otframe.problems.report import Status
from otframe.solvers.base import Solver
from otframe.solvers.entropic.sinkhorn import entropic_plan, warm_potentials
from otframe.solvers.entropic.stacks import SinkhornStacks
from otframe.solvers.loop import Run, Step
from otframe.solvers.registry import register
from otframe.solvers.scaling.anderson import Anderson
from otframe.solvers.scaling.scheme import Sweep

_PROBES = 64
_MOST_SWEEPS = 60


@register
class SymmetricSinkhorn(SinkhornStacks, Solver[Balanced]):
    """Averages the potential with its soft c-transform, which converges in a few passes at any ε."""

    name = "symmetric_sinkhorn"
    problem_type = Balanced
    warm_starts = True
    takes_numpy_views = True

    def declines(self, problem: Balanced) -> str | None:
        if not problem.epsilon:
            return "it needs epsilon > 0"
        geometry = problem.geometry
        same_points = not isinstance(geometry, PointCloud) or _equal(geometry.x, geometry.y)
        if not (same_points and _equal(problem.source.weights, problem.target.weights)):
            return "it needs the source to equal the target"
        return (
            None if _looks_symmetric(geometry) else "it needs symmetric costs that are least on the diagonal"
        )

    def estimate(self, problem: Balanced) -> float:
        return 1e-3 + 1.5e-9 * math.prod(problem.geometry.shape)

    def solve(self, problem: Balanced, run: Run) -> Result:
        geometry, a, epsilon = problem.geometry.prepared(), problem.source.weights, problem.epsilon
        if geometry.forbids:
            run._require_feasible(Balanced(a, a, geometry=geometry))
        start = warm_potentials(run, geometry.shape)
        f = _potential(
            geometry, a, epsilon, namespace(a).zeros_like(a) if start is None else sum(start) / 2, run
        )
        plan = GibbsPlan(geometry, a, a, f, f, epsilon)
        # The symmetry was only sampled, so the plain iteration finishes whatever is left.
        if run.status is Status.CONVERGED and not marginal_error(plan, a, a) <= run.tol:
            plan = entropic_plan(geometry, a, a, epsilon, run, f)
        return Result(plan._replace(geometry=problem.geometry, marginals=plan.marginals), (plan.f, plan.g))


def _equal(first: Array, second: Array) -> bool:
    if first is second or first.shape != second.shape:
        return first is second
    same = readable(first) == readable(second)
    return bool(namespace(same).all(same))


def _looks_symmetric(geometry: Geometry) -> bool:
    with constant_work(Place.of(geometry.like)):
        picked = from_host(
            np.unique(np.linspace(0, geometry.shape[0] - 1, _PROBES).astype(np.int64)), geometry.like
        )
        costs = geometry.subset(picked, picked).block(slice(None), slice(None))
        xp = namespace(costs)
        slack = 64 * precision(costs) * xp.max(xp.where(xp.isfinite(costs), abs(costs), 0.0))
        mirrored, diagonal = costs <= costs.T + slack, xp.linalg.diagonal(costs)
        return bool(xp.all(mirrored & (diagonal <= costs + slack) & xp.isfinite(diagonal)))


def _potential(geometry: Geometry, a: Array, epsilon: float, start: Array, run: Run) -> Array:
    xp, wide, mass = namespace(a), Place.of(a).widened(), total(a)
    weights, transforms = wide.receive(a), steady_transforms(geometry, epsilon, run.tol / 10)
    logs = log(weights)

    def transform(f: Array) -> Array:
        return finite(transforms.rows(f + epsilon * logs))

    def sweep(f: Array) -> Sweep:
        image = transform(f)
        sent = xp.exp(logs + (f - image) / epsilon)
        objective = 2 * dot(f, weights) - epsilon * xp.sum(sent)
        return Sweep(
            xp.where(weights > 0, (f + image) / 2, image), objective, 2 * xp.sum(abs(sent - weights)) / mass
        )

    method = Anderson(sweep, wide.receive(start), weights, epsilon)

    def step() -> Step:
        count = run.stride
        for _ in range(count):
            method.advance()
        residual = float(method.best.residual)
        return Step(residual, count, done=residual <= run.tol or run.iterations >= _MOST_SWEEPS)

    run.iterate(step)
    found = method.best.image
    return Place.of(a).receive(found if bool(xp.all(a > 0)) else xp.where(a > 0, found, transform(found)))
