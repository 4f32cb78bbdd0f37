"""Small passes over the tree that `FlowNetwork` makes between runs.

They are kernels because on a tiny problem each NumPy call costs as much as several pivots.
"""

from __future__ import annotations

import numpy as np

from otframe.kernels.jit import kernel
from otframe.kernels.simplex.tree import Array, Tree


@kernel
def charge_root_arcs(tree: Tree, supplies: Array, guess: Array, penalty: float, costs: Array) -> None:
    """Write the costs of the arcs to and from the root: in the tree, and at the end of `costs`."""
    root = len(supplies)
    for node in range(root):
        outward, inward = guess[node], penalty - guess[node]
        costs[len(costs) - root + node] = outward if supplies[node] >= 0 else inward
        if tree.parent[node] == root:
            tree.cost[node] = outward if tree.upward[node] else inward


@kernel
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


@kernel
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
