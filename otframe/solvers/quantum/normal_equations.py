"""Linear systems in the two potentials (F, G), whose entries are laid end to end."""

from __future__ import annotations

from otframe.backends import Array, namespace
from otframe.backends import hermitian as h
from otframe.backends.arrays import precision
from otframe.solvers.scaling.newton import newton_solve


def flatten(f: Array, g: Array) -> Array:
    xp = namespace(f)
    return xp.concat([xp.reshape(f, (-1,)), xp.reshape(g, (-1,))])


def split(vector: Array, n: int, m: int) -> tuple[Array, Array]:
    xp = namespace(vector)
    return xp.reshape(vector[: n * n], (n, n)), xp.reshape(vector[n * n :], (m, m))


def sandwich(left: Array, right: Array, n: int, m: int) -> Array:
    """The matrix of (F, G) ↦ the partial traces of the Hermitian part of left · (F⊗I + I⊗G) · right."""
    xp = namespace(left)
    left, right = xp.reshape(left, (n, m, n, m)), xp.reshape(right, (n, m, n, m))

    def block(out: int, into: int) -> Array:
        rows, columns = (n, m)[out], (n, m)[into]
        kept, traced = (out, 2 + into), (1 - out, 3 - into)
        first = xp.reshape(xp.permute_dims(left, (*kept, *traced)), (rows * columns, -1))
        second = xp.reshape(xp.permute_dims(right, (3 - out, 1 - into, 2 + out, into)), (-1, rows * columns))
        product = xp.reshape(first @ second, (rows, columns, rows, columns))
        mirrored = xp.permute_dims(product, (2, 0, 3, 1))
        both = xp.permute_dims(product, (0, 2, 1, 3)) + h.conjugate(mirrored)
        return xp.reshape(both, (rows * rows, columns * columns)) / 2

    across = block(0, 1)
    return xp.concat(
        [xp.concat([block(0, 0), across], axis=1), xp.concat([h.adjoint(across), block(1, 1)], axis=1)]
    )


class System:
    """A positive system that is singular along the gauge (I, −I), scaled to a unit diagonal."""

    def __init__(self, matrix: Array, n: int, m: int) -> None:
        xp, self._sizes = namespace(matrix), (n, m)
        diagonal = h.real(xp.linalg.diagonal(matrix))
        self._unit = xp.maximum(diagonal, xp.max(diagonal) * precision(diagonal) ** 2) ** -0.5
        gauge = flatten(h.eye(n, matrix), -h.eye(m, matrix)) / self._unit
        gauge = gauge / xp.linalg.vector_norm(gauge)
        scaled = matrix * self._unit * self._unit[:, None] + gauge * gauge[:, None]
        self._matrix = h.shifted(scaled, 4 * precision(diagonal))

    def solve(self, first: Array, second: Array) -> tuple[Array, Array]:
        found = newton_solve(self._matrix, self._unit * flatten(first, second))
        f, g = split(self._unit * found, *self._sizes)
        return h.hermitian(f), h.hermitian(g)
