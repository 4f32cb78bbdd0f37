"""Pivot on a strongly feasible tree: every empty arc points to the root, so that ties cannot cycle."""

from __future__ import annotations

import numpy as np

from otframe.kernels.jit import inner_kernel, kernel
from otframe.kernels.simplex.tree import NODE, Array, Tree, move_subtree, refresh_potentials, shift_subtree

#: A reduced cost counts as negative below this fraction of the largest potential.
PRECISION = 2.0**-48
SETTLED, PAUSED, UNBOUNDED = range(3)
_CLIMB = 6  # a step along the cycle takes as long as shifting this many potentials
_NO_LIMIT = 2**63 - 1


@kernel
def run_pivots(tree: Tree, ends: Array, costs: Array, budget: int, most_work: int) -> tuple[int, int, float]:
    """Pivot until no arc improves, or `budget` times, or until the pivots have taken `most_work`.

    `ends` holds the arcs' tails, then their heads. Returns why it stopped, the number of pivots, and the
    largest potential.
    """
    potential, tails, heads, arcs = tree.potential, ends[0], ends[1], len(costs)
    paths, scratch = np.empty((2, len(potential)), NODE), np.empty(len(potential))
    scale, pivots, since_refresh = refresh_potentials(tree, scratch), 0, 0
    position, wasted, usual_work = 0, 0, 0.0
    while pivots < budget and most_work > 0:
        # Take the best arc of the next block that has a good one. Where pivots are dear, look further.
        block = int(16 + 0.25 * np.sqrt(arcs) + 0.08 * usual_work)
        best = -PRECISION * scale * np.sqrt(1.0 + since_refresh)  # each shift rounds the potentials anew
        entering, seen = np.int64(-1), 0
        while entering < 0 and seen < arcs:
            stop = min(position + block, arcs)
            for arc in range(np.uint64(position), np.uint64(stop)):
                reduced = costs[arc] - potential[tails[arc]] + potential[heads[arc]]
                if reduced < best:
                    best, entering = reduced, np.int64(arc)
            seen, position = seen + stop - position, stop if stop < arcs else 0
        if entering >= 0:
            work = _pivot(tree, paths, tails[entering], heads[entering], costs[entering], best)
            if work < 0:
                return UNBOUNDED, pivots, scale
            scale, pivots, since_refresh = max(scale, -best), pivots + 1, since_refresh + 1
            most_work, usual_work = most_work - work - seen // 4, usual_work + (work - usual_work) / 16
        elif not since_refresh:
            return SETTLED, pivots, scale
        wasted += max(seen - block, 0)
        if entering < 0 or wasted > 10 * len(potential):  # the tolerance may have grown to hide good arcs
            scale, since_refresh, wasted = refresh_potentials(tree, scratch), 0, 0
    return PAUSED, pivots, refresh_potentials(tree, scratch)


@inner_kernel
def _pivot(tree: Tree, paths: Array, tail: int, head: int, cost: float, reduced: float) -> int:
    """Send flow round the cycle that an arc closes, and swap it for an arc that empties.

    Returns the work done, counted in potentials shifted, or −1 if no arc ever empties.
    """
    parent, size, upward, flow = tree.parent, tree.size, tree.upward, tree.flow
    # Climb from both ends until they meet. The flow goes down the tail's side and up the head's; of the
    # arcs that empty, the last on that tour must leave for the tree to stay strongly feasible.
    left, right = tail, head
    tail_count = head_count = tail_cut = head_cut = 0
    tail_room = head_room = _NO_LIMIT
    while left != right:
        if size[left] < size[right]:
            room = flow[left] if upward[left] else _NO_LIMIT
            if room < tail_room:
                tail_room, tail_cut = room, tail_count
            paths[0, tail_count], tail_count, left = left, tail_count + 1, parent[left]
        else:
            room = _NO_LIMIT if upward[right] else flow[right]
            if room <= head_room:
                head_room, head_cut = room, head_count
            paths[1, head_count], head_count, right = right, head_count + 1, parent[right]

    amount = min(tail_room, head_room)
    if amount == _NO_LIMIT:
        return -1
    if amount > 0:
        for step in range(tail_count):
            flow[paths[0, step]] += -amount if upward[paths[0, step]] else amount
        for step in range(head_count):
            flow[paths[1, step]] += amount if upward[paths[1, step]] else -amount

    if tail_room < head_room:
        side, cut, losers, gainers, inner, outer = 0, tail_cut, tail_count, head_count, tail, head
    else:
        side, cut, losers, gainers, inner, outer = 1, head_cut, head_count, tail_count, head, tail
    top = paths[side, cut]
    moved = size[top]
    for step in range(cut + 1, losers):
        size[paths[side, step]] -= moved
    for step in range(gainers):
        size[paths[1 - side, step]] += moved
    move_subtree(tree, top, inner, outer)
    upward[inner], flow[inner], tree.cost[inner] = side == 0, amount, cost
    return _CLIMB * (tail_count + head_count) + shift_subtree(tree, inner, reduced if side == 0 else -reduced)
