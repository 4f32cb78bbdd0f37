"""Quantum states."""

from __future__ import annotations

import math
from typing import Any

from otframe.backends import Array, Immutable, Place, adapter_of, namespace
from otframe.backends.arrays import precision
from otframe.backends.hermitian import as_hermitian, hermitian, trace
from otframe.errors import InputError


class DensityMatrix(Immutable):
    """A positive semidefinite Hermitian matrix, real or complex. Its trace is its mass, and is never rescaled.

    Eigenvalues within rounding error of zero count as zero, so pure and rank-deficient states are exact.
    """

    def __init__(self, matrix: Any) -> None:
        matrix = as_hermitian(matrix, "matrix")
        adapter = adapter_of(matrix)
        values = namespace(matrix).linalg.eigvalsh(hermitian(adapter.detach(matrix)))
        least, most = float(values[0]), float(values[-1])
        if most <= 0 or least < -max(1e-6, 100 * precision(matrix)) * most:
            raise InputError(
                f"matrix is not positive: its eigenvalues run from {least:.3g} to {most:.3g}. "
                "A state has none below zero and at least one above; clip them if they are only noise."
            )
        self.matrix = adapter.snapshot(matrix)
        self._declared_precision = precision(matrix)

    @property
    def mass(self) -> Array:
        return trace(self.matrix)

    def normalized(self) -> DensityMatrix:
        """The same state with trace 1."""
        return self._replace(matrix=self.matrix / self.mass)

    def _support(self) -> tuple[Array, Array]:
        """The nonzero eigenvalues and their eigenvectors, as constants, in float64 where the device has it."""
        xp, matrix = namespace(self.matrix), adapter_of(self.matrix).detach(self.matrix)
        noise = 4 * math.sqrt(len(self)) * max(self._declared_precision, precision(matrix))
        values, vectors = xp.linalg.eigh(hermitian(Place.of(matrix).widened().receive(matrix)))
        null = int(xp.sum(xp.astype(values <= noise * values[-1], xp.int32)))
        return values[null:], vectors[:, null:]

    def __len__(self) -> int:
        return int(self.matrix.shape[0])

    def __repr__(self) -> str:
        mass = float(adapter_of(self.matrix).detach(self.mass))
        return f"DensityMatrix({len(self)}×{len(self)}, trace {mass:.6g})"
