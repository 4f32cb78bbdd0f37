"""Dijkstra's search from one node or many, and the splitting of a flow into paths."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from otframe.kernels.jit import kernel

Array = NDArray[Any]


class Arcs(NamedTuple):
    """Sorted by tail: node i has the arcs from `starts[i]` up to `starts[i + 1]`."""

    starts: Array
    tails: Array
    heads: Array
    lengths: Array


class _Search(NamedTuple):
    distance: Array
    arrival: Array  # the last arc of the best path, or −1
    wanted: Array  # the search stops once it has settled these nodes
    settled: Array  # nodes, nearest first
    heap: Array
    place: Array  # where a node is in the heap, or −1


@kernel
def _new_search(count: int) -> _Search:
    nowhere = np.full(count, -1)
    unreached, unwanted = np.full(count, np.inf), np.zeros(count, np.bool_)
    return _Search(unreached, nowhere, unwanted, nowhere.copy(), nowhere.copy(), nowhere.copy())


@kernel
def _explore(arcs: Arcs, search: _Search, size: int, wanted_count: int) -> tuple[int, int]:
    """Go on from a heap of `size` nodes. Returns how many are settled, and how many are left in the heap."""
    distance, arrival, wanted, settled, heap, place = search
    count = 0
    while size > 0 and wanted_count > 0:
        node = settled[count] = heap[0]
        count += 1
        size -= 1
        wanted_count -= wanted[node]
        last, hole = heap[size], 0
        while 2 * hole + 1 < size:
            left = 2 * hole + 1
            child = left + (distance[heap[min(left + 1, size - 1)]] < distance[heap[left]])
            if distance[heap[child]] >= distance[last]:
                break
            heap[hole], place[heap[child]] = heap[child], hole
            hole = child
        heap[hole], place[last], place[node] = last, hole, -1
        for arc in range(arcs.starts[node], arcs.starts[node + 1]):
            head, length = arcs.heads[arc], distance[node] + arcs.lengths[arc]
            if length < distance[head]:
                at = size if place[head] < 0 else place[head]
                size += place[head] < 0
                while at > 0 and distance[heap[(at - 1) // 2]] > length:
                    parent = heap[(at - 1) // 2]
                    heap[at], place[parent] = parent, at
                    at = (at - 1) // 2
                heap[at], place[head], distance[head], arrival[head] = head, at, length, arc
    return count, size


@kernel
def nearest(arcs: Arcs, labels: Array, seeds: Array) -> tuple[Array, Array]:
    """For each node j, minᵢ labels[i] + d(i, j) and the i that attains it. `seeds` lists the i by label."""
    search, origin = _new_search(len(labels)), np.arange(len(labels))
    for at, seed in enumerate(seeds):
        search.heap[at], search.place[seed], search.distance[seed] = seed, at, labels[seed]
    count, _ = _explore(arcs, search, len(seeds), 1)
    for node in search.settled[:count]:
        if search.arrival[node] >= 0:
            origin[node] = origin[arcs.tails[search.arrival[node]]]
    return search.distance, origin


@kernel
def follow_paths(
    start: int, stop: int, arcs: Arcs, sources: Array, spans: Array, targets: Array, masses: Array, out: Array
) -> Array:
    """Search from each source as far as its targets, `targets[spans[k, 0] : spans[k, 1]]`.

    Their distances go to `out`, from `spans[k, 2]` on. Given `masses`, laid out like `out`, it returns the flow
    on each arc when they follow the shortest paths.
    """
    search, carried = _new_search(len(arcs.starts) - 1), np.zeros(len(arcs.starts) - 1)
    flows = np.zeros(len(arcs.heads) if len(masses) else 0)
    for k in range(start, stop):
        own, first, wanted_count = targets[spans[k, 0] : spans[k, 1]], spans[k, 2], 0
        for node in own:
            wanted_count += not search.wanted[node]
            search.wanted[node] = True
        search.heap[0], search.distance[sources[k]] = sources[k], 0.0
        count, size = _explore(arcs, search, 1, wanted_count)
        for at, node in enumerate(own):
            out[first + at], search.wanted[node] = search.distance[node], False
            if len(masses) and search.distance[node] < np.inf:
                carried[node] += masses[first + at]
        for at in range(count - 1, -1, -1):
            node = search.settled[at]
            arc = search.arrival[node]
            if carried[node] != 0 and arc >= 0:
                flows[arc] += carried[node]
                carried[arcs.tails[arc]] += carried[node]
            search.distance[node], search.arrival[node], carried[node] = np.inf, -1, 0.0
        for node in search.heap[:size]:
            search.distance[node], search.arrival[node], search.place[node] = np.inf, -1, -1
    return flows


@kernel
def split_into_paths(starts: Array, heads: Array, flows: Array, supplies: Array) -> Array:
    """The origins, destinations and amounts of the paths that make up an integer flow on a forest.

    Each node holds a linked list of parcels, and deals it out to its own demand and then to its arcs. The
    rest of a list is handed on in one step, so arcs should come with their largest flow last.
    """
    count, most = len(supplies), 2 * len(supplies) + len(heads)
    parcels, after = np.empty((3, most), np.int64), np.full(most, -1)
    origin, destination, amount = parcels[0], parcels[1], parcels[2]
    first, last, held = np.full(count, -1), np.full(count, -1), np.maximum(supplies, 0)
    waiting, ready, made, queued = np.zeros(count, np.int64), np.empty(count, np.int64), 0, 0
    for head in heads:
        waiting[head] += 1
    for node in range(count):
        if supplies[node] > 0:
            origin[made], destination[made], amount[made] = node, -1, supplies[node]
            first[node], last[node], made = made, made, made + 1
        if not waiting[node]:
            ready[queued], queued = node, queued + 1
    for turn in range(count):
        node = ready[turn]
        for arc in range(starts[node] - 1, starts[node + 1]):
            stays = arc < starts[node]
            due = min(held[node], max(-supplies[node], 0) if stays else flows[arc])
            front, back, left = first[node], last[node], due
            if stays or due < held[node]:
                while left:
                    back = first[node]
                    if amount[back] > left:
                        origin[made], destination[made], amount[made] = origin[back], -1, amount[back] - left
                        after[made], after[back], amount[back] = after[back], made, left
                        last[node], made = made if last[node] == back else last[node], made + 1
                    first[node], left = after[back], left - amount[back]
                    destination[back] = node if stays else -1
            held[node] -= due
            if stays:
                continue
            head = heads[arc]
            if due:
                last[head] = last[head] if held[head] else back
                after[back], first[head], held[head] = first[head], front, held[head] + due
            waiting[head] -= 1
            if not waiting[head]:
                ready[queued], queued = head, queued + 1
    return parcels[:, :made]
