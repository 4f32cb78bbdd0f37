"""Grids whose cells hold a vector of masses, or a positive matrix."""

from __future__ import annotations

from typing import Any

from otframe.backends import Array, Immutable, Place, adapter_of, namespace
from otframe.backends.arrays import largest, precision
from otframe.backends.inputs import as_floats, first_position, require_finite, require_weights
from otframe.errors import InputError
from otframe.measures.bures import symmetric, trace
from otframe.measures.measure import Measure


class ValuedGrid(Immutable):
    """What `VectorGrid` and `MatrixGrid` share.

    Attributes:
        values: What the cells hold.
        axes: The coordinates along each axis.
    """

    values: Array
    axes: tuple[Array, ...]

    def _declare(self, values: Array, masses: Array, axes: Any) -> None:
        #: The mass in each cell: the sum of its channels, or its trace.
        self._cells = Measure.grid(masses, axes)
        self.axes = self._cells.axes or ()
        self.values = adapter_of(self.axes[0]).snapshot(Place.of(self.axes[0]).receive(values))

    def __repr__(self) -> str:
        return f"{type(self).__name__}({'×'.join(map(str, self.values.shape))})"


class VectorGrid(ValuedGrid):
    """Several masses in each cell, such as the channels of a colour image.

    Args:
        values: Non-negative, of shape `(*grid, channels)`.
        axes: As for `Measure.grid`.
    """

    def __init__(self, values: Any, axes: Any = None) -> None:
        values = as_floats(values, "values")
        if values.ndim < 2 or 0 in values.shape:
            raise InputError(f"values must have shape (*grid, channels), not {tuple(values.shape)}.")
        require_weights(values, "values")
        self._declare(values, namespace(values).sum(values, axis=-1), axes)


class MatrixGrid(ValuedGrid):
    """A real positive semidefinite matrix in each cell, such as a diffusion tensor.

    Args:
        values: Of shape `(*grid, k, k)`.
        axes: As for `Measure.grid`.
    """

    def __init__(self, values: Any, axes: Any = None) -> None:
        values = as_floats(values, "values")
        if values.ndim < 3 or 0 in values.shape or values.shape[-1] != values.shape[-2]:
            raise InputError(f"values must have shape (*grid, k, k), not {tuple(values.shape)}.")
        require_finite(values, "values")
        xp, fixed = namespace(values), adapter_of(values).detach(values)
        slack = 100 * precision(values) * largest(values)
        for fault, wrong in (
            ("is not symmetric", xp.any(abs(fixed - fixed.mT) > slack, axis=(-2, -1))),
            ("has a negative eigenvalue", xp.linalg.eigvalsh(fixed)[..., 0] < -slack),
        ):
            if bool(xp.any(wrong)):
                raise InputError(
                    f"values{first_position(wrong)} {fault}. Give positive semidefinite matrices."
                )
        self._declare(symmetric(values), xp.clip(trace(values), min=0.0), axes)
