from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

from otframe.backends import Array, namespace
from otframe.backends.arrays import precision
from otframe.backends.gradients import detach, with_gradient_of
from otframe.distances.common import as_samples, value_of
from otframe.divergences import Divergence
from otframe.errors import InputError
from otframe.geometry import Geometry, Grid, PointCloud
from otframe.measures.measure import Measure
from otframe.problems.balanced import Balanced
from otframe.problems.epsilon import Relative
from otframe.problems.unbalanced import Unbalanced


def sinkhorn_divergence(
    x: Any, y: Any, *, epsilon: float | Relative, cost: Any = None, penalty: Any = None, **options: Any
) -> Array:
    """OT(x, y) − ½ OT(x, x) − ½ OT(y, y), each term solved to convergence. No root is taken.

    Args:
        x: A measure, a grid, a Gaussian, an `(n, d)` cloud, or `(n,)` samples on the line.
        y: Likewise.
        epsilon: ε. A `Relative` one is resolved between `x` and `y`, and serves all three terms.
        cost: A `Cost` or a function; ‖x − y‖² by default. Or a square matrix or a geometry, between the bins of
            two histograms.
        penalty: A divergence on both marginals, for any masses. The terms are then `Unbalanced`, and
            ε/2 (mass(x) − mass(y))² is added.
        **options: Passed to `solve`.
    """
    if options.get("init") is not None:
        raise InputError("sinkhorn_divergence solves three problems, so one init cannot serve. Leave it out.")
    terms = divergence_terms(x, y, epsilon, cost, penalty)
    return combined(terms, [value_of(problem, options) for problem in terms])


def divergence_terms(x: Any, y: Any, epsilon: float | Relative, cost: Any, penalty: Any) -> list[Any]:
    """The problems from x to y, from x to x, and from y to y."""
    if penalty is not None and not isinstance(penalty, Divergence):
        raise InputError(
            f"penalty must be one divergence for both marginals, such as KL(1.0), not {penalty!r}."
        )
    if cost is None or callable(cost):
        x, y = as_samples(x, "x"), as_samples(y, "y")
    declare: Any = Balanced if penalty is None else partial(Unbalanced, penalty=penalty)
    across = declare(x, y, cost, epsilon=epsilon)
    sides = zip((across.source, across.target), _own_costs(across, cost), strict=True)
    return [across, *(declare(measure, measure, own, epsilon=across.epsilon) for measure, own in sides)]


def combined(terms: Sequence[Any], values: Sequence[Array]) -> Array:
    """The divergence, from the values of `divergence_terms`."""
    across, (between, first, second) = terms[0], values
    value, size = between - (first + second) / 2, abs(first) + abs(second) + across.epsilon
    if isinstance(across, Unbalanced):
        value = value + across.epsilon / 2 * (across.source.mass - across.target.mass) ** 2
    # Only rounding is clipped: a cost whose kernel is not positive definite can make the divergence negative.
    found = detach(value)
    rounded = (found < 0) & (found > -16 * precision(found) * detach(size))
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
