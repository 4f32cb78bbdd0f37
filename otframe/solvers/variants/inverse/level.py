"""The host programs of a level method, for a convex function that is the largest of linear cuts."""

from __future__ import annotations

import numpy as np

from otframe.backends import HostArray

_TIGHT = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}


class Cuts:
    """A model maxₖ ⟨cutₖ, z⟩ + ⟨penalties, |z|⟩ on the plane ⟨normal, z⟩ = 1, whose first cut is a constant.

    The programs' variables are z and, if there are `penalties`, bounds s ≥ |z|.
    """

    def __init__(self, normal: HostArray, penalties: HostArray) -> None:
        self._size, self._penalties = len(normal), penalties
        self._cuts = [np.r_[0 * normal, penalties]]
        self._equation = np.r_[normal, 0 * penalties]
        bounded, bounds = np.eye(len(penalties), len(normal)), np.eye(len(penalties))
        self._absolutes = np.block([[bounded, -bounds], [-bounded, -bounds]])

    def add(self, cut: HostArray) -> None:
        self._cuts.append(np.r_[cut, self._penalties])

    def _constraints(self, floor: float, unit: float) -> tuple[HostArray, HostArray, HostArray]:
        """Rows and limits with rows·(z, s) ≤ limits + level·is_cut, for levels in this `unit`; and is_cut."""
        rows = np.concatenate([np.array(self._cuts) / unit, self._absolutes])
        return rows, np.r_[-floor / unit, np.zeros(len(rows) - 1)], np.arange(len(rows)) < len(self._cuts)

    def minimum(self, floor: float, unit: float) -> tuple[float, HostArray, HostArray] | None:
        """The least value, where it is, and the weight of each cut there. The first cut is `floor`."""
        from scipy.optimize import linprog

        rows, limits, is_cut = self._constraints(floor, unit)
        objective, equation = np.r_[0 * self._equation, 1], np.r_[self._equation, 0][None]
        for options in (_TIGHT, None):
            found = linprog(
                objective, np.c_[rows, -1.0 * is_cut], limits, equation, [1], (None, None), options=options
            )
            if found.success:
                weights = np.maximum(-found.ineqlin.marginals[is_cut], 0)
                return unit * found.fun, found.x[: self._size], weights / weights.sum()
        return None

    def nearest(self, z: HostArray, level: float, floor: float, unit: float) -> HostArray | None:
        """The nearest point to `z` at which the model is at most `level`, by Lawson and Hanson's reduction to NNLS."""
        from scipy.optimize import nnls

        rows, limits, is_cut = self._constraints(floor, unit)
        start, equation = np.r_[z, np.abs(z)[: len(self._penalties)]], self._equation
        excess = rows @ start - limits - level / unit * is_cut
        rows = rows - np.outer(rows @ equation, equation) / (equation @ equation)
        lengths = np.linalg.norm(rows, axis=1)
        rows, excess, lengths = (part[lengths > 1e-14] for part in (rows, excess, lengths))
        farthest = (excess / lengths).max(initial=0.0)
        if farthest <= 0:
            return None
        matrix, goal = np.r_[-rows.T, excess[None] / farthest] / lengths, np.r_[0 * start, 1.0]
        miss = matrix @ nnls(matrix, goal, maxiter=50 * sum(matrix.shape))[0] - goal
        if miss[-1] > -1e-12:
            return None
        z = (start - farthest * miss[:-1] / miss[-1])[: self._size]
        return z / (z @ equation[: self._size])
