"""Let two matched pairs exchange their partners, on the host.

A concave distortion has many vertices from which every direction first climbs. An exchange goes to the far
end of such a direction, which is often lower.
"""

from __future__ import annotations

import numpy as np

from otframe.backends import HostArray, from_host, to_host
from otframe.geometry.space import Space
from otframe.plans import SparsePlan
from otframe.problems.gromov.loss import SplitLoss


class Exchanges:
    """For α times the distortion of a loss f(u) + g(v) + h(u) k(v), where only h and k curve it."""

    def __init__(self, source: Space, target: Space, loss: SplitLoss, alpha: float) -> None:
        self._h, self._k = alpha * to_host(loss.left(source.matrix)[1]), to_host(loss.right(target.matrix)[1])
        self._h_bends, self._k_bends = _bends(self._h), _bends(self._k)

    def improved(self, plan: SparsePlan, slope: HostArray, least_gain: float) -> SparsePlan | None:
        """The plan after the best exchanges, one by one, given the gradient at it; `None` if none gains."""
        matrix, slope, h, k = np.array(to_host(plan._dense())), np.array(slope), self._h, self._k
        rows, columns = matrix.nonzero()
        for count in range(len(rows) + 1):
            masses, crossed = matrix[rows, columns], slope[rows][:, columns]
            crossed -= crossed.diagonal()[:, None].copy()
            amounts = np.minimum(masses[:, None], masses)
            bends = self._h_bends[rows][:, rows] * self._k_bends[columns][:, columns]
            changes = amounts * (crossed + crossed.T + amounts * bends)
            s, t = divmod(int(changes.argmin()), len(rows))
            if not changes[s, t] < -least_gain:
                if count == 0:
                    return None
                break
            (i, j), (p, q), amount = (rows[s], columns[s]), (rows[t], columns[t]), amounts[s, t]
            matrix[[i, p, i, p], [j, q, q, j]] += [-amount, -amount, amount, amount]
            slope += np.outer(amount * (h[i] - h[p]), k[q] - k[j])
            slope += np.outer(amount * (h[:, i] - h[:, p]), k[:, q] - k[:, j])
            rows, columns = matrix.nonzero()
        parts = [from_host(part, plan.masses) for part in (rows, columns, matrix[rows, columns])]
        return SparsePlan(parts[0], parts[1], parts[2], plan.shape)


def _bends(matrix: HostArray) -> HostArray:
    """(eᵢ − eₖ)ᵀ M (eᵢ − eₖ) for each i and k."""
    return matrix.diagonal()[:, None] + matrix.diagonal() - matrix - matrix.T
