"""Pivot on a strongly feasible tree: every empty arc points to the root, so that ties cannot cycle."""

from __future__ import annotations

from typing import Any

import numpy as np

from otframe.kernels.jit import inner_kernel, kernel
from otframe.kernels.simplex.tree import (
    NODE,
    Array,
    Tree,
    count_subtrees,
    move_subtree,
    refresh_potentials,
    shift_subtree,
)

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
    visits = np.zeros(len(potential), NODE)  # the last pivot that climbed through each node
    count_subtrees(tree)
    scale, pivots, since_refresh = refresh_potentials(tree, scratch), 0, 0
    position, wasted, usual_work = 0, 0, 0.0
    while pivots < budget and most_work > 0:
        # Take the best arc of the next block that has a good one. Where pivots are dear, look further.
        block = int(16 + 0.25 * np.sqrt(arcs) + 0.12 * usual_work)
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
            tail, head = tails[entering], heads[entering]
            work = _pivot(tree, paths, visits, NODE(pivots + 1), tail, head, costs[entering], best)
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
def _pivot(
    tree: Tree, paths: Array, visits: Array, stamp: int, tail: int, head: int, cost: float, reduced: float
) -> int:
    """Send flow round the cycle that an arc closes, and swap it for an arc that empties.

    Returns the work done, counted in potentials shifted, or −1 if no arc ever empties.
    """
    apex, top, steps = _climb(tree, paths, visits, stamp, tail, head)
    amount, on_tail_side = 0, True
    if apex >= 0:
        amount, top, on_tail_side = _push(tree, paths, apex)
        if amount == _NO_LIMIT:
            return -1
    inner, outer = (tail, head) if on_tail_side else (head, tail)
    move_subtree(tree, top, inner, outer)
    tree.upward[inner], tree.flow[inner], tree.cost[inner] = on_tail_side, amount, cost
    return _CLIMB * steps + shift_subtree(tree, inner, reduced if on_tail_side else -reduced)


@inner_kernel
def _climb(tree: Tree, paths: Array, visits: Array, stamp: int, tail: int, head: int) -> tuple[Any, int, int]:
    """Climb from both ends of an arc, noting the `paths`, until one comes where the other has been.

    Returns that apex, the last node on the tail's side, and the number of steps. The apex is −1 if the empty
    arc above that node is on the cycle: no flow can pass then, and the rest of the cycle does not matter.
    """
    parent, flow, root = tree.parent, tree.flow, NODE(len(tree.parent) - 1)
    left, right, lefts, rights = tail, head, 0, 0
    paths[0, 0], paths[1, 0], visits[tail], visits[head] = tail, head, stamp, stamp
    if tail == head:
        return np.int64(tail), left, 0
    while flow[left] > 0:  # the root has no flow
        left, lefts = parent[left], lefts + 1
        paths[0, lefts] = left
        if visits[left] == stamp:
            return np.int64(left), left, lefts + rights
        visits[left] = stamp
        if right != root:
            right, rights = parent[right], rights + 1
            paths[1, rights] = right
            if visits[right] == stamp:
                return np.int64(right), left, lefts + rights
            visits[right] = stamp
    # Is the head below `left`? Climbing on can tell, and so can looking through the subtree, often sooner.
    below, end = left, tree.last[left]
    while right != root and (below != end or below == head):
        right, rights = parent[right], rights + 1
        paths[1, rights] = right
        if visits[right] == stamp:
            return np.int64(right), left, lefts + rights
        if below != head:
            below = tree.following[below]
    return -1, left, lefts + rights


@inner_kernel
def _push(tree: Tree, paths: Array, apex: int) -> tuple[int, Any, bool]:
    """Send all that can go down the tail's path and up the head's.

    Returns the amount, the node whose arc must leave, and whether it is on the tail's side. Of the arcs that
    empty, that is the last on the tour from the apex, for the tree to stay strongly feasible.
    """
    size, upward, flow = tree.size, tree.upward, tree.flow
    tail_count = head_count = tail_cut = head_cut = 0
    tail_room = head_room = _NO_LIMIT
    while paths[0, tail_count] != apex:
        node = paths[0, tail_count]
        room = flow[node] if upward[node] else _NO_LIMIT
        if room < tail_room:
            tail_room, tail_cut = room, tail_count
        tail_count += 1
    while paths[1, head_count] != apex:
        node = paths[1, head_count]
        room = _NO_LIMIT if upward[node] else flow[node]
        if room <= head_room:
            head_room, head_cut = room, head_count
        head_count += 1

    amount, on_tail_side = min(tail_room, head_room), tail_room < head_room
    top = paths[0, tail_cut] if on_tail_side else paths[1, head_cut]
    if amount == _NO_LIMIT:
        return amount, top, on_tail_side
    # The nodes above the cut lose the subtree, and all on the other side gain it.
    moved = size[top] if on_tail_side else -size[top]
    for step in range(tail_count):
        node = paths[0, step]
        flow[node] += -amount if upward[node] else amount
        size[node] -= 0 if on_tail_side and step <= tail_cut else moved
    for step in range(head_count):
        node = paths[1, step]
        flow[node] += amount if upward[node] else -amount
        size[node] += moved if on_tail_side or step > head_cut else 0
    return amount, top, on_tail_side
