"""The projection onto the continuity equation, by one spectral solve in space and time."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from otframe.backends import Array, from_host, namespace
from otframe.backends.arrays import divide
from otframe.geometry.staggered import Staggered, along, cosines
from otframe.problems.fibres import Channels


class Point(NamedTuple):
    """The unknowns, with a copy of the masses for each use, so that the action is a sum of separate terms.

    Attributes:
        masses: In the cells, at the times that are not given.
        faces: For each way, the mass that carries its flux, in the middle of each step.
        fluxes: For each way.
    """

    masses: Array
    faces: list[Array]
    fluxes: list[Array]


class Projection:
    """Finds the nearest `Point` whose copies agree and whose fluxes account for every change of mass.

    Means and differences are all diagonal in the cosine basis in space, and between sines and cosines in time.

    Args:
        grid: The cells.
        fibre: What they hold.
        ends: The masses at times 0 and 1. With time 0 alone, there is one step and its end is free.
        steps: How many steps of time.
        weight: That of `Point.masses` in the squared distance.
    """

    def __init__(self, grid: Staggered, fibre: Channels, ends: Array, steps: int, weight: float) -> None:
        xp, self._grid, self._fibre, self._weight = namespace(ends), grid, fibre, weight
        basis, angles = cosines(steps)
        if ends.shape[0] == 1:
            sines, rates, overlaps, unknown = basis, np.ones(1), np.full(1, 0.25), 1
        else:
            sines = np.sqrt(2 / steps) * np.sin(np.outer(2 * angles, np.arange(1, steps)))
            rates, overlaps, unknown = 2 * steps * np.sin(angles), np.cos(angles) ** 2, steps - 1

        def on_axis(vector: Array, axis: int) -> Array:
            return xp.reshape(vector, (-1, *[1] * (ends.ndim - 1 - axis)))

        def timed(vector: Array) -> Array:
            return on_axis(from_host(vector, ends), 0)

        self._cosines, self._sines = from_host(basis, ends), from_host(sines, ends)
        self._mean = from_host((np.eye(steps, unknown) + np.eye(steps, unknown, -1)) / 2, ends)
        self._sums = from_host(np.tri(unknown, steps) / steps, ends)
        metric = weight + timed(overlaps) * on_axis(fibre.mass_gains, 1) * grid.overlap
        self._response = timed(rates) / metric
        symbol = timed(rates) * self._response + on_axis(fibre.flux_gains, 1) * grid.stiffness
        self._inverse = divide(xp.ones_like(symbol), symbol)
        # The unknown is the departure from the straight fade between the ends.
        first, self._change = ends[:1, ...], ends[-1:, ...] - ends[:1, ...]
        self._fade = first + timed(np.arange(1, unknown + 1) / steps) * self._change
        self._midway = first + timed((np.arange(steps) + 0.5) / steps) * self._change
        self._pull = self._gathered(self._fade, grid.means(fibre.extend(self._midway)))

    def start(self) -> Point:
        """The fade, with no flux."""
        faces = self._grid.means(self._fibre.extend(self._midway))
        return Point(self._fade, faces, [namespace(face).zeros_like(face) for face in faces])

    def _gathered(self, masses: Array, faces: list[Array]) -> Array:
        return self._weight * masses + along(self._mean.T, self._fibre.collect(self._grid.shares(faces)), 0)

    def _to_modes(self, array: Array, in_time: Array) -> Array:
        return self._grid.to_modes(along(self._fibre.basis, along(in_time, array, 0), 1))

    def __call__(self, point: Point) -> tuple[Point, Array]:
        """The projection, and the multiplier of the continuity equation."""
        grid, fibre = self._grid, self._fibre
        fluxes = [fibre.allowed(flux) for flux in point.fluxes]
        pull = self._to_modes(self._gathered(point.masses, point.faces) - self._pull, self._sines)
        missing = self._to_modes(self._change - fibre.share(grid.inflow(fluxes)), self._cosines)
        modes = grid.from_modes((self._response * pull + missing) * self._inverse)
        potential = along(self._cosines.T, along(None if fibre.basis is None else fibre.basis.T, modes, 1), 0)
        slopes = grid.gradients(fibre.offer(potential))
        fluxes = [flux + slope for flux, slope in zip(fluxes, slopes, strict=True)]
        departure = along(self._sums, fibre.share(grid.inflow(fluxes)) - self._change, 0)
        faces = grid.means(fibre.extend(self._midway + along(self._mean, departure, 0)))
        return Point(self._fade + departure, faces, fluxes), potential
