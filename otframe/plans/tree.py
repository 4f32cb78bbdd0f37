"""A coupling glued from pairwise plans along a tree, read by passing messages."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np

from otframe.backends import Array, HostArray, cached, from_host, namespace, to_host
from otframe.backends.arrays import divide, full
from otframe.geometry.joint import along
from otframe.plans.base import Plan, pick
from otframe.plans.joint import JointPlan
from otframe.plans.sparse import SparsePlan

Edge = tuple[int, int]


def rooted(pairs: Iterable[Edge], count: int) -> list[Edge] | None:
    """(parent, child) edges from node 0 outward, with separate parts joined to it; `None` if there is a cycle."""
    neighbours: list[list[int]] = [[] for _ in range(count)]
    pairs = list(pairs)
    for i, j in pairs:
        neighbours[i].append(j)
        neighbours[j].append(i)
    edges, seen, parts = [], set(), 0
    for root in range(count):
        if root in seen:
            continue
        edges += [(0, root)] if root else []
        parts, pending = parts + 1, [root]
        seen.add(root)
        for node in pending:
            fresh = [other for other in neighbours[node] if other not in seen]
            edges += [(node, child) for child in fresh]
            seen.update(fresh)
            pending += fresh
    return edges if len(pairs) == count - parts else None


class TreePlan(JointPlan):
    """Node 0 follows the first plan's rows; each other node is drawn from its parent's row of its own plan.

    Args:
        plans: The plan from parent to child for each edge, parents first.
    """

    def __init__(self, plans: dict[Edge, Plan]) -> None:
        self._plans = plans
        sizes = {node: plan.shape[side] for edge, plan in plans.items() for side, node in enumerate(edge)}
        self.shape = tuple(sizes[node] for node in range(len(sizes)))

    @property
    def _like(self) -> Array:
        return next(iter(self._plans.values()))._like

    @cached
    def _messages(self) -> tuple[dict[int, Array], dict[Edge, Plan]]:
        """The marginal of each node, and of each edge in both directions."""
        nodes, edges = {0: next(iter(self._plans.values())).marginals[0]}, {}
        for (parent, child), plan in self._plans.items():
            ones = full(plan.shape[1], 1.0, self._like)
            own = plan._scaled(divide(nodes[parent], plan.marginals[0]), ones)
            edges[parent, child], edges[child, parent] = own, own.T
            nodes[child] = own.T @ namespace(ones).ones_like(nodes[parent])
        return nodes, edges

    def _marginal(self, axis: int) -> Array:
        return self._messages[0][axis]

    def _pair(self, i: int, j: int) -> Plan:
        (nodes, edges), path = self._messages, self._path(i, j)
        steps = [edges[path[k], path[k + 1]] for k in range(len(path) - 1)]
        links = [divide(namespace(self._like).ones_like(nodes[node]), nodes[node]) for node in path[1:-1]]
        return ChainedPlan(steps, links) if links else steps[0]

    def _path(self, i: int, j: int) -> list[int]:
        parents = {child: parent for parent, child in self._plans}
        up, down = [i], [j]
        while up[-1] in parents:
            up.append(parents[up[-1]])
        while down[-1] not in up:
            down.append(parents[down[-1]])
        return up[: up.index(down[-1])] + down[::-1]

    def _dense(self) -> Array:
        xp, count = namespace(self._like), len(self.shape)
        tensor = along(self._marginal(0), 0, count)
        for edge, plan in self._plans.items():
            conditional = divide(plan._dense(), plan.marginals[0][:, None])
            sizes = tuple(size if axis in edge else 1 for axis, size in enumerate(self.shape))
            tensor = tensor * xp.reshape(conditional if edge[0] < edge[1] else conditional.T, sizes)
        return tensor

    def _draw(self, k: int, random: np.random.Generator) -> Sequence[HostArray]:
        drawn = {0: pick(to_host(self._marginal(0)), random.random(k))}
        for (parent, child), plan in self._plans.items():
            drawn[child] = _draw_given(plan, drawn[parent], random.random(k))
        return [drawn[node] for node in range(len(drawn))]


def _draw_given(plan: Plan, rows: HostArray, levels: HostArray) -> HostArray:
    """For each of `rows`, the column at its quantile level in that row of the plan."""
    columns, order = np.empty_like(rows), np.argsort(rows, kind="stable")
    drawn, starts = np.unique(rows[order], return_index=True)
    groups = iter(np.split(order, starts[1:]))
    table = plan.sparse() if isinstance(plan, SparsePlan) else None
    for span in plan._spans(len(drawn)):
        wanted = drawn[span]
        block = plan._rows(from_host(wanted, plan._like)) if table is None else table[wanted].toarray()
        for masses in to_host(block):
            own = next(groups)
            columns[own] = pick(masses, levels[own])
    return columns


class ChainedPlan(Plan):
    """P₁ diag(link₁) P₂ ⋯ Pₖ: the plan between the ends of a path."""

    def __init__(self, steps: Sequence[Plan], links: Sequence[Array]) -> None:
        self._steps, self._links = tuple(steps), tuple(links)

    @property
    def shape(self) -> tuple[int, int]:
        return self._steps[0].shape[0], self._steps[-1].shape[1]

    @property
    def T(self) -> ChainedPlan:
        return ChainedPlan([step.T for step in self._steps[::-1]], self._links[::-1])

    @property
    def _like(self) -> Array:
        return self._links[0]

    def _product(self, vectors: Array) -> Array:
        for step, link in zip(self._steps[:0:-1], self._links[::-1], strict=True):
            vectors = link[:, None] * step._product(vectors)
        return self._steps[0]._product(vectors)

    def _rows(self, rows: Array) -> Array:
        block = self._steps[0]._rows(rows).T
        for step, link in zip(self._steps[1:], self._links, strict=True):
            block = step.T._product(link[:, None] * block)
        return block.T

    def _scaled(self, u: Array, v: Array) -> ChainedPlan:
        (first, *middle, last), xp = self._steps, namespace(u)
        first = first._scaled(u, xp.ones_like(self._links[0]))
        last = last._scaled(xp.ones_like(self._links[-1]), v)
        return ChainedPlan([first, *middle, last], self._links)
