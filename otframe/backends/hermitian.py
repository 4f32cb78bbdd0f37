"""Hermitian matrices, real or complex, and operators on a product of two spaces in `numpy.kron` order."""

from __future__ import annotations

from collections.abc import Callable

from otframe.backends.adapter import Array
from otframe.backends.arrays import largest, precision
from otframe.backends.inputs import as_floats, first_position, require_finite
from otframe.backends.registry import adapter_of, namespace
from otframe.errors import InputError


def is_complex(matrix: Array) -> bool:
    return bool(namespace(matrix).isdtype(matrix.dtype, "complex floating"))


def conjugate(array: Array) -> Array:
    return namespace(array).conj(array) if is_complex(array) else array


def adjoint(matrix: Array) -> Array:
    return conjugate(matrix).mT


def hermitian(matrix: Array) -> Array:
    return (matrix + adjoint(matrix)) / 2


def real(array: Array) -> Array:
    return namespace(array).real(array) if is_complex(array) else array


def eye(size: int, like: Array) -> Array:
    return namespace(like).eye(size, dtype=like.dtype, device=like.device)


def diagonal(values: Array, like: Array) -> Array:
    """The matrix with this diagonal, complex if `like` is."""
    return eye(values.shape[0], like) * values


def shifted(matrix: Array, shift: Array | float) -> Array:
    """matrix + shift · I."""
    return matrix + shift * eye(matrix.shape[0], matrix)


def trace(matrix: Array) -> Array:
    xp = namespace(matrix)
    return xp.sum(real(xp.linalg.diagonal(matrix)))


def inner(first: Array, second: Array) -> Array:
    """The real part of tr(first · second)."""
    return namespace(first).sum(real(first * second.mT))


def compose(values: Array, vectors: Array) -> Array:
    return (vectors * values) @ adjoint(vectors)


def apply(function: Callable[[Array], Array], matrix: Array) -> Array:
    """`function` of a Hermitian matrix, through its eigenvalues."""
    values, vectors = namespace(matrix).linalg.eigh(matrix)
    return compose(function(values), vectors)


def floored(values: Array) -> Array:
    """Eigenvalues of a positive matrix, raised to the level below which they are rounding noise."""
    xp = namespace(values)
    return xp.maximum(
        values, xp.max(values) * precision(values) ** 1.25 + xp.finfo(values.dtype).smallest_normal
    )


def log(matrix: Array) -> Array:
    """Of a positive matrix; finite even if rounding has made it singular."""
    return apply(lambda values: namespace(values).log(floored(values)), matrix)


def trace_norm(matrix: Array) -> Array:
    xp = namespace(matrix)
    return xp.sum(abs(xp.linalg.eigvalsh(matrix)))


def kron(first: Array, second: Array) -> Array:
    shape = first.shape[0] * second.shape[0], first.shape[1] * second.shape[1]
    return namespace(first).reshape(first[:, None, :, None] * second[None, :, None, :], shape)


def kron_sum(first: Array, second: Array) -> Array:
    """first ⊗ I + I ⊗ second."""
    return kron(first, eye(second.shape[0], first)) + kron(eye(first.shape[0], first), second)


def swapped(operator: Array, n: int, m: int) -> Array:
    """The same operator with its two spaces exchanged."""
    xp = namespace(operator)
    return xp.reshape(xp.permute_dims(xp.reshape(operator, (n, m, n, m)), (1, 0, 3, 2)), operator.shape)


def partial_traces(operator: Array, n: int, m: int) -> tuple[Array, Array]:
    """What is left on the first space, n×n, and on the second, m×m."""
    xp = namespace(operator)
    blocks = xp.reshape(operator, (n, m, n, m))
    first, second = (
        xp.linalg.diagonal(xp.permute_dims(blocks, axes)) for axes in ((0, 2, 1, 3), (1, 3, 0, 2))
    )
    return xp.sum(first, axis=-1), xp.sum(second, axis=-1)


def as_hermitian(matrix: object, name: str) -> Array:
    """A finite square matrix that equals its adjoint up to rounding."""
    array = as_floats(matrix, name, allow_complex=True)
    if array.ndim != 2 or array.shape[0] != array.shape[1] or array.shape[0] == 0:
        raise InputError(f"{name} must be a square matrix, not of shape {tuple(array.shape)}.")
    require_finite(array, name)
    constant = adapter_of(array).detach(array)
    skew = abs(constant - adjoint(constant)) > max(1e-6, 100 * precision(array)) * largest(abs(constant))
    if bool(namespace(array).any(skew)):
        raise InputError(
            f"{name} is not Hermitian: {name}{first_position(skew)} is not the conjugate of its mirror entry. "
            "If that is only noise, pass (M + M.conj().T) / 2."
        )
    return array
