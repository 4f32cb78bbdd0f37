"""How the costs of tuples of S atoms are held."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from otframe.backends import Array, Immutable, Place, adapter_of, namespace
from otframe.backends.arrays import arange, full, logsumexp, take
from otframe.backends.inputs import as_floats, first_position
from otframe.errors import GradientError, InputError, require_fits
from otframe.geometry.base import ALL, Geometry

_WORKING_COPIES = 6  # the costs, the plan, and the temporaries between them


class JointGeometry(Immutable, ABC):
    """The tensor of costs C[i₁, …, i_S]."""

    shape: tuple[int, ...]

    @abstractmethod
    def entries(self, indices: Sequence[Array]) -> Array:
        """C at the tuples (indices[0][k], …, indices[S − 1][k])."""

    @abstractmethod
    def _build(self) -> Array: ...

    def tensor(self) -> Array:
        """All the costs, if there is room to work on them."""
        require_tensor_fits(self.shape, "Use fewer atoms, or a PairwiseSum cost on a chain or a tree.")
        return self._build()


def require_tensor_fits(shape: tuple[int, ...], way_out: str) -> None:
    size = _WORKING_COPIES * 8 * math.prod(map(float, shape))
    require_fits(f"Working on a {spelled(shape)} tensor", size, way_out)


def require_joint_costs(costs: Array, name: str) -> None:
    costs = adapter_of(costs).detach(costs)
    if not float(namespace(costs).min(costs)) > -math.inf:
        where = first_position(~(costs > -math.inf))
        raise InputError(f"{name}{where} is NaN or −inf. Use a number, or +inf to forbid it.")


class StoredTensor(JointGeometry):
    def __init__(self, costs: Array) -> None:
        self.costs, self.shape = costs, tuple(costs.shape)

    def entries(self, indices: Sequence[Array]) -> Array:
        return self.costs[tuple(indices)]

    def _build(self) -> Array:
        return self.costs


class PairTerms(JointGeometry):
    """Σ factor · Cᵢⱼ over pairs of axes."""

    def __init__(self, terms: dict[tuple[int, int], tuple[Any, Geometry]], shape: tuple[int, ...]) -> None:
        self.terms, self.shape = terms, shape

    def entries(self, indices: Sequence[Array]) -> Array:
        return sum(
            factor * geometry.entries(indices[i], indices[j])
            for (i, j), (factor, geometry) in self.terms.items()
        )

    def _build(self) -> Array:
        like = next(iter(self.terms.values()))[1].like
        xp, costs = namespace(like), full(self.shape, 0.0, like)
        for (i, j), (factor, geometry) in self.terms.items():
            block = geometry.block(ALL, ALL)
            require_joint_costs(block, f"The cost of the pair {(i, j)} at ")
            sizes = tuple(size if axis in (i, j) else 1 for axis, size in enumerate(self.shape))
            costs = costs + xp.reshape(factor * (block if i < j else block.T), sizes)
        return costs


class PointFunction(JointGeometry):
    """A user's function of S points. It is always called where the points were declared."""

    def __init__(self, function: Callable[..., Array], points: tuple[Array, ...]) -> None:
        self.function, self.points = function, points
        self.shape = tuple(cloud.shape[0] for cloud in points)
        self._home = _Home(points[0][:1, :])
        self._call([cloud[:1, :] for cloud in points])

    def entries(self, indices: Sequence[Array]) -> Array:
        return self._call([take(cloud, index) for cloud, index in zip(self.points, indices, strict=True)])

    def _build(self) -> Array:
        like = self.points[0]
        xp, adapter, size = namespace(like), adapter_of(like), math.prod(self.shape)
        step = max(1, adapter.tile_size(like.device) // like.shape[1])

        def part(start: int) -> Array:
            return self.entries(unravel(arange(min(step, size - start), like) + start, self.shape))

        parts = [adapter.recompute(partial(part, start)) for start in range(0, size, step)]
        costs = xp.reshape(xp.concat(parts), self.shape)
        require_joint_costs(costs, "The cost between points ")
        return costs

    def _call(self, points: list[Array]) -> Array:
        here, home = Place.of(points[0]), Place.of(self._home.like)
        if (home.adapter, home.device) == (here.adapter, here.device):
            costs = self.function(*points)
        else:
            with home.adapter.activate(home.device), home.adapter.no_gradients():
                costs = self.function(*map(home.receive, points))
        costs = as_floats(costs, "The result of the cost", like=points[0])
        if tuple(costs.shape) != (points[0].shape[0],):
            raise InputError(
                f"The cost returned shape {tuple(costs.shape)} for points of shape {tuple(points[0].shape)}. "
                "Reduce over the last axis only, as in sum(..., axis=-1)."
            )
        if adapter_of(costs) is not here.adapter and adapter_of(costs).tracks_gradient(costs):
            raise GradientError("The cost has torch parameters: give the points as torch tensors too.")
        return here.receive(costs)

    def _probes(self) -> tuple[Array, ...]:
        return (self._call([cloud[:1, :] for cloud in self.points]),)


class _Home:
    """Holds an array out of the reach of `move`."""

    def __init__(self, like: Array) -> None:
        self.like = adapter_of(like).detach(like)


def unravel(positions: Array, shape: tuple[int, ...]) -> tuple[Array, ...]:
    """The index along each axis of positions in the flattened tensor."""
    return tuple(positions // math.prod(shape[axis + 1 :]) % size for axis, size in enumerate(shape))


def along(vector: Array, axis: int, count: int) -> Array:
    """`vector`, shaped to broadcast along one of `count` axes."""
    return namespace(vector).reshape(vector, tuple(-1 if other == axis else 1 for other in range(count)))


def outer_sum(vectors: Sequence[Array]) -> Array:
    return sum(along(vector, axis, len(vectors)) for axis, vector in enumerate(vectors))


def joint_transform(costs: Array, folded: Sequence[Array], axis: int, epsilon: float) -> Array:
    """The best potential along `axis`, given the others with their weights folded in; soft if ε > 0."""
    xp = namespace(costs)
    others = sum(along(own, s, len(folded)) for s, own in enumerate(folded) if s != axis)
    rows = xp.reshape(xp.moveaxis(costs - others, axis, 0), (costs.shape[axis], -1))
    return -epsilon * logsumexp(rows / -epsilon) if epsilon else xp.min(rows, axis=1)


def spelled(shape: tuple[int, ...]) -> str:
    if len(shape) > 4 and len(set(shape)) == 1:
        return f"{shape[0]}^{len(shape)}"
    return "×".join(map(str, shape))
