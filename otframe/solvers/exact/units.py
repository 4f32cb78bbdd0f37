"""Weights as whole numbers of one small unit, so that flows are exact and ties are true ties."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from otframe.backends import HostArray
from otframe.backends.arrays import total

if TYPE_CHECKING:
    from otframe.kernels.simplex import FlowNetwork

#: The rows, columns and masses of a plan.
Entries = tuple[HostArray, ...]

_TOTAL = 2.0**60
_FEW_UNITS = 2**36
_WIDE = 1e9
_NOISE = 2**10  # units


class Units(NamedTuple):
    """Supplies and demands of equal sum. An atom lighter than half a unit has none."""

    supply: HostArray
    demand: HostArray
    #: The number of units that rounding in the weights can account for.
    dust: int


def whole_units(a: HostArray, b: HostArray) -> Units:
    """Each side is scaled to the same total, whatever its mass."""
    if (equal_supplies := _equal_weights(a)) and (equal_demands := _equal_weights(b)):
        common = math.gcd(equal_supplies, equal_demands)
        supply = _each(a, equal_supplies, equal_demands // common)
        return Units(supply, _each(b, equal_demands, equal_supplies // common), 0)
    mass, other_mass = a.sum(dtype=np.float64), b.sum(dtype=np.float64)
    supply, demand = _round(a, mass), _round(b, other_mass)
    excess = int(supply.sum()) - int(demand.sum())
    demand[demand.argmax()] += excess
    rounding = 4 * max(_precision(a), _precision(b)) + abs(1 - other_mass / mass)
    return Units(supply, demand, int(min(rounding, 1e-5) * _TOTAL) + abs(excess) + len(a) + len(b))


def are_too_coarse(a: HostArray, b: HostArray, network: FlowNetwork) -> bool:
    """Whether rounding to units could show in the value, as when a very light atom meets a huge cost."""
    if network.largest_cost <= _WIDE * network.mean_cost:
        return False
    return bool(_WIDE * min(a[a > 0].min(), b[b > 0].min()) < a.sum())


def weighed(
    rows: HostArray, columns: HostArray, flows: HostArray, units: Units, a: HostArray, b: HostArray
) -> Entries:
    """The pairs that move mass, and their flows as masses."""
    if not units.dust:
        (moved,), heaviest = flows.nonzero(), units.supply.argmax()
        return rows[moved], columns[moved], flows[moved] / units.supply[heaviest] * float(a[heaviest])
    supply, demand = units.supply[rows], units.demand[columns]
    lighter = np.minimum(supply, demand)
    # A flow is a share of its lighter atom, which rounding to units has changed the most.
    masses = (
        flows / lighter * np.where(supply <= demand, a[rows], b[columns] * np.float64(total(a) / total(b)))
    )
    (moved,) = (flows > np.minimum(lighter >> 30, _NOISE)).nonzero()  # the rest is where sums nearly tie
    return rows[moved], columns[moved], masses[moved]


def topped_up(entries: Entries, units: Units, a: HostArray, b: HostArray) -> Entries:
    """A finished plan, in which a light atom moves all its weight even if a part was dropped as dust."""
    rows, columns, masses = entries
    supply, demand = units.supply[rows], units.demand[columns]
    for ends, weights, own, other in ((rows, a, supply, demand), (columns, b, demand, supply)):
        if (light := (own < _FEW_UNITS) & (own < other)).any():
            masses = np.where(light, masses / np.bincount(ends, masses)[ends] * weights[ends], masses)
    return rows, columns, masses


def _equal_weights(weights: HostArray) -> int:
    """How many weights are positive, if those are all equal; else 0."""
    heaviest = weights[weights.argmax()]
    if weights[weights.argmin()] == heaviest:
        return len(weights)
    count = np.count_nonzero(weights)
    return int(count) if count == np.count_nonzero(weights == heaviest) else 0


def _each(weights: HostArray, count: int, units: int) -> HostArray:
    """So many units for each of the `count` atoms that have weight."""
    if count < len(weights):
        return (weights > 0) * units
    filled = np.empty(count, np.int64)  # far quicker to start than arithmetic between types
    filled.fill(units)
    return filled


def _round(weights: HostArray, mass: float) -> HostArray:
    return np.rint(weights.astype(np.float64) / mass * _TOTAL).astype(np.int64)


def _precision(weights: HostArray) -> float:
    return float(np.finfo(weights.dtype if weights.dtype.kind == "f" else np.float64).eps)
