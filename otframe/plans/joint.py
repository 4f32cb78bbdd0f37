"""Couplings of several measures."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from itertools import combinations
from typing import TYPE_CHECKING, Any

import array_api_extra as xpx
import numpy as np

from otframe.backends import Array, HostArray, Immutable, Place, cached, from_host, namespace, to_host
from otframe.backends.arrays import inner_product, item_size, log, scatter_add, take
from otframe.backends.gradients import constant_work
from otframe.backends.inputs import as_count, as_generator, as_number
from otframe.errors import DEFAULT_MAX_BYTES, InputError, require_fits
from otframe.geometry.joint import JointGeometry, along, spelled
from otframe.plans.base import Plan, pick
from otframe.plans.dense import DensePlan
from otframe.plans.sparse import SparsePlan

if TYPE_CHECKING:
    from scipy.sparse import coo_array


class JointPlan(Immutable, ABC):
    """The tensor P of masses on tuples of S atoms.

    Attributes:
        shape: The number of atoms of each measure.
    """

    shape: tuple[int, ...]

    @property
    @abstractmethod
    def _like(self) -> Array: ...

    @abstractmethod
    def _marginal(self, axis: int) -> Array: ...

    @abstractmethod
    def _pair(self, i: int, j: int) -> Plan: ...

    @abstractmethod
    def _dense(self) -> Array: ...

    @abstractmethod
    def _draw(self, k: int, random: np.random.Generator) -> Sequence[HostArray]: ...

    @cached
    def marginals(self) -> tuple[Array, ...]:
        """The masses that it puts on the atoms of each measure."""
        return tuple(self._marginal(axis) for axis in range(len(self.shape)))

    def marginal(self, i: int, j: int) -> Plan:
        """The plan from measure `i` to measure `j`, with the others summed out."""
        i, j = as_count(i, "i", least=0), as_count(j, "j", least=0)
        if i == j or max(i, j) >= len(self.shape):
            raise InputError(
                f"marginal takes two different positions from 0 to {len(self.shape) - 1}, not {i} and {j}. "
                "For one measure, use marginals[i]."
            )
        return self._pair(i, j)

    def dense(self, *, max_bytes: float = DEFAULT_MAX_BYTES) -> Array:
        """The S-way array."""
        size = math.prod(map(float, self.shape)) * item_size(self._like)
        way_out = "Use plan.marginal(i, j) or plan.sample(k), or raise max_bytes."
        require_fits(f"A dense {spelled(self.shape)} plan", size, way_out, max_bytes)
        return self._dense()

    def sparse(self, threshold: float = 0.0, *, max_bytes: float = DEFAULT_MAX_BYTES) -> coo_array:
        """The entries above `threshold`, as an S-way SciPy array on the host, without gradients."""
        from scipy.sparse import coo_array

        with constant_work(Place.of(self._like)):
            indices, masses = self._entries(as_number(threshold, "threshold"), max_bytes)
        return coo_array((to_host(masses), tuple(map(to_host, indices))), shape=self.shape)

    def sample(self, k: int, seed: Any = 0) -> tuple[Array, ...]:
        """For each measure, its atoms' indices in `k` independent draws from the plan."""
        with constant_work(Place.of(self._like)):
            drawn = self._draw(as_count(k, "k", least=0), as_generator(seed))
        return tuple(from_host(np.ascontiguousarray(indices), self._like) for indices in drawn)

    def _entries(self, threshold: float, max_bytes: float) -> tuple[tuple[Array, ...], Array]:
        tensor = self.dense(max_bytes=max_bytes)
        indices = tuple(namespace(tensor).nonzero(tensor > threshold))
        return indices, tensor[indices]

    def _cost(self, geometry: JointGeometry) -> Array:
        """⟨C, P⟩."""
        costs = geometry.tensor()  # first, since it refuses what is too large
        return inner_product(self._dense(), costs)

    def _information(self, weights: Sequence[Array]) -> Array:
        """Σ P log(P / ⊗aₛ)."""
        pairs = zip(self.marginals, weights, strict=True)
        return negentropy(self._dense()) - sum(inner_product(have, log(want)) for have, want in pairs)

    def _overlaps(self) -> Array:
        """The block matrix of the pairwise marginals: how a tilt of the entries moves the marginals."""
        xp, axes = namespace(self._like), range(len(self.shape))
        blocks = {(s, s): xpx.create_diagonal(own, xp=xp) for s, own in enumerate(self.marginals)}
        for i, j in combinations(axes, 2):
            blocks[i, j] = self._pair(i, j)._dense()
            blocks[j, i] = blocks[i, j].T
        return xp.concat([xp.concat([blocks[i, j] for j in axes], axis=1) for i in axes])

    def _plus(self, other: SparseJoint) -> JointPlan:
        return DenseJoint(self._dense() + other._dense())

    def _scaled(self, axis: int, factors: Array) -> JointPlan:
        return DenseJoint(self._dense() * along(factors, axis, len(self.shape)))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> HostArray:
        return np.array(to_host(self.dense()), dtype=dtype)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({spelled(self.shape)})"


class DenseJoint(JointPlan):
    def __init__(self, tensor: Array) -> None:
        self._tensor, self.shape = tensor, tuple(tensor.shape)

    @property
    def _like(self) -> Array:
        return self._tensor

    def _summed(self, *kept: int) -> Array:
        # One axis at a time, which keeps the rounding error of float32 small.
        tensor = self._tensor
        for axis in sorted(set(range(len(self.shape))) - set(kept), reverse=True):
            tensor = namespace(tensor).sum(tensor, axis=axis)
        return tensor

    def _marginal(self, axis: int) -> Array:
        return self._summed(axis)

    def _pair(self, i: int, j: int) -> Plan:
        return DensePlan(self._summed(i, j) if i < j else self._summed(i, j).T)

    def _dense(self) -> Array:
        return self._tensor

    def _draw(self, k: int, random: np.random.Generator) -> Sequence[HostArray]:
        return np.unravel_index(pick(to_host(self._tensor).ravel(), random.random(k)), self.shape)


class SparseJoint(JointPlan):
    """Puts `masses[k]` on the tuple (indices[0][k], …, indices[S − 1][k])."""

    def __init__(self, indices: Sequence[Array], masses: Array, shape: tuple[int, ...]) -> None:
        self._indices, self._masses, self.shape = tuple(indices), masses, shape

    @property
    def _like(self) -> Array:
        return self._masses

    def _marginal(self, axis: int) -> Array:
        return scatter_add(self._indices[axis], self._masses, self.shape[axis])

    def _pair(self, i: int, j: int) -> Plan:
        n, m = self.shape[i], self.shape[j]
        pairs, which = namespace(self._masses).unique_inverse(self._indices[i] * m + self._indices[j])
        return SparsePlan(pairs // m, pairs % m, scatter_add(which, self._masses, pairs.shape[0]), (n, m))

    def _dense(self) -> Array:
        positions = sum(index * math.prod(self.shape[axis + 1 :]) for axis, index in enumerate(self._indices))
        flat = scatter_add(positions, self._masses, math.prod(self.shape))
        return namespace(flat).reshape(flat, self.shape)

    def _draw(self, k: int, random: np.random.Generator) -> Sequence[HostArray]:
        drawn = pick(to_host(self._masses), random.random(k))
        return [to_host(index)[drawn] for index in self._indices]

    def _entries(self, threshold: float, max_bytes: float) -> tuple[tuple[Array, ...], Array]:
        kept = self._masses > threshold
        return tuple(index[kept] for index in self._indices), self._masses[kept]

    def _cost(self, geometry: JointGeometry) -> Array:
        if not self._masses.shape[0]:
            return namespace(self._masses).sum(self._masses)
        return inner_product(self._masses, geometry.entries(self._indices))

    def _plus(self, other: SparseJoint) -> JointPlan:
        xp = namespace(self._masses)
        indices = [xp.concat(pair) for pair in zip(self._indices, other._indices, strict=True)]
        return SparseJoint(indices, xp.concat([self._masses, other._masses]), self.shape)

    def _scaled(self, axis: int, factors: Array) -> JointPlan:
        return self._replace(_masses=self._masses * take(factors, self._indices[axis]))


def negentropy(masses: Array) -> Array:
    """Σ p log p."""
    return inner_product(masses, log(masses))


def staircase(weights: Sequence[Array]) -> SparseJoint:
    """The coupling that takes the atoms of every measure in their order: the north-west corner rule."""
    place, xp = Place.of(weights[0]), namespace(weights[0])
    ends = [xp.cumulative_sum(place.widened().receive(own)) for own in weights]
    mass = xp.min(xp.stack([own[-1] for own in ends]))
    levels = xp.minimum(xp.sort(xp.concat([xp.zeros_like(ends[0][:1]), *ends])), mass)
    masses = levels[1:] - levels[:-1]
    kept = masses > 0
    indices = [xp.searchsorted(own, levels[1:][kept]) for own in ends]
    return SparseJoint(indices, place.receive(masses[kept]), tuple(own.shape[0] for own in weights))
