"""Small passes over the tree that `FlowNetwork` makes between runs.

They are kernels because on a tiny problem each NumPy call costs as much as several pivots.
"""

from __future__ import annotations

import numpy as np

from otframe.kernels.jit import lean_kernel
from otframe.kernels.simplex.tree import Array, Tree


@lean_kernel
def lay_out_arcs(
    given: tuple[Array, Array, Array], supplies: Array, batch: int, stride: int, ends: Array, costs: Array
) -> float:
    """Copy the given arcs and add one between each node and the root. Returns the largest cost's magnitude.

    Each `batch` of arcs lands `stride` batches after the last, so that any block is a fair sample of all.
    """
    tails, heads, given_costs = given
    root, place, largest = len(supplies), 0, 0.0
    batched, left = len(costs) // batch * batch, batch
    for arc in range(len(costs)):
        node = arc - len(tails)
        if node < 0:
            ends[0, place], ends[1, place], costs[place] = tails[arc], heads[arc], given_costs[arc]
            largest = max(largest, abs(given_costs[arc]))
        else:
            ends[0, place], ends[1, place] = (node, root) if supplies[node] >= 0 else (root, node)
        place, left = place + 1, left - 1
        if not left:
            place, left = place + (stride - 1) * batch, batch
            place = arc + 1 if arc + 1 == batched else place if place < batched else place - batched
    return largest


@lean_kernel
def charge_root_arcs(tree: Tree, ends: Array, costs: Array, guess: Array, penalty: float) -> None:
    """Write the costs of the arcs to and from the root, in the list and in the tree."""
    root = len(guess)
    for arc in range(len(costs)):
        if ends[1, arc] == root:
            costs[arc] = guess[ends[0, arc]]
        elif ends[0, arc] == root:
            costs[arc] = penalty - guess[ends[1, arc]]
    for node in range(root):
        if tree.parent[node] == root:
            tree.cost[node] = guess[node] if tree.upward[node] else penalty - guess[node]


@lean_kernel
def tally(tree: Tree) -> tuple[int, float]:
    """The flow into the root, and the mean magnitude of the cost that the other flow pays."""
    root, unplaced, moved, paid = len(tree.parent) - 1, 0, 0.0, 0.0
    for node in range(root):
        if tree.parent[node] != root:
            share = tree.flow[node] * 2.0**-62  # keeps the products finite
            moved, paid = moved + share, paid + share * abs(tree.cost[node])
        elif tree.upward[node]:
            unplaced += tree.flow[node]
    return unplaced, paid / moved if moved else 0.0


@lean_kernel
def list_arcs(tree: Tree, out: Array) -> int:
    """Fill `out`'s rows with the tail, head, flow and lower node of each arc not at the root; count them."""
    root, count = len(tree.parent) - 1, 0
    for node in range(root):
        parent = np.int64(tree.parent[node])
        if parent != root:
            out[0, count], out[1, count] = (node, parent) if tree.upward[node] else (parent, node)
            out[2, count], out[3, count] = tree.flow[node], node
            count += 1
    return count
