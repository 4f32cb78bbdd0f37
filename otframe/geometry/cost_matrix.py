"""Costs given entry by entry."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

from otframe.backends import Array, Immutable, adapter_of, namespace
from otframe.backends.arrays import item_size, on_cpu
from otframe.backends.inputs import as_floats, first_position
from otframe.errors import InputError
from otframe.geometry import compiled
from otframe.geometry.base import DEFAULT_MEMORY_BUDGET, Geometry

if TYPE_CHECKING:
    from otframe.kernels.tiles import Costs


class CostMatrix(Geometry, Immutable):
    """An n×m matrix of costs; `inf` forbids a pair. It is not copied, so leave it unchanged while in use."""

    _cheap_subsets = True

    def __init__(self, matrix: Any) -> None:
        matrix = as_floats(matrix, "cost")
        if matrix.ndim != 2 or 0 in matrix.shape:
            raise InputError(
                f"cost must be a matrix of shape (n, m) with n, m ≥ 1, not {tuple(matrix.shape)}."
            )
        require_costs(matrix, "cost")
        self.matrix = matrix

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape[0], self.matrix.shape[1]

    @property
    def like(self) -> Array:
        return self.matrix

    @property
    def memory_budget(self) -> float:  # type: ignore[override]
        # Whoever holds the matrix can hold a kernel of its size.
        return max(DEFAULT_MEMORY_BUDGET, math.prod(self.shape) * item_size(self.matrix))

    @property
    def T(self) -> CostMatrix:
        return self._replace(matrix=self.matrix.T)

    def block(self, rows: slice, columns: slice) -> Array:
        return self.matrix[rows, columns]

    def subset(self, rows: Array, columns: Array) -> CostMatrix:
        return self._replace(matrix=self.matrix[rows[:, None], columns[None, :]])

    def entries(self, rows: Array, columns: Array) -> Array:
        return self.matrix[rows, columns]

    def _fused(self) -> Costs | None:
        return compiled.matrix(self.matrix) if on_cpu(self.matrix) else None

    def _gradient_strips(self) -> list[slice]:
        return [slice(0, self.shape[0])]  # the gradient is n×m anyway

    def __repr__(self) -> str:
        return f"CostMatrix({self.shape[0]}×{self.shape[1]})"


def stored_costs(matrix: Array) -> CostMatrix:
    """A geometry from a floating-point matrix that is already checked."""
    geometry = object.__new__(CostMatrix)
    geometry.matrix = matrix
    return geometry


def require_costs(costs: Array, name: str, first_row: int = 0) -> None:
    """Refuse NaN and −inf in a block of costs that starts at `first_row`."""
    xp = namespace(costs)
    costs = adapter_of(costs).detach(costs)
    if not float(xp.min(costs)) > -math.inf:
        row, column = first_position(~(costs > -math.inf))[1:-1].split(", ")
        raise InputError(
            f"{name}[{int(row) + first_row}, {column}] is NaN or −inf. Costs are numbers, or +inf to forbid a pair."
        )
