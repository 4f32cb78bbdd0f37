"""Costs between the cells of two grids that are a sum over the axes."""

from __future__ import annotations

from typing import Any

from otframe.backends import Array, Place, adapter_of, cached, move, namespace
from otframe.backends.arrays import all_finite, exp, log, power
from otframe.backends.gradients import detach
from otframe.backends.inputs import common_place
from otframe.costs import Cost, Power, SqEuclidean
from otframe.costs.base import as_cost, is_builtin
from otframe.errors import InputError
from otframe.geometry.base import DEFAULT_MEMORY_BUDGET, Geometry
from otframe.geometry.point_cloud import PointCloud, cloud
from otframe.geometry.prepared import PreparedTransforms, Softmin
from otframe.geometry.separable import SeparableKernel
from otframe.geometry.transforms import SoftTransforms
from otframe.measures.axes import as_axes, cell_centres, sizes

_MOST_AXIS_PAIRS = 2**22


class Grid(PointCloud):
    """The costs between the cells of two grids, applied one axis at a time.

    A pass over two k×k grids takes k³ operations and k² memory, where a point cloud takes k⁴ operations. Two
    `Measure.grid`s get this geometry by themselves.

    Args:
        axes: One vector of coordinates for each axis. Cells are numbered with the last axis running fastest.
        target_axes: The target's, if it has another grid.
        cost: A sum over the axes: `SqEuclidean()`, the default, `Power(p, norm=p)`, or a `separable` cost.
    """

    axes: tuple[Array, ...]
    target_axes: tuple[Array, ...]

    def __init__(self, axes: Any, target_axes: Any = None, cost: Any = None) -> None:
        axes = as_axes(axes, "axes")
        target_axes = axes if target_axes is None else as_axes(target_axes, "target_axes")
        cost = SqEuclidean() if cost is None else as_cost(cost)
        if not is_separable(cost):
            raise InputError(
                f"Grid needs a cost that is a sum over the axes, such as Power(p, norm=p), not {cost!r}. "
                "For any other, pass two Measure.grid with cost=."
            )
        self.axes, self.target_axes = move((axes, target_axes), common_place([*axes, *target_axes]))
        self._declare(cell_centres(self.axes), cell_centres(self.target_axes), cost)

    @cached
    def _by_axes(self) -> bool:
        """False where one axis holds most of the cells, so that its matrix is not small, or pairs are forbidden."""
        pairs = max(n * m for n, m in zip(sizes(self.axes), sizes(self.target_axes), strict=True))
        if len(self.axes) == 1 or pairs > max(_MOST_AXIS_PAIRS, 4 * sum(self.shape)):
            return False
        return is_builtin(self.cost) or all(map(all_finite, self._axis_costs()))

    @property
    def _cheap_subsets(self) -> bool:  # type: ignore[override]
        return not self._by_axes

    @property
    def memory_budget(self) -> float:  # type: ignore[override]
        return 0 if self._by_axes else DEFAULT_MEMORY_BUDGET

    @property
    def T(self) -> Grid:
        axes = {"axes": self.target_axes, "target_axes": self.axes}
        return self._replace(x=self.y, y=self.x, _swapped=not self._swapped, **axes)

    def subset(self, rows: Array, columns: Array) -> PointCloud:
        return cloud(self.x, self.y, self.cost)._replace(_swapped=self._swapped).subset(rows, columns)

    def softmin(self, g: Array, epsilon: float) -> Array:
        if not self._by_axes:
            return super().softmin(g, epsilon)
        return self._softmin(epsilon)(g)

    def kernel_product(self, f: Array, g: Array, epsilon: float, vectors: Array) -> Array:
        if not self._by_axes:
            return super().kernel_product(f, g, epsilon, vectors)
        xp, wide, count = namespace(g), self._wide, vectors.shape[1]
        f, g, vectors = wide(f) / epsilon, wide(g) / epsilon, wide(vectors).T
        gains = xp.where(vectors > 0, vectors, 0.0)
        if adapter_of(vectors).tracks_gradient(vectors):
            # A zero would have no gradient through its logarithm.
            size = xp.max(xp.abs(detach(vectors)), axis=1, keepdims=True)
            gains = xp.broadcast_to(xp.where(size > 0, 2 * size, 1.0), vectors.shape)
        parts = xp.concat([gains, gains - vectors])
        sums = exp(f + self._kernel(epsilon).log_apply(g + log(parts)))
        return Place.of(self.x).receive((sums[:count, :] - sums[count:, :]).T)

    def _kernel_cost(self, f: Array, g: Array, epsilon: float, *, fixed_kernel: bool = False) -> Array:
        if not self._by_axes:
            return super()._kernel_cost(f, g, epsilon, fixed_kernel=fixed_kernel)
        xp, costs = namespace(g), self._axis_costs()
        f, g = self._wide(f) / epsilon, self._wide(g) / epsilon
        logs = [-(detach(part) if fixed_kernel else part) / epsilon for part in costs]

        def mass(logs: list[Array]) -> Array:
            return xp.sum(exp(f + SeparableKernel(logs).log_apply(g[None, :])))

        shares = []
        if not is_builtin(self.cost):
            # It may be negative, or zero with a slope, which a logarithm would lose.
            floors = [xp.min(detach(part)) - epsilon for part in costs]
            costs = [part - floor for part, floor in zip(costs, floors, strict=True)]
            shares = [sum(floors) * mass(logs)]
        for axis, part in enumerate(costs):
            shares.append(mass([*logs[:axis], logs[axis] + log(part), *logs[axis + 1 :]]))
        return Place.of(self.x).receive(sum(shares))

    def cost_product(self, vectors: Array) -> Array:
        if not self._by_axes:
            return super().cost_product(vectors)
        xp, dimension, count = namespace(vectors), len(self.axes), vectors.shape[1]
        cells, result = xp.reshape(self._wide(vectors), (*sizes(self.target_axes), count)), 0.0
        for axis, costs in enumerate(self._axis_costs()):
            others = tuple(k for k in range(dimension) if k != axis)
            shape = [-1 if k == axis else 1 for k in range(dimension)]
            result = result + xp.reshape(costs @ xp.sum(cells, axis=others), (*shape, count))
        return Place.of(self.x).receive(xp.reshape(result, (-1, count)))

    def _transforms_at(self, epsilon: float, accuracy: float) -> SoftTransforms:
        if not self._by_axes:
            return super()._transforms_at(epsilon, accuracy)
        return PreparedTransforms(self, epsilon, self._softmin(epsilon), self.T._softmin(epsilon))

    def prepared(self) -> Geometry:
        return self if self._by_axes and not is_builtin(self.cost) else super().prepared()

    @property
    def forbids(self) -> bool:
        return not (is_builtin(self.cost) or self._by_axes) and super().forbids

    def _wide(self, array: Array) -> Array:
        return Place.of(self.x).widened().receive(array)

    def _axis_costs(self) -> list[Array]:
        pairs = zip(self.axes, self.target_axes, strict=True)
        if isinstance(self.cost, Power) and is_builtin(self.cost):
            return [power(abs(self._wide(x)[:, None] - self._wide(y)), self.cost.p) for x, y in pairs]
        return [self._wide(self._evaluate(x[:, None, None], y[None, :, None])) for x, y in pairs]

    def _kernel(self, epsilon: float) -> SeparableKernel:
        return SeparableKernel([costs / -epsilon for costs in self._axis_costs()])

    def _softmin(self, epsilon: float) -> Softmin:
        kernel = self._kernel(epsilon)

        def softmin(g: Array) -> Array:
            logs = kernel.log_apply(self._wide(g)[None, :] / epsilon)
            return Place.of(g).receive(-epsilon * logs[0, :])

        return softmin

    def __repr__(self) -> str:
        source, target = ("×".join(map(str, sizes(axes))) for axes in (self.axes, self.target_axes))
        return f"Grid({source} to {target}, {self.cost!r})"


def is_separable(cost: Cost) -> bool:
    return isinstance(cost, Cost) and cost.separable
