"""Finite volumes on a regular grid: masses in the cells, and fluxes on the faces between them.

Arrays are laid out as (time, channel, *grid). Each operator is a small matrix applied along one axis, so that
it is one matrix product on every backend.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from otframe.backends import Array, HostArray, from_host, namespace, to_host
from otframe.backends.arrays import divide, precision
from otframe.errors import InputError, require_fits


def along(matrix: Array | None, array: Array, axis: int) -> Array:
    """`matrix` applied to one axis of `array`; `None` is the identity."""
    if matrix is None:
        return array
    xp, before, after = namespace(array), array.shape[:axis], array.shape[axis + 1 :]
    size, rest = array.shape[axis], math.prod(after)
    if rest == 1:
        product = xp.reshape(array, (-1, size)) @ matrix.T
    else:
        product = matrix @ xp.reshape(array, (size, rest) if axis == 0 else (-1, size, rest))
    return xp.reshape(product, (*before, matrix.shape[0], *after))


def cosines(size: int) -> tuple[HostArray, HostArray]:
    """The orthonormal DCT-II matrix, and half the angle by which each mode turns from cell to cell."""
    angles = np.pi * np.arange(size) / (2 * size)
    basis = np.cos(np.outer(angles, 2 * np.arange(size) + 1))
    return basis / np.linalg.norm(basis, axis=1, keepdims=True), angles


def spacings(axes: Sequence[Array] | None, name: str) -> tuple[float, ...]:
    """The signed width of the cells along each axis of an evenly spaced grid."""
    if not axes:
        raise InputError(f"{name} must be on a grid. Declare it with Measure.grid(values).")
    widths = []
    for k, axis in enumerate(axes):
        x = to_host(axis).astype(np.float64)
        width = (x[-1] - x[0]) / max(len(x) - 1, 1)
        slack = 1e-4 * abs(width) + 4 * precision(axis) * abs(x).max()
        if width == 0 or abs(np.diff(x) - width).max() > slack:
            raise InputError(
                f"Axis {k} of {name} must have two cells or more, evenly spaced. Resample it, or drop the axis."
            )
        require_fits(f"The transforms along {len(x)} cells", 48 * len(x) ** 2, "Use a coarser grid.")
        widths.append(float(width))
    return tuple(widths)


def require_one_grid(first: Sequence[Array], second: Sequence[Array], names: str) -> None:
    """Of two evenly spaced grids."""
    for x, y in zip(map(to_host, first), map(to_host, second), strict=False):
        slack = 1e-3 * abs(x[1] - x[0])
        if len(first) != len(second) or x.shape != y.shape or abs(x - y).max() > slack:
            raise InputError(f"{names} must be on one grid, but their axes differ. Resample them.")


class Staggered:
    """The ways in which a cell's mass can change: through the faces across each axis, and by growth.

    With a flux wⱼ for each way, ∂ₜρ = Σ Gⱼᵀwⱼ, at the price Σ wⱼ² / Aⱼρ. Across an axis, G is the difference
    quotient and A the mean of the two cells. The walls carry no flux; they take the last cell's mass over √2,
    which makes AᵀA diagonal in the cosine basis, as GᵀG is.

    Args:
        shape: How many cells along each axis.
        widths: Their widths.
        like: Gives the place.
        growth: The length κ in the price κ²s²/ρ of a source s; `None` for no growth.

    Attributes:
        stiffness: The eigenvalues of Σ GᵀG, of the grid's shape.
        overlap: Those of Σ AᵀA.
    """

    def __init__(
        self, shape: Sequence[int], widths: Sequence[float], like: Array, growth: float | None = None
    ) -> None:
        self.growth = growth
        self._axes: list[_Axis] = []
        stiffness, overlap = np.full((), growth**-2 if growth else 0.0), np.full((), float(bool(growth)))
        for size, width in zip(shape, widths, strict=True):
            basis, angles = cosines(size)
            after, before = np.eye(size + 1, size), np.eye(size + 1, size, -1)
            mean, gradient = (after + before) / 2, (after - before) / width
            mean[[0, -1]] *= math.sqrt(2)
            gradient[[0, -1]] = 0
            self._axes.append(_Axis(*(from_host(matrix, like) for matrix in (mean, gradient, basis))))
            stiffness = np.add.outer(stiffness, (2 * np.sin(angles) / width) ** 2)
            overlap = np.add.outer(overlap, np.cos(angles) ** 2)
        self.stiffness, self.overlap = from_host(stiffness, like), from_host(overlap, like)

    def means(self, cells: Array) -> list[Array]:
        """Aⱼ of the cells, for each way."""
        faces = [along(axis.mean, cells, 2 + k) for k, axis in enumerate(self._axes)]
        return [*faces, cells] if self.growth else faces

    def gradients(self, cells: Array) -> list[Array]:
        """Gⱼ of the cells, for each way."""
        faces = [along(axis.gradient, cells, 2 + k) for k, axis in enumerate(self._axes)]
        return [*faces, cells / self.growth] if self.growth else faces

    def shares(self, faces: Sequence[Array]) -> Array:
        """Σ Aⱼᵀ of one array for each way."""
        first, *rest = (along(axis.mean.T, faces[k], 2 + k) for k, axis in enumerate(self._axes))
        return sum([*rest, faces[-1]] if self.growth else rest, first)

    def inflow(self, fluxes: Sequence[Array]) -> Array:
        """Σ Gⱼᵀwⱼ: the sources less the divergence."""
        first, *rest = (along(axis.gradient.T, fluxes[k], 2 + k) for k, axis in enumerate(self._axes))
        return sum([*rest, fluxes[-1] / self.growth] if self.growth else rest, first)

    def to_modes(self, cells: Array) -> Array:
        for k, axis in enumerate(self._axes):
            cells = along(axis.basis, cells, 2 + k)
        return cells

    def from_modes(self, modes: Array) -> Array:
        for k, axis in enumerate(self._axes):
            modes = along(axis.basis.T, modes, 2 + k)
        return modes

    def least_fluxes(self, inflow: Array) -> list[Array]:
        """The fluxes of least Euclidean norm that have this inflow, by a Poisson solve."""
        return self.gradients(self.from_modes(divide(self.to_modes(inflow), self.stiffness)))


class _Axis(NamedTuple):
    mean: Array
    gradient: Array
    basis: Array
