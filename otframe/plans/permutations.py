"""Read a plan as one permutation, or as a mixture of them."""

from __future__ import annotations

import numpy as np

from otframe.backends import Array, Place, from_host, namespace, to_host
from otframe.backends.arrays import arange, precision, take
from otframe.backends.gradients import constant_work, tracked_arrays, without_gradient
from otframe.errors import InputError, require_fits
from otframe.plans.base import Plan

#: How far, relative to the mass, a marginal may be from what it should be: the loosest default `tol`.
MARGINAL_SLACK = 2e-4


def permutation(plan: Plan) -> Array:
    xp, (n, m) = namespace(plan._like), plan.shape
    with constant_work(Place.of(plan._like)):
        sent = plan.marginals[0]
        if n == m and float(xp.min(sent)) > 0:
            # An entry with all of its row's mass exceeds this, and few others can.
            rows, columns, masses = plan._entries(float(xp.min(sent)) / 2)
            whole = masses >= take(sent, rows) * (1 - max(1e-9, 16 * precision(sent)))
            rows, columns = rows[whole], columns[whole]
            if rows.shape[0] == n and bool(xp.all(xp.sort(columns) == arange(n, columns))):
                return take(columns, xp.argsort(rows))
    raise InputError(
        f"This {n}×{m} plan is not a permutation: it splits, merges or leaves out atoms. Solve with epsilon=0 "
        "between as many atoms of equal weight, or use plan.birkhoff() or solution.map()."
    )


def birkhoff(plan: Plan) -> tuple[Array, Array]:
    """Takes out perfect matchings among the large entries first, which keeps the terms few."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import maximum_bipartite_matching

    like, n = plan._like, plan.shape[0]
    with constant_work(Place.of(like)):
        sums = np.concatenate([to_host(marginal) for marginal in plan.marginals], dtype=np.float64)
    if plan.shape[1] != n or not np.abs(sums - sums.mean()).mean() < MARGINAL_SLACK * sums.mean():
        raise InputError(
            f"Only a square plan with uniform marginals is a mixture of permutations. This one is {n}×"
            f"{plan.shape[1]}, with marginals from {sums.min():.6g} to {sums.max():.6g}."
        )
    matrix = plan.sparse().tocoo()
    rows, columns, left = matrix.row, matrix.col, matrix.data / sums.mean()
    least, threshold = 4 * precision(like), 0.5
    # Each term empties an entry, and a permutation's worth of them go together at the end.
    size = 8.0 * n * (np.count_nonzero(left > least) - n + 1)
    require_fits("The permutations", size, "Decompose a sparser plan, from a smaller epsilon or from 0.")
    shares, permutations = [], []
    while threshold > least:
        large = np.flatnonzero(left >= threshold)
        graph = csr_array((np.ones(len(large), bool), (rows[large], columns[large])), shape=(n, n))
        matched = maximum_bipartite_matching(graph, perm_type="column")
        if (matched < 0).any():
            threshold /= 2
            continue
        used = large[matched[rows[large]] == columns[large]]
        shares.append(left[used].min())
        permutations.append(matched)
        left[used] -= shares[-1]
    if not shares:
        raise InputError("This plan holds no permutation. Solve to a smaller tol first.")
    order = np.argsort(shares, kind="stable")[::-1]
    found = np.array(shares)[order] / sum(shares), np.array(permutations, np.int64)[order]
    result = from_host(found[0], like), from_host(found[1], like)
    return without_gradient(result, tracked_arrays(plan), "The shares of birkhoff() have no gradient.")
