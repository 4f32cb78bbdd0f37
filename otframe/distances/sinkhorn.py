from __future__ import annotations

from typing import Any

from otframe.backends import Array, namespace
from otframe.backends.arrays import precision
from otframe.backends.gradients import detach, with_gradient_of
from otframe.dispatch.solve import solve
from otframe.distances.wasserstein import as_samples
from otframe.errors import InputError
from otframe.geometry import Geometry, Grid, PointCloud
from otframe.measures.measure import Measure
from otframe.problems.balanced import Balanced
from otframe.problems.epsilon import Relative


def sinkhorn_divergence(
    x: Any, y: Any, *, epsilon: float | Relative, cost: Any = None, **options: Any
) -> Array:
    """OT(x, y) − ½ OT(x, x) − ½ OT(y, y), each term solved to convergence. No root is taken.

    Args:
        x: A measure, a grid, a Gaussian, an `(n, d)` cloud, or `(n,)` samples on the line.
        y: Likewise.
        epsilon: ε. A `Relative` one is resolved between `x` and `y`, and serves all three terms.
        cost: A `Cost` or a function; ‖x − y‖² by default. Or a square matrix or a geometry, between the bins of
            two histograms.
        **options: Passed to `solve`.
    """
    if options.get("init") is not None:
        raise InputError("sinkhorn_divergence solves three problems, so one init cannot serve. Leave it out.")
    if cost is None or callable(cost):
        x, y = as_samples(x, "x"), as_samples(y, "y")
    across = Balanced(x, y, cost, epsilon=epsilon)
    within = [
        Balanced(measure, measure, own, epsilon=across.epsilon)
        for measure, own in zip((across.source, across.target), _own_costs(across, cost), strict=True)
    ]
    between, first, second = (solve(problem, **options).value for problem in (across, *within))
    value = between - (first + second) / 2
    # Only rounding is clipped: a cost whose kernel is not positive definite can make the divergence negative.
    found, size = detach(value), detach(abs(first) + abs(second) + across.epsilon)
    rounded = (found < 0) & (found > -16 * precision(found) * size)
    return with_gradient_of(namespace(found).where(rounded, 0.0, found)[()], value)


def _own_costs(across: Any, cost: Any) -> tuple[Any, Any]:
    """The costs from the source to itself, and from the target to itself."""
    if cost is None or callable(cost):
        return cost, cost
    geometry: Geometry = across.geometry
    if isinstance(geometry, Grid):
        return Grid(geometry.axes, cost=geometry.cost), Grid(geometry.target_axes, cost=geometry.cost)
    if isinstance(geometry, PointCloud):
        return geometry._replace(y=geometry.x), geometry._replace(x=geometry.y)
    if not _share_bins(across.source, across.target):
        raise InputError(
            "sinkhorn_divergence also needs the costs within x and within y, so a matrix or a geometry serves "
            "only two histograms on the same bins. Pass points and a cost function."
        )
    return geometry, geometry


def _share_bins(source: Measure, target: Measure) -> bool:
    if source.points is None or target.points is None:
        return len(source) == len(target)
    same_shape = source.points.shape == target.points.shape
    return same_shape and bool(namespace(source.points).all(source.points == target.points))
