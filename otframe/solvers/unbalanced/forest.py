"""The optimum of exact unbalanced transport, if the pairs that carry mass are known."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from otframe.backends import HostArray, from_host, to_host
from otframe.problems.sides import Penalised
from otframe.solvers.unbalanced.staircase import wanted

_NEWTON_STEPS = 4


class Forest(NamedTuple):
    """A plan whose pairs form no cycle, and potentials whose sum is the cost on those pairs."""

    rows: HostArray
    columns: HostArray
    masses: HostArray
    f: HostArray
    g: HostArray

    def fitted(self, first: Penalised, second: Penalised) -> Forest:
        """Shift each tree's potentials until its marginals balance, and find the masses that give them.

        A pair whose mass would be negative is dropped.
        """
        from scipy import sparse
        from scipy.sparse.csgraph import connected_components
        from scipy.sparse.linalg import spsolve

        n, m, pairs = len(self.f), len(self.g), len(self.masses)
        ends = np.r_[self.rows, n + self.columns], np.tile(np.arange(pairs), 2)
        incidence = sparse.csr_array((np.ones(2 * pairs), ends), shape=(n + m, pairs))
        count, trees = connected_components(incidence @ incidence.T, directed=False)
        signs, present = np.r_[np.ones(n), -np.ones(m)], incidence @ self.masses
        potentials = np.r_[self.f, self.g]

        def model() -> tuple[HostArray, HostArray]:
            parts = _model(first, potentials[:n]), _model(second, potentials[n:])
            marginals, curvatures = np.concatenate(parts, axis=1)
            return np.where(curvatures < np.inf, marginals, present), curvatures

        for _ in range(_NEWTON_STEPS):
            marginals, curvatures = model()
            shifts = (np.bincount(trees, signs * marginals) / np.bincount(trees, curvatures))[trees]
            potentials += np.where(np.isfinite(shifts) & (present > 0), signs * shifts, 0.0)
        marginals, curvatures = model()
        # In each tree, the atom whose marginal gives way most easily takes up what is left.
        order = np.lexsort((-present, -curvatures, trees))
        bound = np.delete(order, np.searchsorted(trees[order], np.arange(count)))
        masses = spsolve(incidence[bound].tocsc(), marginals[bound])
        kept = masses > 0
        return Forest(self.rows[kept], self.columns[kept], masses[kept], potentials[:n], potentials[n:])


def _model(side: Penalised, f: HostArray) -> HostArray:
    return np.stack([wanted(side, f), to_host(side.curvature(from_host(f, side.weights)))])
