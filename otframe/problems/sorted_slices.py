"""Transport between projections on lines, for p ≥ 1, where sorting finds the plans."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import TypeVar

import numpy as np

from otframe.backends import Array, HostArray, Place, adapter_of, move, namespace, to_host
from otframe.backends.arrays import arange, dot, on_cpu, quietly, scatter_add
from otframe.geometry.base import spans
from otframe.kernels.row_sort import sort_rows
from otframe.measures.quantiles import gather, merge_levels, sweep, sweep_potentials
from otframe.plans import SparsePlan
from otframe.problems.slices import Slices, Slopes

T = TypeVar("T")
_SORTING_WORK = 20  # for each number, in cost entries
_CACHED_NUMBERS = 2**16
#: BLAS runs a product of up to this many multiplications in the calling thread. After a larger one its own threads
#: spin, and halve the speed of ours that sort.
_SERIAL_PRODUCT = 250_000
_LEAST_SLAB = 24  # points; with fewer the axes are many, and the products matter more than the sorts


class SortedSlices(Slices):
    """A few lines at a time, so that memory does not grow with their number."""

    def values(self) -> Array:
        xp, (_, a, _, b, p) = namespace(self.frames), self.clouds
        if not bool(xp.all(a == a[0]) & xp.all(b == b[0])):
            return xp.concat([slopes.values for slopes in self._slopes()])
        like = to_host(a) if self._on_cpu else a
        costs = _RankCosts(a.shape[0], b.shape[0], p, like)
        return xp.concat(list(self._batches(costs))) * xp.sum(a)

    def plans(self) -> Iterator[SparsePlan]:
        """They are differentiable in the weights."""
        xp, (x, a, y, b, _) = namespace(self.frames), self.clouds
        for direction in xp.unstack(self.frames[:, 0, :]):
            steps = sweep(x @ direction, a, y @ direction, b)
            yield SparsePlan(steps.rows, steps.columns, steps.masses, (a.shape[0], b.shape[0]))

    def _slopes(self) -> Iterator[Slopes]:
        _, a, _, b, p = self.clouds
        if self._on_cpu:
            from otframe.kernels.slices import merged_lines

            found = self._batches(partial(merged_lines, a=to_host(a), b=to_host(b), p=p))
        else:
            found = self._batches(self._portable_slopes)
        return (Slopes(values, source[:, None, :], target[:, None, :]) for values, source, target in found)

    def _portable_slopes(self, u: Array, v: Array) -> tuple[Array, Array, Array]:
        xp, (_, a, _, b, p) = namespace(u), self.clouds
        steps = sweep(u, a, v, b)
        rows, columns = steps.rows, steps.columns
        gaps = gather(u, rows) - gather(v, columns)
        pulls = steps.masses * (gaps if p == 2 else xp.sign(gaps) * abs(gaps) ** (p - 1))
        return (
            dot(pulls, gaps),
            p * _binned(rows, pulls, u.shape[1]),
            -p * _binned(columns, pulls, v.shape[1]),
        )

    def _potentials(self) -> Iterator[tuple[Array, Array]]:
        a, b, p = self.clouds.a, self.clouds.b, self.clouds.p
        a, b = (to_host(a), to_host(b)) if self._on_cpu else (a, b)

        def summed(u: Array, v: Array) -> tuple[Array, Array]:
            xp, steps = namespace(u), sweep(u, a, v, b)
            f, g = sweep_potentials(steps, abs(gather(u, steps.rows) - gather(v, steps.columns)) ** p)
            return xp.sum(f, axis=0), xp.sum(g, axis=0)

        return self._batches(summed)

    @property
    def _on_cpu(self) -> bool:
        return on_cpu(self.frames, *self.clouds[:4])

    def _batches(self, work: Callable[[Array, Array], T]) -> Iterator[T]:
        """`work(u, v)` on the projections, a few lines at a time. On the CPU it gets NumPy arrays, in threads."""
        x, y, lines = self.clouds.x, self.clouds.y, self.frames[:, 0, :]
        count, atoms = lines.shape[0], x.shape[0] + y.shape[0]
        if not self._on_cpu:
            for span in spans(count, adapter_of(x).tile_size(x.device) // atoms):
                yield work(lines[span, :] @ x.T, lines[span, :] @ y.T)
            return
        from otframe.kernels.threads import over_rows, thread_count

        @quietly
        def share(start: int, stop: int, own: HostArray) -> T:
            return work(_projected(to_host(x), own[start:stop]), _projected(to_host(y), own[start:stop]))

        step = thread_count() * max(1, 2**20 // atoms)
        for own in np.array_split(to_host(lines), -(-count // step)):
            yield from move(over_rows(share, len(own), _SORTING_WORK * len(own) * atoms, own), Place.of(x))


class _RankCosts:
    """W_p^p for a unit of mass with uniform weights, where every line pairs the same ranks."""

    def __init__(self, n: int, m: int, p: float, like: Array) -> None:
        self._p, self._pairs, self._on_cpu = p, None, on_cpu(like)
        if n != m:
            levels = (Place.of(like).widened().receive(np.arange(1, size + 1) / size) for size in (n, m))
            i, j, shares = merge_levels(*levels)
            self._pairs = i, j, Place.of(like).receive(shares)

    def __call__(self, u: Array, v: Array) -> Array:
        """May overwrite the projections."""
        if not self._on_cpu:
            xp = namespace(u)
            return self._between_sorted(xp.sort(u, axis=1, stable=False), xp.sort(v, axis=1, stable=False))
        found = []
        for span in spans(len(u), _CACHED_NUMBERS // (u.shape[1] + v.shape[1])):
            own, other = u[span], v[span]
            sort_rows(own)
            sort_rows(other)
            found.append(self._between_sorted(own, other))
        return np.concatenate(found)

    def _between_sorted(self, u: Array, v: Array) -> Array:
        xp = namespace(u)
        if self._pairs is not None:
            u, v = xp.take(u, self._pairs[0], axis=1), xp.take(v, self._pairs[1], axis=1)
        u -= v
        costs = u * u if self._p == 2 else abs(u) ** self._p
        return xp.mean(costs, axis=1) if self._pairs is None else dot(costs, self._pairs[2])


def _projected(points: HostArray, lines: HostArray) -> HostArray:
    """`lines @ points.T`, in slabs of points."""
    slab = _SERIAL_PRODUCT // lines.size
    if not _LEAST_SLAB <= slab < len(points):
        return lines @ points.T
    out, whole = np.empty((len(lines), len(points)), points.dtype), len(points) // slab * slab
    slabs = points[:whole].reshape(-1, slab, points.shape[1])
    np.matmul(lines, slabs.mT, out=out[:, :whole].reshape(len(lines), -1, slab).swapaxes(0, 1))
    out[:, whole:] = lines @ points[whole:].T
    return out


def _binned(atoms: Array, values: Array, count: int) -> Array:
    """On each line, the sum of the values at each of `count` atoms."""
    xp, lines = namespace(values), values.shape[0]
    bins = xp.reshape(atoms + count * arange(lines, values)[:, None], (-1,))
    return xp.reshape(scatter_add(bins, xp.reshape(values, (-1,)), lines * count), (lines, count))
