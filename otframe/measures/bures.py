"""Functions of positive semidefinite matrices, with any leading batch axes.

Autograd through `eigh` divides by differences of eigenvalues, so each gradient is written out here. It is
finite at equal eigenvalues. Along a null direction, where the true slope is infinite, that part is dropped.
The work is done in float64 where the device has it.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

from otframe.backends import Array, Place, adapter_of, namespace
from otframe.backends.arrays import divide, precision


def symmetric(matrix: Array) -> Array:
    return (matrix + matrix.mT) / 2


def identity(like: Array) -> Array:
    return namespace(like).eye(like.shape[-1], dtype=like.dtype, device=like.device)


def trace(matrix: Array) -> Array:
    xp = namespace(matrix)
    return xp.sum(xp.linalg.diagonal(matrix), axis=-1)


def compose(values: Array, vectors: Array) -> Array:
    """V diag(values) Vᵀ."""
    return (vectors * values[..., None, :]) @ vectors.mT


def denoised(values: Array) -> Array:
    """Eigenvalues or singular values, with those that rounding alone explains set to zero."""
    xp = namespace(values)
    noise = 4 * math.sqrt(values.shape[-1]) * precision(values)
    return xp.where(values > noise * xp.max(values, axis=-1, keepdims=True), values, 0.0)


def spectrum(matrix: Array) -> tuple[Array, Array]:
    """The ascending, non-negative eigenvalues and the eigenvectors, as wide constants."""
    wide = Place.of(matrix).widened().receive(adapter_of(matrix).detach(matrix))
    values, vectors = namespace(wide).linalg.eigh(symmetric(wide))
    return denoised(values), vectors


def with_backward(
    value: Array, inputs: Sequence[Array], backward: Callable[[Array], Sequence[Array]]
) -> Array:
    """A wide constant `value`, in the precision of the inputs and with their gradients from `backward`."""
    place = Place.of(inputs[0])
    if not any(place.adapter.tracks_gradient(array) for array in inputs):
        return place.receive(value)

    def narrow(gradient: Array) -> list[Array]:
        return [place.receive(part) for part in backward(place.widened().receive(gradient))]

    return place.adapter.with_backward([place.receive(value)], inputs, narrow)[0]


def _compose_inverse(values: Array, vectors: Array) -> Array:
    """V diag(1 / values) Vᵀ, leaving out the zeros. The reciprocals themselves could overflow."""
    scaled = divide(vectors, values[..., None, :] ** 0.5)
    return scaled @ scaled.mT


def psd_sqrt(matrix: Array) -> Array:
    """The positive semidefinite square root."""
    values, vectors = spectrum(matrix)
    roots = values**0.5

    def backward(gradient: Array) -> list[Array]:
        # In the eigenbasis, the slopes are the root's divided differences (Daleckii and Krein).
        slopes = divide(vectors.mT @ symmetric(gradient) @ vectors, roots[..., None] + roots[..., None, :])
        return [vectors @ slopes @ vectors.mT]

    return with_backward(compose(roots, vectors), [matrix], backward)


def constant_sqrt(matrix: Array) -> Array:
    """The square root as a wide constant."""
    values, vectors = spectrum(matrix)
    return compose(values**0.5, vectors)


def squared_bures(A: Array, B: Array) -> Array:
    """tr A + tr B − 2 tr (A^½ B A^½)^½, for broadcastable stacks. Never negative, and accurate near A = B."""
    xp = namespace(A)
    first, second = constant_sqrt(A), constant_sqrt(B)
    left, values, right = xp.linalg.svd(first @ second)
    # The Procrustes form: a sum of squares, where the traces would cancel.
    value = xp.sum((first @ left - second @ right.mT) ** 2, axis=(-2, -1))

    def backward(gradient: Array) -> list[Array]:
        maps = (_compose_inverse(denoised(values), vectors) for vectors in (second @ right.mT, first @ left))
        return [gradient[..., None, None] * (identity(T) - T) for T in maps]

    return with_backward(value, xp.broadcast_arrays(A, B), backward)


def damped(values: Array, epsilon: float) -> Array:
    """The positive root μ of μ² = εμ/2 + σ², for each singular value σ of A^½ B^½. It is σ when ε = 0."""
    return epsilon / 4 + namespace(values).hypot(values, namespace(values).full_like(values, epsilon / 4))


def bures_map(A: Array, B: Array, epsilon: float = 0.0) -> Array:
    """The symmetric T ⪰ 0 with TAT + εT/2 = B: the slope of E[y | x] under the optimal coupling.

    With ε = 0 it is A^-½ (A^½ B A^½)^½ A^-½. Where A is singular, pseudo-inverses stand in.
    """
    xp = namespace(A)
    first, second = constant_sqrt(A), constant_sqrt(B)
    left, values, right = xp.linalg.svd(first @ second)
    values = damped(denoised(values), epsilon)
    T = _compose_inverse(values, second @ right.mT)

    def backward(gradient: Array) -> list[Array]:
        # dT (AT + ε/4) + (TA + ε/4) dT = dB − T dA T, a Sylvester equation that this basis makes diagonal.
        basis, sums = xp.linalg.pinv(first) @ left, values[..., None] + values[..., None, :] - epsilon / 2
        in_B = first @ left @ divide(basis.mT @ symmetric(gradient) @ basis, sums) @ (first @ left).mT
        return [-T @ in_B @ T, in_B]

    return with_backward(T, xp.broadcast_arrays(A, B), backward)


def is_regular(matrix: Array) -> bool:
    return bool(namespace(matrix).all(spectrum(matrix)[0] > 0))
