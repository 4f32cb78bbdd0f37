"""What every problem between two discrete measures shares: declaring it, and reading its plan."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from otframe.backends import Array, Place, adapter_of, move, namespace
from otframe.backends.arrays import arange, full, item_size, take
from otframe.backends.gradients import constant_work, detach
from otframe.backends.inputs import as_floats, common_place
from otframe.costs import Cost, SqEuclidean
from otframe.errors import GradientError, InputError, require_fits
from otframe.geometry import CostMatrix, Geometry, Grid, PointCloud
from otframe.geometry.grid import is_separable
from otframe.geometry.point_cloud import cloud
from otframe.measures.measure import Measure, as_measure, as_points, atoms, points_of
from otframe.plans import GibbsPlan
from otframe.problems.base import Problem, Solution
from otframe.problems.epsilon import Relative, resolve_epsilon


def declare_pair(source: Any, target: Any, cost: Any, geometry: Any) -> tuple[Measure, Measure, Geometry]:
    """Two measures and the geometry between them, checked and in one place."""
    if geometry is not None and cost is not None:
        raise InputError("Give cost or geometry, not both: a geometry holds its own cost.")
    if geometry is not None and not isinstance(geometry, Geometry):
        raise InputError(f"geometry must be a Geometry, not a {type(geometry).__name__}. Pass it as cost=.")
    if isinstance(cost, Geometry):
        geometry = cost
    elif cost is not None and not callable(cost):
        if isinstance(cost, str):
            raise InputError(
                f"cost is the string {cost!r}. Pass an object such as otframe.costs.Euclidean()."
            )
        geometry = CostMatrix(cost)
    flat = None if geometry is None else "histogram"
    source, target = as_measure(source, "source", flat=flat), as_measure(target, "target", flat=flat)
    if geometry is None:
        geometry = derive_geometry(source, target, cost)
    if geometry.shape != (len(source), len(target)):
        raise InputError(
            f"The cost has shape {geometry.shape}, but source has {len(source)} atoms and target has "
            f"{len(target)}. It needs one row for each source atom and one column for each target atom."
        )
    a, b, like = source.weights, target.weights, geometry.like
    if Place.of(a) == Place.of(b) == Place.of(like):
        return source, target, geometry
    return move((source, target, geometry), common_place([a, b, like]))


def derive_geometry(source: Measure, target: Measure, cost: Any) -> Geometry:
    """The geometry of a cost function between the atoms of two measures."""
    if source.points is None or target.points is None:
        name = "source" if source.points is None else "target"
        raise InputError(f"{name} is a histogram, with no positions. Pass a cost matrix, or give it points.")
    if source.axes and target.axes and (cost is None or is_separable(cost)):
        return Grid(source.axes, target.axes, cost)
    return cloud(source.points, target.points, cost)


def as_new_points(points: Any, x: Array) -> Array:
    """Points to be mapped, checked against the source's `x` and in its place."""
    points = as_floats(points.points if isinstance(points, Measure) else points, "points", x)
    if adapter_of(points) is not adapter_of(x) and adapter_of(points).tracks_gradient(points):
        raise GradientError("This solution cannot carry the points' gradient. Use solution.to('torch').")
    given = tuple(points.shape)
    points = Place.of(x).receive(as_points(points, "points"))
    if points.shape[1] != x.shape[1]:
        raise InputError(f"points must have shape (k, {x.shape[1]}), like the source's, not {given}.")
    return points


class PairwiseProblem(Problem):
    """A problem between two discrete measures.

    Attributes:
        source: The first measure.
        target: The second.
        geometry: The costs between their atoms.
        epsilon: The regularisation, as a number.
    """

    source: Measure
    target: Measure
    geometry: Geometry
    epsilon: float

    def _declare(self, source: Any, target: Any, cost: Any, geometry: Any, epsilon: float | Relative) -> None:
        self.source, self.target, self.geometry = declare_pair(source, target, cost, geometry)
        self.epsilon = resolve_epsilon(epsilon, self.geometry, self.source.weights, self.target.weights)

    @property
    def like(self) -> Array:
        return self.source.weights

    @property
    def cost(self) -> Cost | None:
        """The cost function, if the geometry has one."""
        return getattr(self.geometry, "cost", None)

    def _transport_cost(self, solution: Solution) -> Array:
        return solution.plan._cost(self.geometry)

    def _positions(self, side: str, purpose: str) -> Array:
        measure: Measure = getattr(self, side)
        if measure.points is None and isinstance(self.geometry, PointCloud):
            return self.geometry.x if side == "source" else self.geometry.y
        return points_of(measure, purpose)

    def _map(self, solution: Solution, points: Any) -> Array:
        """The barycentric projection of the plan."""
        y = self._positions("target", "map")
        return (self.cost or SqEuclidean()).average(y, self._averaging(solution, points))

    def _averaging(self, solution: Solution, points: Any) -> Callable[[Array], Array]:
        """The function that averages `(m, k)` values on the target over where each point, or each atom, goes.

        An entropic plan extends to any point through its potential. Otherwise a point with no mass of its own
        follows the nearest atom that has some: exact potentials are tied at every atom, and cannot decide.
        """
        plan = solution.plan
        if points is not None:
            points = self._new_points(points)
        if isinstance(plan, GibbsPlan):
            if points is None:
                return plan._row_means
            if self.cost is None:
                raise InputError(
                    "Mapping new points needs a cost function, and this problem has only a matrix."
                )
            return plan._replace(
                geometry=cloud(points, self._positions("target", "map"), self.cost)
            )._row_means
        xp, sends = namespace(self.like), plan.marginals[0] > 0
        if points is None and bool(xp.all(sends)):
            return plan._row_means
        x, (senders,) = self._positions("source", "Mapping points that carry no mass"), xp.nonzero(sends)
        if senders.shape[0] == 0:
            raise InputError("This plan moves no mass, so it has no map.")
        with constant_work(Place.of(x)):
            neighbours = cloud(detach(x if points is None else points), detach(take(x, senders)))
            nearest = take(senders, neighbours.best(full(senders.shape, 0.0, x), 1)[1][:, 0])
        followed = nearest if points is not None else xp.where(sends, arange(x.shape[0], x), nearest)
        return lambda values: take(plan._row_means(values), followed)

    def _new_points(self, points: Any) -> Array:
        return as_new_points(points, self._positions("source", "Mapping new points"))

    def _interpolate(self, solution: Solution, t: float) -> Measure:
        x, y = self._positions("source", "interpolate"), self._positions("target", "interpolate")
        size = solution.plan._most_entries(0.0) * (3 * x.shape[1] + 3) * item_size(x)
        require_fits("The interpolant", size, "Move the pairs from plan.sample(k), or use map(), instead.")
        rows, columns, masses = solution.plan._entries()
        return atoms((self.cost or SqEuclidean()).geodesic(take(x, rows), take(y, columns), t), masses)

    def _described(self, *options: str) -> str:
        epsilon = [f"epsilon={self.epsilon:.4g}"] if self.epsilon else []
        return f"{type(self).__name__}({', '.join([repr(self.geometry), *options, *epsilon])})"

    def __repr__(self) -> str:
        return self._described()
