"""Atoms too light for the network: beside them, the others can give or take any mass at their potential."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from otframe.backends import HostArray
from otframe.errors import InfeasibleError, require_fits
from otframe.solvers.exact.atoms import no_coupling
from otframe.solvers.exact.host_costs import HostCosts
from otframe.solvers.exact.units import Entries

#: From a cost matrix and two weight vectors to an optimal plan and its potentials.
Solve = Callable[[HostArray, HostArray, HostArray], tuple[Entries, tuple[HostArray, HostArray]]]

_ROUNDING = 2.0**-50
_UNNOTICED = 1e9  # times the light mass


class _Light(NamedTuple):
    """One side's light atoms, and the best that the network offers each."""

    atoms: HostArray
    weights: HostArray
    prices: HostArray
    partners: HostArray


def serve_light(
    costs: HostCosts, a: HostArray, b: HostArray, f: HostArray, g: HostArray, solve: Solve
) -> Entries:
    """The plan's entries for the atoms that have weight, but the potential −inf.

    They deal with each other only where that shows in the value. Their potentials are then filled in.
    """
    rows, columns = _offers(costs, a, b, f, g), _offers(costs.T, b, a, g, f)
    (n, m), mass = (len(rows.atoms), len(columns.atoms)), rows.weights.sum() + columns.weights.sum()
    size = sum(weights[p > -np.inf] @ np.abs(p[p > -np.inf]) for weights, p in ((a, f), (b, g)))
    prices = np.concatenate([rows.prices, columns.prices])
    if not (n and m) or float(mass) * float(np.abs(prices).max()) <= _ROUNDING * size:
        if prices.max(initial=0.0) == np.inf:
            raise _stranded(rows, columns, a, b)
        i, j = np.r_[:n, [n] * m].astype(int), np.r_[[m] * n, :m].astype(int)
        masses = np.concatenate([rows.weights, columns.weights])
    else:
        # A problem of their own, in which a last row and column stand for the network.
        require_fits(
            f"The costs between {n}×{m} atoms of negligible weight", 32 * n * m, "Set such weights to 0."
        )
        between = costs.entries(rows.atoms.repeat(m), np.tile(columns.atoms, n)).reshape(n, m)
        matrix = np.block([[between, rows.prices[:, None]], [columns.prices, 0.0]])
        supply = np.append(rows.weights, mass + columns.weights.sum())
        demand = np.append(columns.weights, mass + rows.weights.sum())
        try:
            (i, j, masses), (u, v) = solve(matrix, supply, demand)
        except InfeasibleError:
            raise _stranded(rows, columns, a, b) from None
        f[rows.atoms], g[columns.atoms] = _rounded_down(u[:n] - u[n]), _rounded_down(v[:m] + u[n])
    real = (i < n) | (j < m)
    i, j = i[real], j[real]
    sources = np.concatenate([rows.atoms, columns.partners])[np.where(i < n, i, n + j)]
    targets = np.concatenate([columns.atoms, rows.partners])[np.where(j < m, j, m + i)]
    return sources, targets, masses[real]


def extend(costs: HostCosts, f: HostArray, g: HostArray) -> None:
    """Fill the entries of `f` that are −inf with the largest values that keep f + g ≤ C."""
    (missing,) = (f == -np.inf).nonzero()
    if len(missing):
        few = 2 * len(missing) < len(f)  # else a subset costs more than it saves
        values = costs.subset(missing, None).best(g, 1)[0][:, 0] if few else costs.best(g, 1)[0][missing, 0]
        f[missing] = _rounded_down(np.where(values < np.inf, values, 0.0))


def _offers(costs: HostCosts, a: HostArray, b: HostArray, f: HostArray, g: HostArray) -> _Light:
    (atoms,) = ((a > 0) & (f == -np.inf)).nonzero()
    if len(atoms) == 0:
        return _Light(atoms, np.empty(0), np.empty(0), atoms)
    own, weights = costs.subset(atoms, None), a[atoms].astype(np.float64)
    prices, partners = (part[:, 0] for part in own.best(g, 1))
    # A partner that is nearly as light would notice the mass, so a tie goes to a heavy one.
    heavy = b > _UNNOTICED * weights.sum()
    if not heavy[partners].all():
        dearer, others = (part[:, 0] for part in own.best(np.where(heavy, g, -np.inf), 1))
        tied = (dearer < np.inf) & (dearer <= prices + _ROUNDING * np.abs(g[partners]))
        prices, partners = np.where(tied, dearer, prices), np.where(tied, others, partners)
    return _Light(atoms, weights, prices, partners)


def _rounded_down(values: HostArray) -> HostArray:
    """A huge value may have been rounded up by more than the other side's potential."""
    lowered: HostArray = values - _ROUNDING * np.abs(values)
    return lowered


def _stranded(rows: _Light, columns: _Light, a: HostArray, b: HostArray) -> InfeasibleError:
    lost_rows, lost_columns = (side.atoms[side.prices == np.inf] for side in (rows, columns))
    if a[lost_rows].sum() >= b[lost_columns].sum():
        return no_coupling("source", lost_rows, a, "atoms of too little mass")
    return no_coupling("target", lost_columns, b, "atoms of too little mass")
