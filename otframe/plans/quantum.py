"""A coupling of two quantum states."""

from __future__ import annotations

from typing import Any

from otframe.backends import Array, Immutable, Place, namespace
from otframe.backends.arrays import item_size
from otframe.backends.hermitian import is_complex, partial_traces, swapped
from otframe.backends.inputs import as_floats
from otframe.errors import DEFAULT_MAX_BYTES, InputError, require_fits


class QuantumPlan(Immutable):
    """A joint state: an nm×nm positive operator on the product of two spaces, in `numpy.kron` order."""

    def __init__(self, matrix: Array, dimensions: tuple[int, int]) -> None:
        self._matrix, self._dimensions = matrix, dimensions

    @property
    def shape(self) -> tuple[int, int]:
        return self._matrix.shape[0], self._matrix.shape[1]

    @property
    def T(self) -> QuantumPlan:
        """The coupling from the target to the source: the two spaces exchanged."""
        return QuantumPlan(swapped(self._matrix, *self._dimensions), self._dimensions[::-1])

    @property
    def marginals(self) -> tuple[Array, Array]:
        """The partial traces: the state left on the source's space, and on the target's."""
        return partial_traces(self._matrix, *self._dimensions)

    def dense(self, *, max_bytes: float = DEFAULT_MAX_BYTES) -> Array:
        """The nm×nm array."""
        size = self.shape[0] ** 2 * item_size(self._matrix) * (2 if is_complex(self._matrix) else 1)
        require_fits("A copy of this joint state", size, "Use its marginals, or plan @ vectors.", max_bytes)
        return namespace(self._matrix).astype(self._matrix, self._matrix.dtype, copy=True)

    def __matmul__(self, vectors: Any) -> Array:
        vectors = Place.of(self._matrix).receive(as_floats(vectors, "The plan's operand", allow_complex=True))
        if vectors.ndim not in (1, 2) or vectors.shape[0] != self.shape[1]:
            raise InputError(
                f"This plan applies to arrays with {self.shape[1]} rows, not {tuple(vectors.shape)}."
            )
        xp = namespace(vectors)
        dtype = xp.result_type(self._matrix, vectors)
        return xp.astype(self._matrix, dtype) @ xp.astype(vectors, dtype)

    def __repr__(self) -> str:
        return f"QuantumPlan({self._dimensions[0]}⊗{self._dimensions[1]})"
