"""The pairs that the simplex may use, out of all n×m. A pair's number is row·m + column."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from otframe.backends import HostArray
from otframe.errors import InputError
from otframe.solvers.exact.host_costs import HostCosts

#: Larger costs count as this, so that sums along paths cannot overflow.
LARGEST_COST = 1e280


class Candidates(NamedTuple):
    """Allowed pairs as arcs of the network, in which the rows are nodes 0…n−1 and the columns follow."""

    pairs: HostArray
    tails: HostArray
    heads: HostArray
    #: The costs less `offset`, a part that all have in common and that would only take up digits.
    prices: HostArray
    offset: float

    @classmethod
    def of(cls, costs: HostCosts, pairs: HostArray, offset: float | None = None) -> Candidates:
        """Those of `pairs` that are not forbidden."""
        n, m = costs.shape
        rows = pairs // m
        columns = pairs - rows * m
        values = costs.entries(rows, columns)
        low, high = (values[values.argmin()], values[values.argmax()]) if len(values) else (0.0, 0.0)
        if high == np.inf:
            return cls.of(costs, pairs[values < np.inf], offset)
        if max(-low, high) > LARGEST_COST:
            values = clipped(values)
            low, high = values.min(), values.max()
        if offset is None:
            offset = float(max(low, min(high, 0.0)))
        return cls(pairs, rows, columns + n, values - offset, offset)

    def reduced_costs(self, potentials: HostArray) -> HostArray:
        """Rounded exactly as the simplex rounds them."""
        reduced: HostArray = self.prices - potentials[self.tails] + potentials[self.heads]
        return reduced


def pairs_by_rows(
    costs: HostCosts, g: HostArray, k: int, limits: HostArray | None = None
) -> tuple[HostArray, HostArray]:
    """Each row's k best pairs among those with C − g below its limit, and the `(n, k)` values searched."""
    values, columns = costs.best(g, min(k, costs.shape[1]), limits)
    pairs = columns + costs.shape[1] * np.arange(len(columns))[:, None]
    return pairs[values < (np.inf if limits is None else limits[:, None])], values


def pairs_by_columns(
    costs: HostCosts, f: HostArray, k: int, limits: HostArray | None = None
) -> tuple[HostArray, HostArray]:
    values, rows = costs.T.best(f, min(k, costs.shape[0]), limits)
    pairs = rows * costs.shape[1] + np.arange(len(rows))[:, None]
    return pairs[values < (np.inf if limits is None else limits[:, None])], values


def distinct(*numbers: HostArray) -> HostArray:
    """Sorted and without repeats; several times faster than `np.unique`."""
    ordered = np.concatenate(numbers)
    ordered.sort()
    first = np.ones(len(ordered), bool)
    np.not_equal(ordered[1:], ordered[:-1], out=first[1:])
    return ordered[first]


def clipped(costs: HostArray) -> HostArray:
    within: HostArray = np.minimum(np.maximum(costs, -LARGEST_COST), LARGEST_COST)
    return within


def require_unclipped(paid: HostArray) -> None:
    """Clipped costs all look alike to the simplex, so a plan that pays one may not be optimal."""
    if (largest := np.abs(paid).max(initial=0.0)) > LARGEST_COST:
        raise InputError(
            f"The plan must pay a cost of size {largest:.3g}, and exact solvers can add costs only up to "
            f"{LARGEST_COST:.0e}. Rescale the costs."
        )
