"""The few operations through which solvers reach the costs."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import TYPE_CHECKING, Any

from otframe.backends import Array, Node, Place, adapter_of, cached, from_host, move, namespace, to_host
from otframe.backends.arrays import (
    arange,
    exp,
    item_size,
    logsumexp,
    masked_product,
    on_cpu,
    quietly,
    smallest_columns,
    take,
)
from otframe.backends.gradients import tracked_arrays
from otframe.backends.inputs import as_number
from otframe.geometry import compiled
from otframe.geometry.transforms import AbsorbedTransforms, SoftTransforms

if TYPE_CHECKING:
    from otframe.kernels.tiles import Costs

ALL = slice(None)
DEFAULT_MEMORY_BUDGET = 256 * 2**20


class Geometry(Node, ABC):
    """How the n×m costs C are held and applied.

    A subclass gives `shape`, `like` and `block`. Every other operation has a default that works strip by
    strip in memory linear in n + m, and that a subclass overrides where its structure allows better.
    """

    #: The bytes that one n×m array may take.
    memory_budget: float = DEFAULT_MEMORY_BUDGET
    #: Whether a `subset` is as fast for each entry as the whole, so that empty atoms are worth dropping.
    _cheap_subsets: bool = False

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int]:
        """(n, m)."""

    @property
    @abstractmethod
    def like(self) -> Array:
        """Any array with the library, device and precision of the costs."""

    @abstractmethod
    def block(self, rows: slice, columns: slice) -> Array:
        """C[rows, columns]."""

    @property
    def T(self) -> Geometry:
        """The costs from the target to the source."""
        from otframe.geometry.views import Transposed

        return Transposed(self)

    def subset(self, rows: Array, columns: Array) -> Geometry:
        """The costs between the atoms at these indices."""
        from otframe.geometry.views import Subset

        return Subset(self, rows, columns)

    def entries(self, rows: Array, columns: Array) -> Array:
        """C[rows[k], columns[k]] for each k."""
        xp = namespace(self.like)
        order = xp.argsort(rows)
        rows, columns = take(rows, order), take(columns, order)
        ends = to_host(rows).searchsorted
        found = []
        for strip in self.strips():
            wanted = slice(int(ends(strip.start)), int(ends(strip.stop)))
            positions = (rows[wanted] - strip.start) * self.shape[1] + columns[wanted]
            found.append(take(xp.reshape(self.block(strip, ALL), (-1,)), positions))
        return take(xp.concat(found), xp.argsort(order))

    def softmin(self, g: Array, epsilon: float) -> Array:
        """−ε log Σⱼ exp((gⱼ − Cᵢⱼ) / ε) for each row. Add ε log b to `g` to weigh the columns."""

        def portable(rows: slice, costs: Array) -> Array:
            return -epsilon * logsumexp((g - costs) / epsilon)

        return self._rowwise(portable, lambda rows, costs: compiled.softmin(costs, g, epsilon), g)

    def kernel_product(self, f: Array, g: Array, epsilon: float, vectors: Array) -> Array:
        """exp((fᵢ + gⱼ − Cᵢⱼ) / ε) @ vectors, for `(m, k)` vectors."""

        def portable(rows: slice, costs: Array) -> Array:
            return gibbs(f[rows], g, costs, epsilon) @ vectors

        def fast(rows: slice, costs: Costs) -> Any:
            return compiled.kernel_product(costs, f[rows], g, epsilon, vectors)

        return self._rowwise(portable, fast, f, g, vectors)

    def _kernel_cost(self, f: Array, g: Array, epsilon: float, *, fixed_kernel: bool = False) -> Array:
        """Σᵢⱼ Cᵢⱼ exp((fᵢ + gⱼ − Cᵢⱼ) / ε). With `fixed_kernel`, only the first factor has a gradient."""
        xp, detach = namespace(f), adapter_of(f).detach

        def portable(rows: slice, costs: Array) -> Array:
            kernel = gibbs(f[rows], g, detach(costs) if fixed_kernel else costs, epsilon)
            return xp.sum(masked_product(kernel, costs), axis=1)

        def fast(rows: slice, costs: Costs) -> Any:
            return compiled.kernel_cost(costs, f[rows], g, epsilon)

        return xp.sum(self._rowwise(portable, fast, f, g))

    def cost_product(self, vectors: Array) -> Array:
        """C @ vectors, for `(m, k)` vectors. A forbidden pair counts only against a nonzero entry."""
        xp = namespace(vectors)

        def portable(rows: slice, costs: Array) -> Array:
            if not self.forbids:
                return costs @ vectors
            forbidden = xp.isinf(costs)
            met = xp.astype(forbidden, costs.dtype) @ xp.abs(vectors) > 0
            return xp.where(met, math.inf, xp.where(forbidden, 0.0, costs) @ vectors)

        return self._rowwise(portable, None, vectors)

    @quietly
    def best(self, g: Array, k: int) -> tuple[Array, Array]:
        """The `k` smallest Cᵢⱼ − gⱼ of each row, ascending, and their columns: two `(n, k)` arrays."""
        xp = namespace(g)
        if on_cpu(g) and (costs := self._fused()) is not None:
            return compiled.best(costs, g, k)
        found = [best_in_block(self.block(rows, ALL), g, k) for rows in self.strips()]
        return xp.concat([values for values, _ in found]), xp.concat([columns for _, columns in found])

    def _transforms_at(self, epsilon: float, accuracy: float) -> SoftTransforms:
        """Soft-mins over rows and columns for repeated use, with sums right to a relative `accuracy`."""
        if on_cpu(self.like) and (costs := self._fused()) is not None:
            dtype = AbsorbedTransforms.storage(costs, accuracy, self.memory_budget)
            if dtype is not None:
                return AbsorbedTransforms(self, costs, epsilon, dtype)
        return SoftTransforms(self, epsilon)

    def prepared(self) -> Geometry:
        """The same costs, checked, in the form that is fastest for many passes."""
        return self

    def _widened(self) -> Geometry:
        """The same costs in float64, where the device has it."""
        return self if item_size(self.like) == 8 else move(self, Place.of(self.like).widened())

    def _fused(self) -> Costs | None:
        """The costs as the compiled kernels take them, or `None` if they cannot."""
        return None

    def _listed(self) -> tuple[Array, Array, Array] | None:
        """The rows, columns and costs of the allowed pairs, if they are held as a list; else `None`."""
        return None

    @cached
    def forbids(self) -> bool:
        """Whether some cost is infinite."""
        xp = namespace(self.like)
        return bool(xp.any(xp.stack([xp.any(xp.isinf(self.block(rows, ALL))) for rows in self.strips()])))

    def strips(self, numbers: int | None = None) -> Iterator[slice]:
        """Ranges of rows whose temporaries hold about this many numbers; by default one tile."""
        n, m = self.shape
        numbers = numbers or adapter_of(self.like).tile_size(self.like.device)
        return spans(n, numbers // (m * self._numbers_per_entry))

    @property
    def _numbers_per_entry(self) -> int:
        return 1

    def _gradient_strips(self) -> list[slice]:
        # Each strip leaves a node in the graph, and sends back a gradient as large as the inputs.
        return list(self.strips(4 * adapter_of(self.like).tile_size(self.like.device)))

    @quietly
    def _rowwise(
        self,
        portable: Callable[[slice, Array], Array],
        fast: Callable[[slice, Costs], Any] | None,
        *operands: Array,
    ) -> Array:
        """Reduce every row of the costs: in one compiled pass if possible, else strip by strip."""
        xp, adapter = namespace(self.like), adapter_of(self.like)

        def strip(rows: slice) -> Array:
            return portable(rows, self.block(rows, ALL))

        if adapter.differentiates and tracked_arrays(self, operands):
            strips = self._gradient_strips()
            if len(strips) == 1:
                return strip(strips[0])
            return xp.concat([adapter.recompute(partial(strip, rows)) for rows in strips])
        if fast is None or not on_cpu(self.like):
            return xp.concat([strip(rows) for rows in self.strips()])
        parts = [from_host(fast(rows, costs), self.like) for rows, costs in self._compiled_strips()]
        return parts[0] if len(parts) == 1 else xp.concat(parts)

    def _compiled_strips(self) -> Iterable[tuple[slice, Costs]]:
        if (costs := self._fused()) is not None:
            return compiled.strips(costs)
        return ((rows, compiled.matrix(self.block(rows, ALL))) for rows in self.strips())


def spans(count: int, length: int) -> Iterator[slice]:
    """Consecutive slices of this length, or at least 1, that cover `count` items and go no further."""
    length = max(length, 1)
    return (slice(start, min(start + length, count)) for start in range(0, count, length))


def as_memory_budget(budget: Any) -> float:
    return math.inf if budget == math.inf else as_number(budget, "memory_budget")


def gibbs(f: Array, g: Array, costs: Array, epsilon: float) -> Array:
    """exp((fᵢ + gⱼ − Cᵢⱼ) / ε) on a block."""
    return exp((g - costs + f[:, None]) / epsilon)


def best_in_block(costs: Array, g: Array, k: int) -> tuple[Array, Array]:
    if on_cpu(costs, g):
        return compiled.best(compiled.matrix(costs), g, k)
    xp = namespace(g)
    reduced = costs - g
    if k == 1:
        columns = xp.argmin(reduced, axis=1, keepdims=True)
    elif k == reduced.shape[1]:
        columns = xp.broadcast_to(arange(k, g), reduced.shape)
    else:
        columns = smallest_columns(reduced, k)
    values = xp.take_along_axis(reduced, columns, axis=1)
    order = xp.argsort(values, axis=1)
    return xp.take_along_axis(values, order, axis=1), xp.take_along_axis(columns, order, axis=1)
