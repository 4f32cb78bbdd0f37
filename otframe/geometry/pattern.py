"""Which pairs a sparse matrix lists. It stays on the host, shared by every copy of its geometry."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np

from otframe.backends import Array, HostArray, from_host, to_host
from otframe.backends.arrays import take
from otframe.backends.gradients import detach
from otframe.backends.inputs import as_floats
from otframe.errors import InputError


class Pattern:
    """Distinct pairs in row-major order. The value of pair k is at `slots[k]` in an array kept elsewhere."""

    def __init__(self, rows: HostArray, columns: HostArray, shape: tuple[int, int]) -> None:
        keys = np.asarray(rows, np.int64) * shape[1] + columns
        self.shape, self.slots = shape, np.argsort(keys, kind="stable")
        self._keys = keys[self.slots]
        self.rows, self.columns = np.divmod(self._keys, max(shape[1], 1))
        #: Row i has the pairs from `starts[i]` up to `starts[i + 1]`.
        self.starts = np.searchsorted(self.rows, np.arange(shape[0] + 1))

    def __len__(self) -> int:
        return len(self.slots)

    @cached_property
    def T(self) -> Pattern:
        flipped = Pattern(self.columns, self.rows, self.shape[::-1])
        flipped.slots, flipped.T = self.slots[flipped.slots], self
        return flipped

    def find(self, rows: HostArray, columns: HostArray) -> HostArray:
        """The slots of these pairs; `len(self)` for one that is not listed."""
        keys = np.asarray(rows, np.int64) * self.shape[1] + columns
        if not len(self):
            return np.zeros_like(keys)
        places = np.minimum(np.searchsorted(self._keys, keys), len(self) - 1)
        return np.where(self._keys[places] == keys, self.slots[places], len(self))

    def select(self, rows: HostArray, columns: HostArray) -> tuple[HostArray, HostArray, HostArray]:
        """The rows, columns and slots of the pairs in a submatrix, whose indices may repeat."""
        new_rows, pairs = expand_ranges(self.starts[rows], self.starts[rows + 1])
        order = np.argsort(columns, kind="stable")
        starts = np.concatenate([[0], np.cumsum(np.bincount(columns, minlength=self.shape[1]))])
        kept, places = expand_ranges(starts[self.columns[pairs]], starts[self.columns[pairs] + 1])
        return new_rows[kept], order[places], self.slots[pairs[kept]]

    @cached_property
    def tables(self) -> list[tuple[HostArray, HostArray, HostArray]]:
        """Rows of like length, padded to one width: their indices, and tables of their columns and slots.

        Dense reductions then serve on any backend, and padding at most doubles the entries.
        """
        lengths = np.diff(self.starts)
        classes = np.frexp(np.maximum(lengths - 1, 0))[1]
        columns, slots, tables = np.append(self.columns, 0), np.append(self.slots, len(self)), []
        for size in np.unique(classes):
            (rows,) = np.nonzero(classes == size)
            steps = np.arange(max(1, lengths[rows].max()))
            pairs = np.where(steps < lengths[rows, None], self.starts[rows, None] + steps, len(self))
            tables.append((rows, columns[pairs], slots[pairs]))
        return tables


def expand_ranges(starts: HostArray, stops: HostArray) -> tuple[HostArray, HostArray]:
    """Every member of every range, and before it the number of its range."""
    lengths = stops - starts
    owners = np.repeat(np.arange(len(starts)), lengths)
    return owners, np.arange(len(owners)) + (stops - np.cumsum(lengths))[owners]


def is_sparse(matrix: Any) -> bool:
    return hasattr(matrix, "tocoo") or "sparse" in str(getattr(matrix, "layout", ""))


def listed_entries(matrix: Any, name: str) -> tuple[HostArray, HostArray, Array]:
    """The rows, columns and values of a SciPy, CuPy or torch sparse matrix, with duplicates summed."""
    if len(matrix.shape) != 2 or 0 in matrix.shape:
        raise InputError(f"{name} must have shape (n, m) with n, m ≥ 1, not {tuple(matrix.shape)}.")
    if hasattr(matrix, "tocoo"):
        listed = matrix.tocoo(copy=True)
        listed.sum_duplicates()
        rows, columns, values = listed.row, listed.col, listed.data
    else:
        listed = matrix.to_sparse_coo().coalesce()
        (rows, columns), values = listed.indices(), listed.values()
    return to_host(rows), to_host(columns), as_floats(values, name)


def finite_entries(
    rows: HostArray, columns: HostArray, values: Array, shape: tuple[int, int], name: str
) -> tuple[Pattern, Array]:
    """The pattern and a copy of the values, less those that are +inf."""
    numbers = to_host(detach(values))
    if len(wrong := np.flatnonzero(~(numbers > -math.inf))):
        raise InputError(
            f"{name}[{rows[wrong[0]]}, {columns[wrong[0]]}] is NaN or −inf. Give a number, or leave it out."
        )
    kept = np.flatnonzero(numbers < math.inf)
    return Pattern(rows[kept], columns[kept], shape), take(values, from_host(kept, values))
