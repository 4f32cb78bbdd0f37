"""Measures without atoms: a piecewise constant density, and a law known by its samples."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from otframe.backends import (
    Array,
    HostArray,
    Immutable,
    Place,
    adapter_of,
    cached,
    from_host,
    namespace,
    to_host,
)
from otframe.backends.arrays import on_cpu, total
from otframe.backends.inputs import (
    as_count,
    as_floats,
    as_generator,
    common_place,
    require_finite,
    require_weights,
)
from otframe.errors import InputError
from otframe.measures.axes import as_axes, default_axes, sizes
from otframe.measures.measure import as_points

_RESULT = "The result of draw"


class Density(Immutable):
    """A density that is constant on each cell of a grid, and zero outside it.

    Args:
        values: The mass per unit of volume in each cell. It is never rescaled; see `normalized()`.
        axes: The centres of the cells along each axis, rising or falling; cells meet halfway between them.
            By default the cells are square, and the longest side spans [0, 1].
    """

    def __init__(self, values: Any, axes: Any = None) -> None:
        values = as_floats(values, "values")
        if not values.ndim or 0 in values.shape:
            raise InputError(
                f"values must have at least one cell along each axis, not shape {tuple(values.shape)}."
            )
        require_weights(values, "values")
        self._square_cells = axes is None
        axes = default_axes(values) if axes is None else as_axes(axes, "axes", values)
        if sizes(axes) != tuple(values.shape):
            raise InputError(
                f"values has shape {tuple(values.shape)}, but the axes have sizes {sizes(axes)}."
            )
        values = common_place([values, *axes]).receive(values)
        self.values, self.axes = adapter_of(values).snapshot(values), axes
        for k, edges in enumerate(self._edges):
            steps = np.diff(edges if self._square_cells else to_host(axes[k]))
            if not len(steps) or not ((steps > 0).all() or (steps < 0).all()):
                raise InputError(
                    f"axes[{k}] needs two or more centres, in strict order, to give cells a width."
                )

    @property
    def dimension(self) -> int:
        return len(self.axes)

    @cached
    def _edges(self) -> tuple[HostArray, ...]:
        if self._square_cells:
            return tuple(np.arange(size + 1) / max(self.values.shape) for size in self.values.shape)
        padded = (
            np.pad(to_host(axis).astype(np.float64), 1, "reflect", reflect_type="odd") for axis in self.axes
        )
        return tuple((centres[:-1] + centres[1:]) / 2 for centres in padded)

    @cached
    def _volumes(self) -> HostArray:
        return np.asarray(math.prod(np.ix_(*(np.abs(np.diff(edges)) for edges in self._edges))))

    @cached
    def _levels(self) -> HostArray:
        """The share of the mass in the cells up to each one."""
        levels = np.cumsum(to_host(self.values) * self._volumes)
        return levels / levels[-1]

    @property
    def mass(self) -> Array:
        return namespace(self.values).sum(self.values * from_host(self._volumes, self.values))

    def normalized(self) -> Density:
        """The same shape with total mass 1."""
        return self._replace(values=self.values / self.mass)

    def sample(self, k: int, seed: Any = 0) -> Array:
        """`(k, d)` independent draws; `seed` may be a NumPy generator."""
        return self._drawn(as_count(k, "k"), as_generator(seed))

    def _drawn(self, count: int, random: np.random.Generator) -> Array:
        drawn = np.searchsorted(self._levels, random.random(count), side="right")
        cells = zip(self._edges, np.unravel_index(drawn, tuple(self.values.shape)), strict=True)
        points = [edges[i] + random.random(count) * (edges[i + 1] - edges[i]) for edges, i in cells]
        return from_host(np.stack(points, axis=1), self.values)

    def __repr__(self) -> str:
        return f"Density({'×'.join(map(str, self.values.shape))} cells, mass {total(self.mass):.6g})"


class Sampler(Immutable):
    """A probability measure known by its samples.

    Args:
        draw: `draw(count, random)` returns `(count, d)` independent points, or `(count,)` on the line.
            `random` is a NumPy generator; draw from it, and one seed gives one result.
    """

    def __init__(self, draw: Callable[[int, np.random.Generator], Any]) -> None:
        if not callable(draw):
            raise InputError(f"draw must be a function of (count, random), not a {type(draw).__name__}.")
        self.draw = draw
        first = as_points(self._called(3, np.random.default_rng(0)), _RESULT)
        self._example = adapter_of(first).detach(first)

    @property
    def dimension(self) -> int:
        return int(self._example.shape[1])

    @property
    def mass(self) -> Array:
        return namespace(self._example).ones_like(self._example[0, 0])

    def sample(self, k: int, seed: Any = 0) -> Array:
        """`(k, d)` independent draws; `seed` may be a NumPy generator."""
        points = self._drawn(as_count(k, "k"), as_generator(seed))
        require_finite(points, _RESULT)
        return points

    def _drawn(self, count: int, random: np.random.Generator) -> Array:
        """For a solver's loop: draws on a device are not searched for NaN, which would wait for it."""
        points = self._called(count, random)
        if points.shape[1] != self.dimension:
            raise InputError(
                f"draw gave points in {self.dimension}-D at first, and now in {points.shape[1]}-D."
            )
        if on_cpu(points):
            require_finite(points, _RESULT)
        return Place.of(self._example).receive(points)

    def _called(self, count: int, random: np.random.Generator) -> Array:
        points = as_floats(self.draw(count, random), _RESULT)
        if points.ndim not in (1, 2) or points.shape[0] != count:
            raise InputError(
                f"draw({count}, random) must return {count} rows, not shape {tuple(points.shape)}."
            )
        return points[:, None] if points.ndim == 1 else points

    def _probes(self) -> tuple[Array, ...]:
        return (self._called(3, np.random.default_rng(0)),)

    def __repr__(self) -> str:
        return f"Sampler({self.dimension}-D)"
