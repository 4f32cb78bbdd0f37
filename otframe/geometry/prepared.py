"""Soft-mins for a geometry that has work of its own to do once for each ε."""

from __future__ import annotations

from collections.abc import Callable

from otframe.backends import Array
from otframe.geometry.base import Geometry
from otframe.geometry.transforms import SoftTransforms

Softmin = Callable[[Array], Array]


class PreparedTransforms(SoftTransforms):
    """Both functions return their argument's precision."""

    def __init__(self, geometry: Geometry, epsilon: float, rows: Softmin, columns: Softmin) -> None:
        super().__init__(geometry, epsilon)
        self._rows, self._columns = rows, columns

    def rows(self, g: Array) -> Array:
        return self._rows(g)

    def columns(self, f: Array) -> Array:
        return self._columns(f)
