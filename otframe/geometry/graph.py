"""Costs that are the lengths of shortest paths."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from otframe.backends import Array, HostArray, Immutable, adapter_of, from_host, to_host
from otframe.backends.arrays import take
from otframe.backends.gradients import detach, tracked_arrays
from otframe.backends.inputs import as_floats, as_number
from otframe.errors import InputError
from otframe.geometry.base import ALL, DEFAULT_MEMORY_BUDGET, Geometry, as_memory_budget
from otframe.geometry.cost_matrix import stored_costs
from otframe.geometry.pattern import finite_entries, is_sparse, listed_entries
from otframe.geometry.shortest_paths import ShortestPaths
from otframe.geometry.sparse_cost import SparseCost, sparse_costs


class Graph(Geometry, Immutable):
    """The costs d(i, j)ᵖ between the nodes of a graph, where d is the length of the shortest path.

    A pair with no path is forbidden. Paths are found on the host, and have gradients in the edges' lengths.

    Args:
        adjacency: A square matrix, dense or sparse, whose nonzero entry [i, j] is the length of the edge from
            i to j; it is symmetric for an undirected graph. Or a networkx graph, with nodes numbered in its
            own order and the lengths in the edges' "weight", 1 by default.
        p: The power. With 1, exact `Balanced` transport is a flow on the edges, and needs no distances.
        memory_budget: The bytes that all the distances may take. Past it, they are found again in every pass.
    """

    _cheap_subsets = True

    def __init__(self, adjacency: Any, p: float = 1, *, memory_budget: float = DEFAULT_MEMORY_BUDGET) -> None:
        self.p = as_number(p, "p", strict=True)
        self.memory_budget = as_memory_budget(memory_budget)
        tails, heads, lengths, size = _edges_of(adjacency)
        pattern, self._lengths = finite_entries(tails, heads, lengths, (size, size), "adjacency")
        numbers = np.array(to_host(detach(self._lengths)), np.float64)
        if len(wrong := np.flatnonzero(numbers[pattern.slots] < 0)):
            raise InputError(
                f"adjacency[{pattern.rows[wrong[0]]}, {pattern.columns[wrong[0]]}] is negative. "
                "Entries are the lengths of edges, so they must be positive, or zero for no edge."
            )
        self._paths = ShortestPaths(pattern, numbers)

    @property
    def shape(self) -> tuple[int, int]:
        return self._paths.pattern.shape

    @property
    def like(self) -> Array:
        return self._lengths

    @property
    def T(self) -> Graph:
        return self._replace(_paths=self._paths.T)

    @property
    def forbids(self) -> bool:
        return bool(self._paths.components.any())

    @property
    def _edges(self) -> SparseCost:
        return sparse_costs(self._paths.pattern, self._lengths)

    def block(self, rows: slice, columns: slice) -> Array:
        sources, targets = np.arange(self.shape[0])[rows], np.arange(self.shape[1])[columns]
        stored = self._fits(*self.shape)
        distances = self._paths.all_pairs[rows, columns] if stored else self._paths.table(sources, targets)
        return self._costs(distances, lambda: (sources.repeat(len(targets)), np.tile(targets, len(sources))))

    def entries(self, rows: Array, columns: Array) -> Array:
        pairs = to_host(rows), to_host(columns)
        return self._costs(self._paths.distances(*pairs), lambda: pairs)

    def subset(self, rows: Array, columns: Array) -> Geometry:
        if tracked_arrays(self) or not self._fits(rows.shape[0], columns.shape[0]):
            return super().subset(rows, columns)
        distances = self._paths.table(to_host(rows), to_host(columns))
        return stored_costs(from_host(distances**self.p, self.like))

    def best(self, g: Array, k: int) -> tuple[Array, Array]:
        if self.p != 1 or k != 1 or tracked_arrays(self, g):
            return super().best(g, k)
        values, columns = self._paths.T.nearest(-to_host(g))
        return from_host(values[:, None], g), from_host(columns[:, None], g)

    def prepared(self) -> Geometry:
        return stored_costs(self.block(ALL, ALL)) if self._fits(*self.shape) else self

    def _fits(self, n: int, m: int) -> bool:
        return 8 * n * m <= self.memory_budget

    def _costs(self, distances: HostArray, pairs: Callable[[], tuple[HostArray, HostArray]]) -> Array:
        costs, adapter = from_host(distances**self.p, self.like), adapter_of(self.like)
        if not adapter.tracks_gradient(self._lengths):
            return costs

        paths, power = self._paths, self.p

        def backward(gradient: Array) -> list[Array]:
            # Found again, so that the tape holds no distances.
            sources, targets = pairs()
            masses = np.array(to_host(gradient), np.float64).ravel()
            if power != 1:
                found = paths.distances(sources, targets)
                usable = (found > 0) & (found < math.inf)
                masses *= usable * power * np.where(usable, found, 1.0) ** (power - 1)
            return [from_host(paths.flows(sources, targets, masses), gradient)]

        return adapter.with_backward([costs], [self._lengths], backward)[0]

    def __repr__(self) -> str:
        power = f", p={self.p:g}" * (self.p != 1)
        return f"Graph({self.shape[0]} nodes, {len(self._paths.pattern)} arcs{power})"


def _edges_of(adjacency: Any) -> tuple[HostArray, HostArray, Array, int]:
    """Tails, heads, lengths and the number of nodes."""
    if hasattr(adjacency, "is_directed") and hasattr(adjacency, "edges"):
        return _networkx_edges(adjacency)
    matrix = adjacency if is_sparse(adjacency) else as_floats(adjacency, "adjacency")
    if len(matrix.shape) != 2 or matrix.shape[0] != matrix.shape[1] or matrix.shape[0] == 0:
        raise InputError(
            f"adjacency must be a square matrix with at least one row, not {tuple(matrix.shape)}."
        )
    if not is_sparse(matrix):
        tails, heads = np.nonzero(to_host(detach(matrix)))
        return tails, heads, matrix[from_host(tails, matrix), from_host(heads, matrix)], matrix.shape[0]
    tails, heads, lengths = listed_entries(matrix, "adjacency")
    kept = np.flatnonzero(to_host(detach(lengths)))
    return tails[kept], heads[kept], take(lengths, from_host(kept, lengths)), matrix.shape[0]


def _networkx_edges(graph: Any) -> tuple[HostArray, HostArray, Array, int]:
    number = {node: k for k, node in enumerate(graph)}
    if not number:
        raise InputError("adjacency is a graph with no nodes. Give it at least one.")
    edges = list(graph.edges(data="weight", default=1))
    ends = np.array([(number[u], number[v]) for u, v, _ in edges], np.int64).reshape(-1, 2)
    lengths = as_floats([length for _, _, length in edges], "The edges' weights")
    if not graph.is_directed():
        ends, lengths = np.concatenate([ends, ends[:, ::-1]]), np.tile(lengths, 2)
    # The shortest of parallel edges counts, but a NaN is kept so that it is refused.
    order = np.argsort(np.fmax(lengths, -np.inf))
    kept = order[np.unique((ends @ [len(number), 1])[order], return_index=True)[1]]
    return ends[kept, 0], ends[kept, 1], lengths[kept], len(number)
