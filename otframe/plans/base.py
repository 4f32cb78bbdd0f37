"""A coupling as a linear operator."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from otframe.backends import (
    Array,
    HostArray,
    Immutable,
    Place,
    adapter_of,
    cached,
    from_host,
    namespace,
    to_host,
)
from otframe.backends.arrays import arange, divide, full, item_size, log, masked_product, take, total
from otframe.backends.gradients import constant_work
from otframe.backends.inputs import as_count, as_floats, as_generator, as_number
from otframe.errors import DEFAULT_MAX_BYTES, GradientError, InputError, require_fits
from otframe.geometry import Geometry
from otframe.geometry.base import ALL, spans

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_WAY_OUT = "Use plan @ v, plan.sample(k) or plan.sparse(threshold), or raise max_bytes."


class Plan(Immutable, ABC):
    """The n×m matrix P of transported masses, never held as an array unless you ask for one."""

    __array_ufunc__ = None  # lets `array @ plan` reach `__rmatmul__`

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int]:
        """(n, m)."""

    @property
    @abstractmethod
    def T(self) -> Plan:
        """The plan from the target to the source."""

    @property
    @abstractmethod
    def _like(self) -> Array: ...

    @abstractmethod
    def _product(self, vectors: Array) -> Array:
        """P @ vectors, for `(m, k)` vectors in the plan's place."""

    @abstractmethod
    def _rows(self, rows: Array) -> Array:
        """P[rows, :], for an index array."""

    @abstractmethod
    def _scaled(self, u: Array, v: Array) -> Plan:
        """diag(u) P diag(v)."""

    def __matmul__(self, values: Any) -> Array:
        values = self._operand(values)
        n, m = self.shape
        if values.ndim == 0 or values.shape[0] != m:
            raise InputError(
                f"A {n}×{m} plan applies to arrays with {m} rows, not of shape {tuple(values.shape)}. "
                "For values on the source, use plan.T."
            )
        xp = namespace(values)
        return xp.reshape(self._product(xp.reshape(values, (m, -1))), (n, *values.shape[1:]))

    def __rmatmul__(self, values: Any) -> Array:
        values = self._operand(values)
        if values.ndim < 2:
            return self.T @ values
        xp = namespace(values)
        return xp.moveaxis(self.T @ xp.moveaxis(values, -1, 0), 0, -1)

    def _operand(self, values: Any) -> Array:
        values = as_floats(values, "The plan's operand", self._like)
        adapter = adapter_of(values)
        if adapter is not adapter_of(self._like) and adapter.tracks_gradient(values):
            raise GradientError("This plan cannot carry the operand's gradient. Use plan.to('torch').")
        return Place.of(self._like).receive(values)

    @cached
    def marginals(self) -> tuple[Array, Array]:
        """The row sums and the column sums."""
        return self._row_sums(), self.T._row_sums()

    def _row_sums(self) -> Array:
        return self._product(full((self.shape[1], 1), 1.0, self._like))[:, 0]

    def dense(self, *, max_bytes: float = DEFAULT_MAX_BYTES) -> Array:
        """The n×m array."""
        n, m = self.shape
        require_fits(f"A dense {n}×{m} plan", n * m * item_size(self._like), _WAY_OUT, max_bytes)
        return self._dense()

    def _dense(self) -> Array:
        return namespace(self._like).concat([block for _, block in self._strips()])

    def sparse(self, threshold: float = 0.0, *, max_bytes: float = DEFAULT_MAX_BYTES) -> csr_array:
        """The entries above `threshold`, as a SciPy array on the host, without gradients."""
        from scipy.sparse import csr_array

        threshold = as_number(threshold, "threshold")
        with constant_work(Place.of(self._like)):
            size = self._most_entries(threshold) * (item_size(self._like) + 16)
            require_fits("The plan's entries", size, _WAY_OUT, max_bytes)
            rows, columns, masses = map(to_host, self._entries(threshold))
        return csr_array((masses, (rows, columns)), shape=self.shape)

    def sample(self, k: int, seed: Any = 0) -> tuple[Array, Array]:
        """The source indices and the target indices of `k` independent draws from the plan."""
        with constant_work(Place.of(self._like)):
            rows, columns = self._draw(as_count(k, "k", least=0), as_generator(seed))
        return from_host(rows, self._like), from_host(columns, self._like)

    def permutation(self) -> Array:
        """The target of each source atom, for a plan that matches the atoms one to one."""
        from otframe.plans.permutations import permutation

        return permutation(self)

    def birkhoff(self) -> tuple[Array, Array]:
        """The Birkhoff-von Neumann decomposition of a square plan with uniform marginals.

        Returns `(k,)` shares that sum to 1, largest first, and `(k, n)` permutations: source atom i sends
        `shares[l]` of its mass to target `permutations[l, i]`.
        """
        from otframe.plans.permutations import birkhoff

        return birkhoff(self)

    def glue(self, other: Plan) -> Plan:
        """The plan P diag(1/b) Q that follows this one and then `other`, through their common measure b."""
        from otframe.plans.glued import glue

        return glue(self, other)

    def _draw(self, k: int, random: np.random.Generator) -> tuple[HostArray, HostArray]:
        rows = pick(to_host(self.marginals[0]), random.random(k))
        levels, columns = random.random(k), np.empty_like(rows)
        order = np.argsort(rows, kind="stable")
        drawn, starts = np.unique(rows[order], return_index=True)
        draws = iter(np.split(order, starts[1:]))
        for span in self._spans(len(drawn)):
            for masses in to_host(self._rows(from_host(drawn[span], self._like))):
                own = next(draws)
                columns[own] = pick(masses, levels[own])
        return rows, columns

    def _most_entries(self, threshold: float) -> float:
        return min(math.prod(self.shape), total(self.marginals[0]) / threshold if threshold else math.inf)

    def _entries(self, threshold: float = 0.0) -> tuple[Array, Array, Array]:
        """The rows, columns and masses of the entries above `threshold`."""
        xp = namespace(self._like)
        found = []
        for span, block in self._strips():
            rows, columns = xp.nonzero(block > threshold)
            found.append((rows + span.start, columns, block[rows, columns]))
        rows, columns, masses = (xp.concat(part) for part in zip(*found, strict=True))
        return rows, columns, masses

    def _cost(self, geometry: Geometry) -> Array:
        """⟨C, P⟩."""
        return sum(
            namespace(block).sum(masked_product(block, geometry.block(span, ALL)))
            for span, block in self._strips()
        )

    def _information(self, a: Array, b: Array) -> Array:
        """Σ P log(P / a⊗b)."""
        rows, columns, masses = self._entries()
        return information(masses, take(a, rows), take(b, columns))

    def _row_means(self, values: Array) -> Array:
        """For each row, the mean of `(m, k)` values under it; 0 for an empty row."""
        return divide(self._product(values), self.marginals[0][:, None])

    def _spans(self, count: int) -> Iterator[slice]:
        height = adapter_of(self._like).tile_size(self._like.device) // self.shape[1]
        return spans(count, height)

    def _strips(self) -> Iterator[tuple[slice, Array]]:
        rows = arange(self.shape[0], self._like)
        return ((span, self._rows(rows[span])) for span in self._spans(self.shape[0]))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> HostArray:
        return np.array(to_host(self.dense()), dtype=dtype)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.shape[0]}×{self.shape[1]})"


def information(masses: Array, a: Array, b: Array) -> Array:
    """Σ masses · log(masses / (a b)), entry by entry."""
    xp = namespace(masses)
    return xp.sum(
        masses * xp.where(masses > 0, log(xp.where(masses > 0, masses, 1.0)) - log(a) - log(b), 0.0)
    )


def pick(masses: HostArray, levels: HostArray) -> HostArray:
    """The indices at these quantile levels, each in [0, 1), of a histogram."""
    cumulative = np.cumsum(masses, dtype=np.float64)
    if not (len(cumulative) and cumulative[-1] > 0):
        raise InputError("This plan moves no mass, so there is nothing to draw from.")
    return np.searchsorted(cumulative / cumulative[-1], levels, side="right")
