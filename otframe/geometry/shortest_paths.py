"""A graph's distances, found on the host in float64 and shared by every copy of its geometry."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from otframe.backends import HostArray
from otframe.geometry.pattern import Pattern

_ARC_WORK = 30  # following an arc takes about as long as computing this many costs


class ShortestPaths:
    """`lengths` are laid out as the pattern's slots say, and so are the flows that come back."""

    def __init__(self, pattern: Pattern, lengths: HostArray) -> None:
        self.pattern, self.lengths, self.size = pattern, lengths, pattern.shape[0]

    @cached_property
    def T(self) -> ShortestPaths:
        reverse = ShortestPaths(self.pattern.T, self.lengths)
        reverse.T = self
        return reverse

    @cached_property
    def all_pairs(self) -> HostArray:
        if self.T._knows_all_pairs:
            return self.T.all_pairs.T
        nodes = np.arange(self.size)
        return self.table(nodes, nodes)

    @cached_property
    def components(self) -> HostArray:
        """A label for each node; two have the same one if each can reach the other."""
        from scipy.sparse import csr_array
        from scipy.sparse.csgraph import connected_components

        pattern = self.pattern
        links = csr_array((np.ones(len(pattern)), pattern.columns, pattern.starts), shape=pattern.shape)
        return connected_components(links, connection="strong")[1]

    def within_components(self) -> ShortestPaths:
        """The graph without the arcs from one component to another."""
        crossing = self.components[self.pattern.rows] != self.components[self.pattern.columns]
        lengths = self.lengths.copy()
        lengths[self.pattern.slots[crossing]] = np.inf
        return ShortestPaths(self.pattern, lengths)

    def table(self, sources: HostArray, targets: HostArray) -> HostArray:
        """The distance from each source to each target."""
        if self._knows_all_pairs:
            return self.all_pairs[np.ix_(sources, targets)]
        n, m = len(sources), len(targets)
        if n > m:
            return self.T.table(targets, sources).T
        spans = np.stack([np.zeros(n, np.int64), np.full(n, m), m * np.arange(n)], axis=1)
        return self._follow(sources, spans, targets, np.empty(0), n * m)[0].reshape(n, m)

    def distances(self, sources: HostArray, targets: HostArray) -> HostArray:
        """The distance from `sources[k]` to `targets[k]`."""
        if self._knows_all_pairs:
            return self.all_pairs[sources, targets]
        return self._between(sources, targets, np.empty(0))[0]

    def flows(self, sources: HostArray, targets: HostArray, masses: HostArray) -> HostArray:
        """What each arc carries when `masses[k]` goes the shortest way from `sources[k]` to `targets[k]`."""
        flows = np.zeros(len(self.pattern))
        if len(moved := np.flatnonzero(masses)):
            flows[self.pattern.slots] = self._between(sources[moved], targets[moved], masses[moved])[1]
        return flows

    def nearest(self, labels: HostArray) -> tuple[HostArray, HostArray]:
        """For each node j, minᵢ labels[i] + d(i, j), and the i that attains it."""
        from otframe.kernels.paths import nearest

        labels = np.array(labels, np.float64)
        return nearest(self._arcs, labels, np.argsort(labels)[: np.count_nonzero(labels < np.inf)])

    @property
    def _knows_all_pairs(self) -> bool:
        return "all_pairs" in vars(self)

    def _between(self, sources: HostArray, targets: HostArray, masses: HostArray) -> tuple[HostArray, Any]:
        order = np.argsort(sources, kind="stable")
        distinct, firsts, counts = np.unique(sources[order], return_index=True, return_counts=True)
        spans, distances = np.stack([firsts, firsts + counts, firsts], axis=1), np.empty(len(order))
        masses = masses[order] if len(masses) else masses
        distances[order], flows = self._follow(distinct, spans, targets[order], masses, len(order))
        return distances, flows

    def _follow(
        self, sources: HostArray, spans: HostArray, targets: HostArray, masses: HostArray, count: int
    ) -> tuple[HostArray, Any]:
        from otframe.kernels.paths import follow_paths
        from otframe.kernels.threads import over_rows

        distances, flows = np.empty(count), 0.0
        sources, targets = np.array(sources, np.int64), np.array(targets, np.int64)
        masses = np.asarray(masses, np.float64)
        work = _ARC_WORK * (self.size + len(self.pattern))
        for first in range(0, len(sources), 256):  # each call of the kernel returns flows of its own
            some = slice(first, first + 256)
            arguments = self._arcs, sources[some], spans[some], targets, masses, distances
            flows = sum(over_rows(follow_paths, len(spans[some]), work * len(spans[some]), *arguments), flows)
        return distances, flows

    @cached_property
    def _arcs(self) -> Any:
        from otframe.kernels.paths import Arcs

        pattern = self.pattern
        return Arcs(pattern.starts, pattern.rows, pattern.columns, self.lengths[pattern.slots])

    def __reduce__(self) -> tuple[Any, ...]:
        return ShortestPaths, (self.pattern, self.lengths)  # without what is cached
