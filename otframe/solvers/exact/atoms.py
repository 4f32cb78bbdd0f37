"""Which atoms of a measure become nodes of the network."""

from __future__ import annotations

import numpy as np

from otframe.backends import HostArray
from otframe.errors import InfeasibleError
from otframe.geometry.pattern import expand_ranges

_NAMED = 6


class Nodes:
    """The atoms that have a unit to move, in a given `order` or their own. Copies of a point share a node.

    Attributes:
        atoms: For each node, the atom whose costs it has.
        units: What each node moves.
        members: The atoms of all the nodes, node by node.
    """

    def __init__(
        self, units: HostArray, points: HostArray | None = None, order: HostArray | None = None
    ) -> None:
        self.atoms = self.members = units.nonzero()[0] if order is None else order[units[order] > 0]
        self.units = self._member_units = units[self.atoms]
        self._count = len(units)
        if points is not None and (firsts := _first_copies(points[self.atoms])) is not None:
            grouped = firsts.argsort(kind="stable")
            (starts,) = (firsts[grouped] == grouped).nonzero()
            self.members, self._member_units = self.atoms[grouped], self.units[grouped]
            self.atoms, self.units = self.members[starts], np.add.reduceat(self._member_units, starts)
        self.are_shared = len(self.atoms) < len(self.members)
        self.are_the_atoms = order is None and len(self.atoms) == len(units)

    def deal(self, nodes: HostArray, partners: HostArray, flows: HostArray) -> tuple[HostArray, ...]:
        """Flows between `nodes` and `partners`, as flows between atoms and partners."""
        if not self.are_shared:
            return self.atoms[nodes], partners, flows
        # Lay the members end to end, and beside them the flows, each node's from where its members start.
        order = nodes.argsort(kind="stable")
        nodes, partners, flows = nodes[order], partners[order], flows[order]
        starts = flows.cumsum() - flows
        starts += (self.units.cumsum() - self.units)[nodes] - starts[nodes.searchsorted(nodes)]
        stops, ends = starts + flows, self._member_units.cumsum()
        which, member = expand_ranges(ends.searchsorted(starts, "right"), ends.searchsorted(stops) + 1)
        shares = np.minimum(stops[which], ends[member])
        shares -= np.maximum(starts[which], (ends - self._member_units)[member])
        return self.members[member], partners[which], shares

    def spread(self, values: HostArray, otherwise: float) -> HostArray:
        """Each node's value at all its atoms, and `otherwise` at those that have no node."""
        if self.are_shared:
            values = values[self.units.cumsum().searchsorted(self._member_units.cumsum())]
        full = np.full(self._count, otherwise)
        full[self.members] = values
        return full


def named(atoms: HostArray) -> str:
    """The first few, for a message."""
    rest = f", … ({len(atoms)} in all)" if len(atoms) > _NAMED else ""
    return f"[{', '.join(map(str, atoms[:_NAMED]))}{rest}]"


def no_coupling(side: str, atoms: HostArray, weights: HostArray, partners: str) -> InfeasibleError:
    return InfeasibleError(
        f"No coupling avoids the forbidden pairs: the {side} atoms {named(atoms)} have mass "
        f"{weights[atoms].sum():.12g}, but a finite cost only to {partners}. "
        "Allow more pairs, or relax the marginals with Partial or Unbalanced."
    )


def _first_copies(points: HostArray) -> HostArray | None:
    """For each point, where it first occurs; `None` if all differ."""
    keys = np.einsum("ij,j", points, np.cos(np.arange(points.shape[1])) / points.shape[1])
    ordered = np.sort(keys)
    if (ordered[1:] != ordered[:-1]).all():
        return None
    _, firsts, kinds = np.unique(keys, return_index=True, return_inverse=True)
    same = (points == points[firsts[kinds]]).all(axis=1)
    return np.where(same, firsts[kinds], np.arange(len(points)))
