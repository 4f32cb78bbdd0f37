"""What a cell holds in dynamic transport, and the price of moving it. The channels lie along axis 1."""

from __future__ import annotations

import math

import numpy as np

from otframe.backends import Array, from_host, namespace
from otframe.backends.arrays import divide, largest, precision, total
from otframe.geometry.staggered import along, cosines
from otframe.measures.bures import compose, symmetric, trace


class Channels:
    """Masses u that move at the price wᵀM⁻¹w, with the mobility M = diag(u) + cohesion · Σu · qqᵀ.

    q is the constant unit vector. The second term acts as one more channel, of mass ⟨q, u⟩, whose flux is shared
    out among the others; every channel then has the scalar price w²/u.

    Attributes:
        basis: An orthogonal matrix that makes the next two diagonal; `None` without cohesion.
        mass_gains: The eigenvalues of `collect` after `extend`.
        flux_gains: Those of `share` after `offer`.
        mobility: The most that the sum of M's entries is, for a unit of mass.
        unit: The price of 1 for every unit of mass.
    """

    def __init__(self, count: int, cohesion: float, like: Array) -> None:
        self.basis = self._masses = self._fluxes = None
        common, gain = np.eye(count)[0] * bool(cohesion), cohesion * math.sqrt(count)
        self.mass_gains, self.flux_gains = from_host(1 + common, like), from_host(1 + gain * common, like)
        self.mobility, self.unit = 1 + cohesion * count, from_host(np.ones(count), like)
        if cohesion:
            basis = cosines(count)[0]
            self.basis = from_host(basis, like)
            self._masses, self._fluxes = (
                from_host(np.vstack([np.eye(count), factor * basis[0]]), like) for factor in (1, gain**0.5)
            )

    def extend(self, masses: Array) -> Array:
        """With the common channel."""
        return along(self._masses, masses, 1)

    def collect(self, extended: Array) -> Array:
        """The adjoint of `extend`."""
        return extended if self._masses is None else along(self._masses.T, extended, 1)

    def share(self, fluxes: Array) -> Array:
        """With the common channel's flux shared out."""
        return fluxes if self._fluxes is None else along(self._fluxes.T, fluxes, 1)

    def offer(self, potential: Array) -> Array:
        """The adjoint of `share`."""
        return along(self._fluxes, potential, 1)

    def allowed(self, fluxes: Array) -> Array:
        """The nearest fluxes of the right form."""
        return fluxes

    def positive(self, masses: Array) -> Array:
        """The nearest masses that are not negative."""
        return (masses + abs(masses)) / 2

    def mass(self, masses: Array) -> Array:
        """Each cell's, without the channel axis."""
        return namespace(masses).sum(masses, axis=1)

    def least(self, prices: Array) -> Array:
        """The lowest price of a unit of mass in each cell, without the channel axis."""
        return namespace(prices).min(prices, axis=1)

    def square(self, velocities: Array) -> Array:
        """The price of these velocities for each unit of mass."""
        return velocities * velocities

    def action(self, masses: Array, fluxes: Array) -> float:
        xp = namespace(masses)
        return total(xp.where(fluxes == 0, 0.0, divide(fluxes * fluxes, self.positive(masses), math.inf)))


class Matrices(Channels):
    """Positive matrices A, flattened, that move by symmetric fluxes P at the price tr(PᵀA⁻¹P)."""

    def __init__(self, size: int, like: Array) -> None:
        super().__init__(size * size, 0.0, like)
        self.size, self.unit = size, from_host(np.eye(size).ravel(), like)

    def unpack(self, array: Array) -> Array:
        """As `(time, *grid, k, k)`."""
        xp = namespace(array)
        return xp.reshape(xp.moveaxis(array, 1, -1), (array.shape[0], *array.shape[2:], self.size, self.size))

    def pack(self, matrices: Array) -> Array:
        xp = namespace(matrices)
        return xp.moveaxis(xp.reshape(matrices, (*matrices.shape[:-2], self.size**2)), -1, 1)

    def allowed(self, fluxes: Array) -> Array:
        return self.pack(symmetric(self.unpack(fluxes)))

    def positive(self, masses: Array) -> Array:
        return self.pack(positive_part(self.unpack(masses)))

    def mass(self, masses: Array) -> Array:
        return trace(self.unpack(masses))

    def least(self, prices: Array) -> Array:
        return namespace(prices).linalg.eigvalsh(symmetric(self.unpack(prices)))[..., 0]

    def square(self, velocities: Array) -> Array:
        matrices = self.unpack(velocities)
        return self.pack(matrices @ matrices.mT)

    def action(self, masses: Array, fluxes: Array) -> float:
        xp = namespace(masses)
        values, vectors = xp.linalg.eigh(self.unpack(masses))
        squares = xp.sum((vectors.mT @ self.unpack(fluxes)) ** 2, axis=-1)
        return total(squares / xp.clip(values, min=precision(values) * largest(values)))


def positive_part(matrices: Array) -> Array:
    values, vectors = namespace(matrices).linalg.eigh(matrices)
    return compose((values + abs(values)) / 2, vectors)
