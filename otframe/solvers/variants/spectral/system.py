"""The linear system of a Newton step on the masses of a list of pairs."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from otframe.backends import HostArray

_RIDGE = 1e-13
_REFINEMENTS = 3


def constrained_step(
    gradient: HostArray, roots: HostArray, sums: Any, missing: HostArray
) -> tuple[HostArray, ...]:
    """The δ that minimises ⟨gradient, δ⟩ + ½ δᵀ(I + R Rᵀ)δ with sums·δ = missing, its multipliers, and Rᵀδ.

    There are few pairs for each atom, so the constraints' system is sparse. Eliminating it leaves a dense one
    in Rᵀδ, which has one entry for each of the covariance's.
    """
    from scipy.linalg import lu_factor, lu_solve

    multipliers_for = _solver(sums @ sums.T)
    pulls = multipliers_for(sums @ roots)
    free_roots = roots - sums.T @ pulls
    dense = free_roots.T @ free_roots
    dense[np.diag_indices_from(dense)] += 1 + _RIDGE * dense.diagonal()
    factors = lu_factor(dense, check_finite=False)

    change, multipliers, turn = -gradient, np.zeros(len(missing)), np.zeros(len(dense))
    for _ in range(_REFINEMENTS):
        more = multipliers_for(sums @ change - missing)
        change = change - more @ sums
        more_turn = lu_solve(factors, change @ roots - turn, check_finite=False)
        change, turn = change - free_roots @ more_turn, turn + more_turn
        multipliers = multipliers + more - pulls @ more_turn
    return change, multipliers, turn


def _solver(matrix: Any) -> Callable[[HostArray], HostArray]:
    """For a sparse positive matrix that may be singular."""
    from scipy.sparse import csc_array, diags_array
    from scipy.sparse.linalg import splu

    diagonal = matrix.diagonal()
    regular = csc_array(matrix + diags_array(np.where(diagonal > 1e-280, _RIDGE * diagonal, 1.0)))
    factors = splu(regular, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
    solve: Callable[[HostArray], HostArray] = factors.solve
    return solve
