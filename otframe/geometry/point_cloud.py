"""Costs computed from positions."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any, Self

from otframe.backends import Array, Immutable, Place, adapter_of, cached, from_host, move, namespace, to_host
from otframe.backends.arrays import dot, full, item_size, largest, on_cpu, power, quietly, take
from otframe.backends.gradients import detach, tracked_arrays
from otframe.backends.inputs import common_place
from otframe.backends.node import first_array
from otframe.backends.registry import NUMPY
from otframe.costs import Cost, SqEuclidean
from otframe.costs.base import AxisSum, as_cost, is_builtin
from otframe.costs.custom import call_checked, portable
from otframe.errors import InputError
from otframe.geometry import compiled
from otframe.geometry.base import ALL, DEFAULT_MEMORY_BUDGET, Geometry, as_memory_budget, spans
from otframe.geometry.blocks import BlockSums
from otframe.geometry.cost_matrix import require_costs, stored_costs
from otframe.geometry.patches import LocalOrder
from otframe.geometry.prepared import PreparedTransforms, Softmin
from otframe.geometry.transforms import SoftTransforms
from otframe.measures.measure import as_points

if TYPE_CHECKING:
    from otframe.kernels.tiles import Costs

_FEW_AXES = 8
_SAFE_DIGITS = 38  # which float32 holds too
_LEAST_BLOCKED_SIDE, _LEAST_BLOCKED_PAIRS = 1024, 2**24  # fewer do not repay sorting the points into blocks


class PointCloud(Geometry, Immutable):
    """The costs between two sets of points.

    Args:
        x: Source positions, `(n, d)`.
        y: Target positions, `(m, d)`.
        cost: A `Cost` or a function; ‖x − y‖² by default.
        memory_budget: The bytes that one n×m array may take. Past it, costs are computed again in every
            pass and memory stays linear in n + m. 0 forces that.
    """

    x: Array
    y: Array
    cost: Cost
    _cheap_subsets = True

    def __init__(
        self, x: Any, y: Any, cost: Any = None, *, memory_budget: float = DEFAULT_MEMORY_BUDGET
    ) -> None:
        x, y = as_points(x, "x"), as_points(y, "y")
        self.memory_budget = as_memory_budget(memory_budget)
        self._declare(adapter_of(x).snapshot(x), adapter_of(y).snapshot(y), cost)

    def _declare(self, x: Array, y: Array, cost: Any) -> None:
        cost = SqEuclidean() if cost is None else as_cost(cost)
        place = common_place([x, y])
        if (parameter := first_array(cost)) is not None:
            # A parameter can draw NumPy points into its library, but takes the points' precision.
            if place.adapter is NUMPY:
                place = Place(adapter_of(parameter), parameter.device, place.dtype)
            cost = move(cost, place)
        self.x, self.y, self.cost = place.receive(x), place.receive(y), cost
        self._swapped = False
        cost._check(self.x, self.y)
        if not is_builtin(cost):
            self.block(slice(0, min(2, x.shape[0])), slice(0, min(3, y.shape[0])))

    @property
    def shape(self) -> tuple[int, int]:
        return self.x.shape[0], self.y.shape[0]

    @property
    def like(self) -> Array:
        return self.x

    @property
    def stored(self) -> bool:
        """Whether the costs fit the memory budget; if not, every operation is matrix-free."""
        return math.prod(self.shape) * item_size(self.x) <= self.memory_budget

    @property
    def T(self) -> PointCloud:
        return self._replace(x=self.y, y=self.x, _swapped=not self._swapped, _orders=self._orders[::-1])

    def subset(self, rows: Array, columns: Array) -> PointCloud:
        return self._replace(x=take(self.x, rows), y=take(self.y, columns))

    @quietly
    def block(self, rows: slice, columns: slice) -> Array:
        form = self._axis_sum()
        if form is None:
            return self._evaluate(self.x[rows, None, :], self.y[None, columns, :])
        form = form._replace(x=form.x[rows, :], y=form.y[columns, :])
        if on_cpu(form.x, form.y):
            return from_host(compiled.dense(compiled.points(form)), self.x)
        return _portable_block(form)

    @quietly
    def entries(self, rows: Array, columns: Array) -> Array:
        count, dimension = rows.shape[0], max(self.x.shape[1], self.y.shape[1])
        step = max(1, adapter_of(self.x).tile_size(self.x.device) // dimension)
        if count <= step:
            return self._evaluate(take(self.x, rows), take(self.y, columns))
        return namespace(self.x).concat(
            [self.entries(rows[span], columns[span]) for span in spans(count, step)]
        )

    @quietly
    def softmin(self, g: Array, epsilon: float) -> Array:
        if self._skips_blocks(g):
            return from_host(self._block_sums().softmin(to_host(g), epsilon), self.x)
        return super().softmin(g, epsilon)

    @quietly
    def kernel_product(self, f: Array, g: Array, epsilon: float, vectors: Array) -> Array:
        if self._skips_blocks(f, g, vectors):
            return from_host(
                self._block_sums().kernel_product(to_host(f), to_host(g), epsilon, to_host(vectors)), self.x
            )
        return super().kernel_product(f, g, epsilon, vectors)

    @quietly
    def _kernel_cost(self, f: Array, g: Array, epsilon: float, *, fixed_kernel: bool = False) -> Array:
        if self._skips_blocks(f, g):
            return from_host(self._block_sums().kernel_cost(to_host(f), to_host(g), epsilon), self.x)
        return super()._kernel_cost(f, g, epsilon, fixed_kernel=fixed_kernel)

    def cost_product(self, vectors: Array) -> Array:
        form, wide = self._axis_sum(), Place.of(self.x).widened()
        quadratic = form is not None and form.terms == "squares" and form.power == 1
        if form is None or not quadratic or self.stored or wide.dtype != "float64":
            return super().cost_product(vectors)
        # Expanding the square takes no pass over the pairs; centring and float64 give back its lost digits.
        xp, (x, y, vectors) = namespace(vectors), map(wide.receive, (form.x, form.y, vectors))
        centre = detach(xp.mean(y, axis=0))
        x, y = x - centre, y - centre
        products = (
            dot(x, x)[:, None] * xp.sum(vectors, axis=0) + dot(y, y) @ vectors - 2 * x @ (y.T @ vectors)
        )
        return Place.of(self.x).receive(products)

    def _transforms_at(self, epsilon: float, accuracy: float) -> SoftTransforms:
        general = super()._transforms_at(epsilon, accuracy)
        if type(general) is not SoftTransforms or not self._skips_blocks():
            return general

        def softmin(sums: BlockSums) -> Softmin:
            return lambda g: from_host(sums.softmin(to_host(g), epsilon, accuracy), g)

        return PreparedTransforms(self, epsilon, softmin(self._block_sums()), softmin(self.T._block_sums()))

    def prepared(self) -> Geometry:
        if is_builtin(self.cost):
            form = self._axis_sum()
            if form is not None:
                self._require_no_overflow(form)
            if not self.stored:
                return self
            if form is not None and on_cpu(form.x, form.y):
                if self.x.shape[1] <= _FEW_AXES and form.power in (0.5, 1):
                    return self
                return stored_costs(self.block(ALL, ALL))
        blocks = []
        for rows in self.strips():
            block = self.block(rows, ALL)
            require_costs(block, f"The cost {self.cost!r} between points ", rows.start)
            blocks += [block] if self.stored else []
        return stored_costs(namespace(self.x).concat(blocks)) if self.stored else self

    def _fused(self) -> Costs | None:
        form = self._axis_sum()
        return compiled.points(form) if form is not None and on_cpu(form.x, form.y) else None

    @cached
    def forbids(self) -> bool:
        return False if self._axis_sum() is not None else super().forbids

    def _axis_sum(self) -> AxisSum | None:
        if not self._swapped:
            return self.cost._axis_sum(self.x, self.y)
        form = self.cost._axis_sum(self.y, self.x)
        return form and form._replace(x=form.y, y=form.x)

    def _few_squares(self) -> AxisSum | None:
        """The costs as ‖x − y‖² on at most three axes, if they are such."""
        form = self._axis_sum()
        suits = form is not None and form.terms == "squares" and form.power == 1 and form.x.shape[1] <= 3
        return form if suits else None

    def _skips_blocks(self, *operands: Array) -> bool:
        if min(self.shape) < _LEAST_BLOCKED_SIDE or math.prod(self.shape) < _LEAST_BLOCKED_PAIRS:
            return False
        form = self._few_squares()
        return form is not None and on_cpu(form.x, form.y, *operands)

    def _block_sums(self) -> BlockSums:
        form = self._few_squares()
        assert form is not None
        x, y = to_host(form.x), to_host(form.y)
        return BlockSums(x, y, (self._orders[0].of(x), self._orders[1].of(y)))

    @cached
    def _orders(self) -> tuple[LocalOrder, LocalOrder]:
        return LocalOrder(), LocalOrder()

    def _evaluate(self, x: Array, y: Array) -> Array:
        x, y = (y, x) if self._swapped else (x, y)
        return self.cost(x, y) if is_builtin(self.cost) else call_checked(self.cost, x, y)

    def _require_no_overflow(self, form: AxisSum) -> None:
        reach = max(1.0, largest(form.x) + largest(form.y))
        degree = 1 if form.terms == "absolutes" else 2
        digits = max(form.power, 1) * (degree * math.log10(reach) + math.log10(form.x.shape[1]))
        if digits > _SAFE_DIGITS and digits >= math.log10(namespace(self.x).finfo(self.x.dtype).max):
            raise InputError(
                f"Coordinates as large as {reach:.3g} overflow {self.cost!r} in {Place.of(self.x).dtype}. "
                "Rescale the points."
            )

    @property
    def _numbers_per_entry(self) -> int:
        dimension = int(max(self.x.shape[1], self.y.shape[1]))
        return dimension if self._axis_sum() is None or tracked_arrays(self) else 1

    def _probes(self) -> tuple[Array, ...]:
        return () if is_builtin(self.cost) else (self._evaluate(self.x[:1, :], self.y[:1, :]),)

    def _moved_from(self, original: Self) -> Self:
        if is_builtin(self.cost) or Place.of(self.x) == Place.of(original.x):
            return self
        x, y = (self.y, self.x) if self._swapped else (self.x, self.y)
        return self._replace(cost=portable(self.cost, x, y, original.cost, original.x))

    def __repr__(self) -> str:
        n, m = self.shape
        return f"PointCloud({n}×{m}, {self.cost!r}, {'stored' if self.stored else 'matrix-free'})"


def cloud(x: Array, y: Array, cost: Any = None) -> PointCloud:
    """A geometry from `(n, d)` points that are already checked."""
    geometry = object.__new__(PointCloud)
    geometry._declare(x, y, cost)
    return geometry


def _portable_block(form: AxisSum) -> Array:
    """Never holds an n×m×d array, unless a backward pass does."""
    x, y, xp = form.x, form.y, namespace(form.x)
    if form.terms == "products":
        return x @ y.T
    wide = Place.of(x).widened()
    if form.terms == "squares" and form.power >= 1 and x.shape[1] > _FEW_AXES and wide.dtype == "float64":
        # Expanding the square cancels digits, which centring and float64 give back.
        centre = adapter_of(y).detach(xp.mean(y, axis=0))
        x, y = wide.receive(x) - wide.receive(centre), wide.receive(y) - wide.receive(centre)
        sums = dot(x, x)[:, None] + dot(y, y) - 2 * x @ y.T
        return power(xp.astype(xp.where(sums > 0, sums, 0.0), form.x.dtype), form.power)
    sums = full((), 0.0, x)
    for axis in range(x.shape[1]):
        step = x[:, axis, None] - y[:, axis]
        sums = sums + (step * step if form.terms == "squares" else xp.abs(step))
    return power(sums, form.power)
