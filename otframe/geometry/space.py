"""A measure together with the distances between its own atoms."""

from __future__ import annotations

from typing import Any

from otframe.backends import Array, Immutable, cached, move, namespace
from otframe.backends.arrays import full, item_size
from otframe.backends.inputs import common_place
from otframe.costs import Euclidean
from otframe.errors import InputError, require_fits
from otframe.geometry.base import ALL, Geometry
from otframe.geometry.cost_matrix import CostMatrix, stored_costs
from otframe.geometry.graph import Graph
from otframe.geometry.point_cloud import PointCloud, cloud
from otframe.measures.measure import Measure, as_measure, atoms, points_of


class Space(Immutable):
    """A metric-measure space, or any weighted network: the distances need not be symmetric or positive.

    Args:
        measure: The atoms. A bare 2-D array is a uniform cloud. With a matrix or a graph, a 1-D array is the
            weights, and they are uniform if it is left out.
        distance: A `Cost` or a function of the points, a square matrix, a `Geometry` or a networkx graph.
            Euclidean by default.

    Attributes:
        measure: The atoms.
        geometry: The distances between them.
    """

    measure: Measure
    geometry: Geometry

    def __init__(self, measure: Any = None, distance: Any = None) -> None:
        if distance is None and (isinstance(measure, Geometry) or _is_networkx(measure)):
            measure, distance = None, measure
        if distance is None or callable(distance):
            if measure is None:
                raise InputError("A Space needs points, or else a matrix or a graph as its distance.")
            measure = as_measure(measure, "measure")
            points = points_of(measure, "A Space without a distance matrix")
            geometry: Geometry = cloud(points, points, Euclidean() if distance is None else distance)
        else:
            geometry = _as_geometry(distance)
            size = geometry.shape[0]
            uniform = full(size, 1 / size, geometry.like)
            measure = as_measure(uniform if measure is None else measure, "measure", flat="histogram")
        if geometry.shape != (len(measure), len(measure)):
            raise InputError(
                f"distance has shape {geometry.shape}, but the measure has {len(measure)} atoms. "
                "It needs one row and one column for each atom."
            )
        if geometry.forbids:
            raise InputError(
                "distance has infinite entries, as between the parts of a disconnected graph. "
                "Pass a matrix with a finite number in their place, or one component at a time."
            )
        place = common_place([measure.weights, geometry.like])
        self.measure, self.geometry = move((measure, geometry), place)

    @property
    def matrix(self) -> Array:
        """All the distances, as an n×n array."""
        size = len(self) ** 2 * item_size(self.geometry.like)
        require_fits(f"The distances of {len(self)} atoms", size, "Read them with geometry.block().")
        return self.geometry.block(ALL, ALL)

    @cached
    def _is_symmetric(self) -> bool:
        geometry, xp = self.geometry, namespace(self.geometry.like)
        form = geometry._axis_sum() if isinstance(geometry, PointCloud) else None
        if form is not None and form.x.shape == form.y.shape and bool(xp.all(form.x == form.y)):
            return True
        return bool(xp.all((matrix := self.matrix) == matrix.T))

    def _part(self, indices: Array, weights: Array) -> Space:
        """Some of the atoms, with new weights."""
        return self._replace(measure=atoms(None, weights), geometry=self.geometry.subset(indices, indices))

    def __len__(self) -> int:
        return len(self.measure)

    def __repr__(self) -> str:
        return f"Space({len(self)} atoms, {getattr(self.geometry, 'cost', self.geometry)!r})"


def matrix_space(weights: Array, matrix: Array) -> Space:
    """A space from arrays that are already checked and in one place."""
    space = object.__new__(Space)
    space.measure, space.geometry = atoms(None, weights), stored_costs(matrix)
    return space


def as_space(value: Any, name: str) -> Space:
    """A `Space`; a measure or a cloud with Euclidean distances; or a graph with uniform weights."""
    try:
        return value if isinstance(value, Space) else Space(value)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def _is_networkx(value: Any) -> bool:
    return hasattr(value, "is_directed")


def _as_geometry(distance: Any) -> Geometry:
    if isinstance(distance, Geometry):
        return distance
    if _is_networkx(distance):
        return Graph(distance)
    if hasattr(distance, "tocoo"):
        raise InputError(
            "distance is a sparse matrix. Pass otframe.geometry.Graph(distance) to compare shortest paths, "
            "or .toarray() to compare the entries themselves."
        )
    try:
        return CostMatrix(distance)
    except InputError as error:
        raise InputError(f"distance: {error}") from None
