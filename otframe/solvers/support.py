"""Drop the atoms that have no mass, and put them back afterwards."""

from __future__ import annotations

from otframe.backends import Array, namespace
from otframe.backends.arrays import scatter_add, take
from otframe.geometry import Geometry


class Support:
    """The atoms of one measure that have mass."""

    def __init__(self, weights: Array) -> None:
        (self.indices,) = namespace(weights).nonzero(weights > 0)
        self._size = weights.shape[0]
        self.is_whole = self.indices.shape[0] == self._size

    def restrict(self, values: Array) -> Array:
        return values if self.is_whole else take(values, self.indices)

    def pad(self, values: Array) -> Array:
        """`values` at these atoms, and zero at the others."""
        return values if self.is_whole else scatter_add(self.indices, values, self._size)


def restricted(geometry: Geometry, rows: Support, columns: Support) -> Geometry:
    return geometry if rows.is_whole and columns.is_whole else geometry.subset(rows.indices, columns.indices)
