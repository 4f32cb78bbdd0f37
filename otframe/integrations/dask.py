"""One problem on many machines. To spread many problems, pass a `Client` as `solve_many`'s executor."""

from __future__ import annotations

from itertools import pairwise
from typing import Any

import numpy as np

from otframe.backends import Array, HostArray, Immutable, Place, cached, from_host, move, to_host
from otframe.backends.arrays import logsumexp, quietly
from otframe.backends.gradients import tracked_arrays
from otframe.backends.inputs import as_count
from otframe.costs import Cost
from otframe.costs.base import is_builtin
from otframe.dispatch.cluster import Store, is_dask_client
from otframe.errors import InputError
from otframe.geometry import Geometry, PointCloud
from otframe.geometry.point_cloud import cloud

__all__ = ["ShardedCloud"]


class ShardedCloud(Geometry, Immutable):
    """A matrix-free point cloud whose passes run on a Dask cluster.

    Each worker keeps a block of the source's points and all of the target's, so a pass moves only vectors.
    The blocks of a worker that dies are sent again. A pickled copy computes locally.

    Args:
        x: Source positions, `(n, d)`. Make this the larger cloud.
        y: Target positions, `(m, d)`.
        cost: A `Cost` or a function; ‖x − y‖² by default.
        client: A `dask.distributed.Client`.
        shards: How many blocks of rows; by default one for each worker.
    """

    memory_budget = 0

    def __init__(self, x: Any, y: Any, cost: Any = None, *, client: Any, shards: int | None = None) -> None:
        if not is_dask_client(client):
            raise InputError(f"client must be a dask.distributed.Client (the `dask` extra), not {client!r}.")
        self._local = PointCloud(x, y, cost, memory_budget=0)
        count = len(client.nthreads()) if shards is None else as_count(shards, "shards")
        self._shards: _Shards | None = _Shards(Store(client), self._local, max(count, 1))
        self._flipped = False

    @property
    def shape(self) -> tuple[int, int]:
        return self._local.shape

    @property
    def like(self) -> Array:
        return self._local.like

    @property
    def cost(self) -> Cost:
        return self._local.cost

    @property
    def T(self) -> ShardedCloud:
        return self._replace(_local=self._local.T, _flipped=not self._flipped)

    def block(self, rows: slice, columns: slice) -> Array:
        return self._local.block(rows, columns)

    def entries(self, rows: Array, columns: Array) -> Array:
        return self._local.entries(rows, columns)

    def subset(self, rows: Array, columns: Array) -> Geometry:
        return self._local.subset(rows, columns)

    def prepared(self) -> Geometry:
        if is_builtin(self.cost) or self._shards is None:
            self._local.prepared()
        else:
            self._spread("checked")
        return self

    @cached
    def forbids(self) -> bool:
        if self._shards is None or self._local._axis_sum() is not None:
            return self._local.forbids
        return any(self._spread("forbids"))

    @quietly
    def softmin(self, g: Array, epsilon: float) -> Array:
        if self._stays_local(g):
            return self._local.softmin(g, epsilon)
        parts = self._spread("softmin", _Columns(g), epsilon)
        if self._flipped:
            return from_host(-epsilon * logsumexp(np.stack(parts) / -epsilon, axis=0), self.like)
        return self._joined(parts)

    def kernel_product(self, f: Array, g: Array, epsilon: float, vectors: Array) -> Array:
        if self._stays_local(f, g, vectors):
            return self._local.kernel_product(f, g, epsilon, vectors)
        return self._joined(self._spread("kernel_product", _Rows(f), _Columns(g), epsilon, _Columns(vectors)))

    def _kernel_cost(self, f: Array, g: Array, epsilon: float, **options: Any) -> Array:
        if self._stays_local(f, g):
            return self._local._kernel_cost(f, g, epsilon, **options)
        return from_host(sum(self._spread("_kernel_cost", _Rows(f), _Columns(g), epsilon)), self.like)

    def cost_product(self, vectors: Array) -> Array:
        if self._stays_local(vectors):
            return self._local.cost_product(vectors)
        return self._joined(self._spread("cost_product", _Columns(vectors)))

    def best(self, g: Array, k: int) -> tuple[Array, Array]:
        if self._shards is None:
            return self._local.best(g, k)
        values, columns = zip(*self._spread("best", _Columns(g), k), strict=True)
        if not self._flipped:
            return from_host(np.concatenate(values), g), from_host(np.concatenate(columns), g)
        found = np.hstack(values)
        indices = np.hstack([own + span.start for own, span in zip(columns, self._shards.spans, strict=True)])
        order = np.argsort(found, axis=1, kind="stable")[:, :k]
        least, at = (from_host(np.take_along_axis(part, order, 1), g) for part in (found, indices))
        return least, at

    def _stays_local(self, *operands: Array) -> bool:
        return self._shards is None or bool(tracked_arrays(self._local, operands))

    def _joined(self, parts: list[HostArray]) -> Array:
        return from_host(sum(parts) if self._flipped else np.concatenate(parts), self.like)

    def _spread(self, operation: str, *arguments: Any) -> list[Any]:
        """One result for each shard, which gets its own part of the vectors that run along the source."""
        shards, sharded = self._shards, _Columns if self._flipped else _Rows
        assert shards is not None
        setting = shards.cost, Place.of(self.like).dtype, self._flipped
        calls = []
        for span, key in zip(shards.spans, shards.keys, strict=True):
            own = [
                part.values[span if isinstance(part, sharded) else ...] if isinstance(part, _Vector) else part
                for part in arguments
            ]
            calls.append(
                shards.store.submit(_operate, [key, shards.target], _Request(setting, operation, own))
            )
        return [call.result() for call in calls]

    @property
    def _numbers_per_entry(self) -> int:
        return self._local._numbers_per_entry

    def __repr__(self) -> str:
        count = len(self._shards.spans) if self._shards else 0
        return f"ShardedCloud({self.shape[0]}×{self.shape[1]}, {self.cost!r}, {count} shards)"


class _Vector:
    def __init__(self, values: Array) -> None:
        self.values = to_host(values)


class _Rows(_Vector):
    """Has an entry for each row."""


class _Columns(_Vector):
    """Has an entry for each column."""


class _Shards:
    """What the workers hold. It is no `Node`, so moving the geometry leaves it alone."""

    def __init__(self, store: Store, local: PointCloud, count: int) -> None:
        local = move(local, Place.of(local.like).on_host())
        n, count = local.shape[0], min(count, local.shape[0])
        self.spans = [slice(*ends) for ends in pairwise(n * shard // count for shard in range(count + 1))]
        self.store, self.cost = store, local.cost
        self.keys, self.target = [store.hold(local.x[span]) for span in self.spans], store.hold(local.y)

    def __reduce__(self) -> tuple[Any, ...]:
        return _no_shards, ()


def _no_shards() -> None:
    return None


class _Request:
    """Opaque to Dask, which would search plain tuples and lists for tasks."""

    def __init__(self, setting: tuple[Cost, str, bool], operation: str, arguments: list[Any]) -> None:
        self.setting, self.operation, self.arguments = setting, operation, arguments


def _operate(points: list[HostArray], request: _Request) -> Any:
    (x, y), (cost, dtype, flipped), arguments = points, request.setting, request.arguments
    shard = move(cloud(x, y, cost)._replace(memory_budget=0), Place.of(np.empty(0, dtype)))
    shard = shard.T if flipped else shard
    if request.operation == "checked":
        return shard.prepared().shape
    if request.operation == "forbids":
        return shard.forbids
    if request.operation == "best":
        return shard.best(arguments[0], min(arguments[1], shard.shape[1]))
    return getattr(shard, request.operation)(*arguments)
