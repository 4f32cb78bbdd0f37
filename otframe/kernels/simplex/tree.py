"""The spanning tree that is the simplex's basis, and the operations that reshape and price it."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from otframe.kernels.jit import inner_kernel, lean_kernel

Array = NDArray[Any]
#: Unsigned, so that numba does not test each index for a negative value.
NODE = np.uint32


class Tree(NamedTuple):
    """One entry for each node, the root last. A node also describes the arc that joins it to its parent.

    The nodes form a ring in depth-first order, in which a subtree is the stretch from its top to `last[top]`.
    An arc's reduced cost is `cost - potential[tail] + potential[head]`, which is zero on the tree.
    """

    parent: Array
    size: Array  # of the subtree, roughly: degenerate pivots do not tell the ancestors
    following: Array
    preceding: Array
    last: Array
    upward: Array  # whether the arc points to the parent
    flow: Array
    cost: Array
    potential: Array


def empty_tree(nodes: int) -> Tree:
    links, reals = np.empty((4, nodes), NODE), np.zeros((2, nodes))
    size, upward, flow = np.empty(nodes, np.int32), np.empty(nodes, np.bool_), np.empty(nodes, np.int64)
    return Tree(links[0], size, links[1], links[2], links[3], upward, flow, reals[0], reals[1])


@lean_kernel
def plant_star(tree: Tree, supplies: Array) -> int:
    """Join every node to the root by an arc that carries its supply. Returns the total supply."""
    root, total = len(supplies), 0
    for node in range(root + 1):
        supply = supplies[node] if node < root else 0
        tree.parent[node], tree.last[node] = root, node
        tree.following[node] = node + 1 if node < root else 0
        tree.preceding[node] = node - 1 if node > 0 else root
        tree.upward[node], tree.flow[node] = supply >= 0, abs(supply)
        total += max(supply, 0)
    tree.last[root] = tree.preceding[root]
    return total


@inner_kernel
def refresh_potentials(tree: Tree, dropped: Array) -> float:
    """Sum the costs down from the root, with what rounding drops kept in `dropped`. Returns the largest."""
    potential, root = tree.potential, len(tree.parent) - 1
    potential[root] = dropped[root] = largest = 0.0
    node = tree.following[root]
    while node != root:
        above = potential[tree.parent[node]]
        step = tree.cost[node] if tree.upward[node] else -tree.cost[node]
        rough = above + step
        taken = rough - above
        error = (above - (rough - taken)) + (step - taken) + dropped[tree.parent[node]]
        potential[node] = rough + error
        dropped[node] = error - (potential[node] - rough)
        largest = max(largest, abs(rough))
        node = tree.following[node]
    return largest


@inner_kernel
def count_subtrees(tree: Tree) -> None:
    for node in range(len(tree.size)):
        tree.size[node] = 1
    node = tree.preceding[-1]
    while node != len(tree.size) - 1:
        tree.size[tree.parent[node]] += tree.size[node]
        node = tree.preceding[node]


@inner_kernel
def move_subtree(tree: Tree, top: int, new_top: int, new_parent: int) -> None:
    """Cut off the subtree at `top` and hang it by its node `new_top`, whose arc the caller then writes."""
    parent, size, following, preceding, last, upward, flow, cost, _ = tree
    before, old_end, moved = preceding[top], last[top], size[top]
    after = following[old_end]
    following[before], preceding[after] = after, before
    node = parent[top]
    while last[node] == old_end:  # ends at the root, which is its own parent
        last[node] = before
        node = parent[node]

    # Turn over the path from new_top to top. Each node on it follows its former child, with what it had
    # before that child and then what it had after.
    child, end = new_top, last[new_top]
    node, child_size, child_end = parent[child], size[child], end
    before, after = preceding[child], following[end]
    arc = upward[child], flow[child], cost[child]
    while child != top:
        above, before_node, node_end = parent[node], preceding[node], last[node]
        following[end], preceding[node] = node, end
        end = before
        if node_end != child_end:
            after_node = following[node_end]
            following[end], preceding[after] = after, end
            end, after = node_end, after_node
        parent[node], size[node], child_size = child, moved - child_size, size[node]
        former_arc = upward[node], flow[node], cost[node]
        upward[node], flow[node], cost[node] = not arc[0], arc[1], arc[2]
        child, node, arc = node, above, former_arc
        before, child_end = before_node, node_end
    parent[new_top], size[new_top] = new_parent, moved
    node = top
    while node != new_parent:
        last[node] = end
        node = parent[node]

    after = following[new_parent]
    following[new_parent], preceding[new_top] = new_top, new_parent
    following[end], preceding[after] = after, end
    while last[node] == new_parent:
        last[node] = end
        node = parent[node]


@inner_kernel
def shift_subtree(tree: Tree, top: int, shift: float) -> int:
    """Raise the potentials of a subtree against the rest, by changing whichever side seems smaller.

    Returns how many changed.
    """
    following, preceding, potential = tree.following, tree.preceding, tree.potential
    front, back, count = NODE(top), tree.last[top], 0
    # Where pivots are degenerate the sizes mislead, and subtrees are small.
    inverted = tree.flow[top] > 0 and 2 * tree.size[top] > len(potential)
    if inverted:
        front, back, shift = following[back], preceding[front], -shift
    while True:  # from both ends, so that the two chains of loads overlap
        potential[front] += shift
        if front == back:
            count += 1
            break
        potential[back] += shift
        front, count = following[front], count + 2
        if front == back:
            break
        back = preceding[back]
    tree.size[top] = len(potential) - count if inverted else count
    return count


@lean_kernel
def hang_from_root(tree: Tree, top: int) -> None:
    """Replace a node's arc by an empty one to the root. The flow on it is lost."""
    move_subtree(tree, NODE(top), NODE(top), NODE(len(tree.parent) - 1))
    tree.upward[top], tree.flow[top] = True, 0
