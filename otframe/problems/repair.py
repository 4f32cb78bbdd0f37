"""Complete a partial coupling without using forbidden or prohibitive pairs, by a maximum flow on the host."""

from __future__ import annotations

import math

import numpy as np

from otframe.backends import Array, HostArray, from_host, to_host
from otframe.geometry import Geometry
from otframe.geometry.base import ALL
from otframe.plans import Plan, SparsePlan

_MOST_PAIRS = 2**23
_UNITS = 2**29  # SciPy's capacities are 32-bit, and opposite arcs add up


def rerouted(geometry: Geometry, a: Array, b: Array, plan: Plan, tolerance: float) -> SparsePlan | None:
    """A coupling close to `plan`, whose marginals are at most a and b; `None` if too large or none is found."""
    pairs = _allowed_pairs(geometry)
    if pairs is None:
        return None
    rows, columns, costs = pairs
    start = np.asarray(plan.sparse(max_bytes=math.inf)[rows, columns].ravel(), np.float64)
    modest = np.abs(costs) <= 1e3 * np.abs(costs[start > 0]).max(initial=0.0)
    for usable in (modest, np.ones_like(modest)):
        i, j, masses = rows[usable], columns[usable], start[usable]
        for _ in range(3):  # each pass settles some eight more digits
            masses, missing = _augmented(i, j, masses, to_host(a), to_host(b))
        if missing <= tolerance:
            return SparsePlan(from_host(i, a), from_host(j, a), from_host(masses, a), plan.shape)
    return None


def _allowed_pairs(geometry: Geometry) -> tuple[HostArray, HostArray, HostArray] | None:
    if (listed := geometry._listed()) is not None:
        rows, columns, costs = (np.array(to_host(part)) for part in listed)  # SciPy needs writable indices
        return (rows, columns, costs) if len(rows) else None
    found, count = [], 0
    for strip in geometry.strips():
        costs = to_host(geometry.block(strip, ALL))
        rows, columns = np.nonzero(np.isfinite(costs))
        found.append((rows + strip.start, columns, costs[rows, columns]))
        if (count := count + len(rows)) > _MOST_PAIRS:
            return None
    rows, columns, costs = (np.concatenate(part) for part in zip(*found, strict=True))
    return (rows, columns, costs) if count else None


def _augmented(
    rows: HostArray, columns: HostArray, masses: HostArray, a: HostArray, b: HostArray
) -> tuple[HostArray, float]:
    """The masses after as much as possible of what is missing is sent, and the mass still missing."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import maximum_flow

    n, m = len(a), len(b)
    unsent = np.maximum(a - np.bincount(rows, masses, n), 0)
    unmet = np.maximum(b - np.bincount(columns, masses, m), 0)
    missing = min(unsent.sum(), unmet.sum())
    if missing <= 2.0**-50 * a.sum() or not len(rows):
        return masses, float(missing)
    unit, source, sink = max(unsent.sum(), unmet.sum()) / _UNITS, n + m, n + m + 1
    arcs = [
        (np.full(n, source), np.arange(n), unsent),
        (rows, n + columns, np.full(len(rows), np.inf)),
        (n + columns, rows, masses),
        (n + np.arange(m), np.full(m, sink), unmet),
    ]
    tails, heads, room = (np.concatenate(part) for part in zip(*arcs, strict=True))
    capacities = np.minimum(room / unit, _UNITS).astype(np.int32)
    network = csr_array(
        (capacities, (tails.astype(np.int32), heads.astype(np.int32))), shape=(sink + 1, sink + 1)
    )
    found = maximum_flow(network, source, sink)
    change = np.asarray(found.flow[rows, n + columns]).ravel() * unit
    return np.maximum(masses + change, 0), float(missing - found.flow_value * unit)
