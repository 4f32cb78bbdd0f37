"""What it costs to set a distance of the source against a distance of the target."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

from otframe.backends import Array, Immutable, adapter_of, namespace
from otframe.backends.arrays import all_finite, full
from otframe.costs import Cost, SqEuclidean
from otframe.divergences import KL, Divergence
from otframe.errors import InputError
from otframe.geometry.base import spans
from otframe.geometry.point_cloud import cloud


class Loss(Immutable, ABC):
    """L(u, v), entry by entry."""

    #: Whether it is non-negative, convex, and least on sorted pairs, which the profile bound needs.
    regular: bool = True

    @abstractmethod
    def __call__(self, u: Array, v: Array) -> Array: ...

    def check(self, source: Array, target: Array) -> None:
        """Refuse distance matrices on which it is not finite."""

    def table(self, u: Array, v: Array, weights: Array) -> Array:
        """Σₛ weights[s] · L(u[s, i], v[s, j]), for each i and j."""
        n, m = u.shape[1], v.shape[1]
        xp, sums = namespace(u), full(n * m, 0.0, u)
        for span in spans(weights.shape[0], adapter_of(u).tile_size(u.device) // (n * m)):
            sums = sums + weights[span] @ xp.reshape(self(u[span, :, None], v[span, None, :]), (-1, n * m))
        return xp.reshape(sums, (n, m))


class SplitLoss(Loss):
    """L(u, v) = f(u) + g(v) + h(u) k(v), which turns the four-index sum into matrix products."""

    @abstractmethod
    def left(self, u: Array) -> tuple[Array, Array]:
        """f and h."""

    @abstractmethod
    def right(self, v: Array) -> tuple[Array, Array]:
        """g and k."""

    def table(self, u: Array, v: Array, weights: Array) -> Array:
        (f, h), (g, k) = self.left(u), self.right(v)
        return joined((weights[:, None] * h).T @ k, weights @ f, weights @ g)


def joined(products: Array, rows: Array, columns: Array) -> Array:
    """`products`, a temporary, plus a term for each row and one for each column."""
    products += rows[:, None]
    products += columns
    return products


class SquareLoss(SplitLoss):
    def __call__(self, u: Array, v: Array) -> Array:
        return (u - v) ** 2

    def left(self, u: Array) -> tuple[Array, Array]:
        return u * u, -2 * u

    def right(self, v: Array) -> tuple[Array, Array]:
        return v * v, v


class KLLoss(SplitLoss):
    def __init__(self, divergence: KL) -> None:
        self.divergence = divergence

    def __call__(self, u: Array, v: Array) -> Array:
        return self.divergence.weight * v * self.divergence.phi(u / v)

    def left(self, u: Array) -> tuple[Array, Array]:
        weight = self.divergence.weight
        return weight * (self.divergence.phi(u) - 1), -weight * u

    def right(self, v: Array) -> tuple[Array, Array]:
        return self.divergence.weight * v, namespace(v).log(v)

    def check(self, source: Array, target: Array) -> None:
        xp = namespace(source)
        if bool(xp.any(source < 0) | xp.any(target <= 0)):
            raise InputError(
                "The KL loss is infinite unless the source's entries are zero or more and the target's are "
                "positive, diagonal included. Compare similarities such as exp(−D), or add a constant."
            )


class CustomLoss(Loss):
    """Any cost on the line. It is held in a geometry, which checks it and moves it between backends."""

    def __init__(self, cost: Cost, like: Array) -> None:
        self.line = cloud(full((1, 1), 1.0, like), full((1, 1), 1.0, like), cost)
        self.regular = getattr(cost, "on_line", None) == "convex"

    def __call__(self, u: Array, v: Array) -> Array:
        return self.line._evaluate(u[..., None], v[..., None])

    def table(self, u: Array, v: Array, weights: Array) -> Array:
        sums = super().table(u, v, weights)
        if not all_finite(sums):
            raise InputError(f"The loss {self.line.cost!r} is NaN or infinite on some pair of distances.")
        return sums


class _Entrywise(Cost, Immutable):
    def __init__(self, function: Any) -> None:
        self.function = function

    def __call__(self, x: Array, y: Array) -> Array:
        return self.function(x[..., 0], y[..., 0])

    def __repr__(self) -> str:
        return str(getattr(self.function, "__name__", type(self.function).__name__))


def as_loss(loss: Any, like: Array) -> Loss:
    if loss is None or type(loss) is SqEuclidean:
        return SquareLoss()
    if type(loss) is KL:
        return KLLoss(loss)
    if isinstance(loss, Divergence | type) or not callable(loss):
        raise InputError(
            "loss must be None for the square, otframe.divergences.KL(), a Cost on the line, or a function of "
            f"two arrays of distances; got {loss!r}."
        )
    return CustomLoss(loss if isinstance(loss, Cost) else _Entrywise(loss), like)
