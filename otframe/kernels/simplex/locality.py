"""Renumber the nodes in depth-first order, so that walking the tree reads memory in sequence."""

from __future__ import annotations

import numpy as np

from otframe.kernels.jit import lean_kernel
from otframe.kernels.simplex.tree import NODE, Array, Tree


def depth_first_numbers(tree: Tree) -> Array:
    """Each node's place in the ring. The root stays last."""
    numbers = np.empty(len(tree.parent), NODE)
    _count_along(tree.following, numbers)
    return numbers


def inverse(numbers: Array) -> Array:
    nodes = np.empty_like(numbers)
    nodes[numbers] = np.arange(len(numbers), dtype=NODE)
    return nodes


def renumbered(tree: Tree, numbers: Array) -> Tree:
    """A copy in which node v is called `numbers[v]`."""
    nodes = inverse(numbers).astype(np.intp)
    copy = Tree(*(field.take(nodes) for field in tree))
    for links in (copy.parent, copy.following, copy.preceding, copy.last):
        _look_up(links, numbers, links)
    return copy


def renumbered_ends(ends: Array, numbers: Array) -> Array:
    copy = np.empty_like(ends)
    _look_up(ends.reshape(-1), numbers, copy.reshape(-1))  # `take` would first widen every index
    return copy


@lean_kernel
def _count_along(following: Array, numbers: Array) -> None:
    node = following[-1]
    for number in range(len(numbers)):
        numbers[node], node = number, following[node]


@lean_kernel
def _look_up(nodes: Array, numbers: Array, out: Array) -> None:
    for place in range(len(nodes)):
        out[place] = numbers[nodes[place]]
