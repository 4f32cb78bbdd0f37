"""Measures made of finitely many atoms."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from otframe.backends import Array, Immutable, Place, adapter_of, namespace
from otframe.backends.arrays import full, total
from otframe.backends.inputs import as_floats, common_place, require_finite, require_weights
from otframe.errors import InputError
from otframe.measures.axes import as_axes, cell_centres, default_axes, sizes


class Measure(Immutable):
    """Weighted atoms.

    Args:
        points: Positions, of shape `(n, d)`, or `(n,)` on the line.
        weights: Masses, of shape `(n,)`. They default to `1/n` and are never rescaled.

    Attributes:
        points: Always `(n, d)`; `None` for a histogram.
        weights: The masses, always `(n,)`.
        axes: For a grid, the coordinates along each axis; otherwise `None`.
    """

    points: Array | None
    weights: Array
    axes: tuple[Array, ...] | None = None

    def __init__(self, points: Any, weights: Any = None) -> None:
        points = as_points(points, "points")
        if weights is None:
            weights = full(points.shape[0], 1 / points.shape[0], points)
        else:
            weights = as_weights(weights, "weights", like=points)
            if weights.shape[0] != points.shape[0]:
                raise InputError(
                    f"weights has shape {tuple(weights.shape)} but points has shape {tuple(points.shape)}. "
                    "Give one weight for each row of points."
                )
            place = common_place([points, weights])
            points, weights = place.receive(points), place.receive(weights)
        snapshot = adapter_of(points).snapshot
        self.points, self.weights = snapshot(points), snapshot(weights)

    @staticmethod
    def histogram(weights: Any) -> Measure:
        """Atoms without positions, for a cost matrix or a graph."""
        weights = as_weights(weights, "weights")
        return atoms(None, adapter_of(weights).snapshot(weights))

    @staticmethod
    def grid(values: Any, axes: Any = None) -> Measure:
        """An image or a volume: one atom for each cell, numbered with the last axis running fastest.

        Args:
            values: The mass of each cell. It is never rescaled; see `normalized`.
            axes: One vector of coordinates for each axis of `values`. By default the centres of square
                cells, the longest side spanning [0, 1].
        """
        values = as_floats(values, "values")
        if values.ndim == 0 or 0 in values.shape:
            raise InputError(
                f"values must have at least one cell on each axis, not shape {tuple(values.shape)}."
            )
        require_weights(values, "values")
        axes = default_axes(values) if axes is None else as_axes(axes, "axes", like=values)
        if sizes(axes) != tuple(values.shape):
            raise InputError(
                f"axes have lengths {sizes(axes)} but values has shape {tuple(values.shape)}. "
                "Give one coordinate for each cell along each axis."
            )
        values = Place.of(axes[0]).receive(values)
        weights = adapter_of(values).snapshot(namespace(values).reshape(values, (-1,)))
        return atoms(cell_centres(axes), weights)._replace(axes=axes)

    @property
    def values(self) -> Array:
        """The weights, in the shape of the grid if there is one."""
        shape = sizes(self.axes) if self.axes else (len(self),)
        return namespace(self.weights).reshape(self.weights, shape)

    @property
    def mass(self) -> Array:
        return namespace(self.weights).sum(self.weights)

    def normalized(self) -> Measure:
        """The same atoms with total mass 1."""
        return self._replace(weights=self.weights / self.mass)

    def push(self, fn: Callable[[Array], Array]) -> Measure:
        """The image measure: `fn` takes all the `(n, d)` points at once, and returns the moved ones."""
        return Measure(fn(points_of(self, "push")), self.weights)

    def __len__(self) -> int:
        return int(self.weights.shape[0])

    def __repr__(self) -> str:
        where = "bins" if self.points is None else f"atoms in {self.points.shape[1]}-D"
        if self.axes:
            return f"Measure({'×'.join(map(str, sizes(self.axes)))} grid, mass {total(self.weights):.6g})"
        return f"Measure({len(self)} {where}, mass {total(self.weights):.6g})"


def atoms(points: Array | None, weights: Array) -> Measure:
    """A measure from arrays that are already checked and in one place."""
    measure = object.__new__(Measure)
    measure.points, measure.weights = points, weights
    return measure


def as_points(points: Any, name: str, like: Array | None = None) -> Array:
    """Finite positions of shape `(n, d)`."""
    points = as_floats(points, name, like)
    if points.ndim not in (1, 2):
        raise InputError(f"{name} must have shape (n, d) or (n,), not {tuple(points.shape)}. Reshape it.")
    if 0 in points.shape:
        raise InputError(f"{name} is empty, with shape {tuple(points.shape)}. Give at least one point.")
    require_finite(points, name)
    return points[:, None] if points.ndim == 1 else points


def as_weights(weights: Any, name: str, like: Array | None = None) -> Array:
    """Non-negative masses of shape `(n,)`."""
    weights = as_floats(weights, name, like)
    if weights.ndim == 2 and weights.shape[1] == 1:
        weights = weights[:, 0]
    if weights.ndim != 1 or weights.shape[0] == 0:
        raise InputError(f"{name} must have shape (n,) with n ≥ 1, not {tuple(weights.shape)}.")
    require_weights(weights, name)
    return weights


def points_of(measure: Measure, purpose: str) -> Array:
    if measure.points is None:
        raise InputError(
            f"{purpose} needs positions, and a histogram has none. Use Measure(points, weights)."
        )
    return measure.points


def as_measure(value: Any, name: str, *, flat: str | None = None) -> Measure:
    """A `Measure`, or a bare 2-D array as a uniform cloud.

    `flat` says what a bare 1-D array is: a "histogram", "samples" on the line, or (`None`) ambiguous.
    """
    if isinstance(value, Measure):
        return value
    if isinstance(value, Immutable):
        raise InputError(f"{name} must be a Measure of atoms here, not a {type(value).__name__}.")
    array = as_floats(value, name)
    if array.ndim == 1 and flat is None:
        raise InputError(
            f"{name} is a 1-D array of shape {tuple(array.shape)}, which could be positions or weights. "
            f"Write Measure({name}) for points on the line, or Measure.histogram({name}) with a cost matrix."
        )
    try:
        return Measure.histogram(array) if array.ndim == 1 and flat == "histogram" else Measure(array)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
