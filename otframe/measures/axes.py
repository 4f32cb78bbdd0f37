"""The coordinates of a grid's cells, axis by axis."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from otframe.backends import Array, adapter_of, namespace
from otframe.backends.arrays import arange
from otframe.backends.inputs import as_floats, common_place, require_finite
from otframe.errors import InputError


def default_axes(values: Array) -> tuple[Array, ...]:
    """The centres of square cells, the longest side spanning [0, 1]."""
    xp = namespace(values)
    return tuple(
        (xp.astype(arange(size, values), values.dtype) + 0.5) / max(values.shape) for size in values.shape
    )


def as_axes(axes: Any, name: str, like: Array | None = None) -> tuple[Array, ...]:
    """Checked copies, in one place, of one coordinate vector for each axis. A bare vector is one axis."""
    if getattr(axes, "ndim", 0) == 2:
        axes = [axes[k, :] for k in range(axes.shape[0])]
    elif getattr(axes, "ndim", 0) == 1:
        axes = [axes]
    if not isinstance(axes, Sequence) or isinstance(axes, str) or not axes:
        raise InputError(f"{name} must be a list with one vector of coordinates for each axis, not {axes!r}.")
    vectors = [as_floats(axis, f"{name}[{k}]", like) for k, axis in enumerate(axes)]
    for k, vector in enumerate(vectors):
        if vector.ndim != 1 or vector.shape[0] == 0:
            raise InputError(
                f"{name}[{k}] must be a vector of coordinates, not of shape {tuple(vector.shape)}. "
                "Give one for each axis, as in [rows, columns]."
            )
        require_finite(vector, f"{name}[{k}]")
    place = common_place(vectors if like is None else [*vectors, like])
    return tuple(adapter_of(moved).snapshot(moved) for moved in map(place.receive, vectors))


def sizes(axes: Sequence[Array]) -> tuple[int, ...]:
    return tuple(int(axis.shape[0]) for axis in axes)


def cell_centres(axes: Sequence[Array]) -> Array:
    """All the cells as `(n, d)` points, the last axis running fastest."""
    xp = namespace(axes[0])
    return xp.reshape(xp.stack(xp.meshgrid(*axes, indexing="ij"), axis=-1), (-1, len(axes)))
