"""Mémoli's bound: two atoms are at least as far apart as their distributions of distances.

Sorting is done on the host, a strip of rows at a time.
"""

from __future__ import annotations

import numpy as np

from otframe.backends import HostArray, from_host, to_host
from otframe.geometry import Geometry
from otframe.geometry.base import ALL
from otframe.geometry.cost_matrix import stored_costs
from otframe.geometry.point_cloud import cloud
from otframe.geometry.space import Space
from otframe.problems.gromov.loss import Loss, SquareLoss

_FEWEST_BINS = 8
_MOST_NUMBERS = 2**23  # in the profiles of one space


def profile_costs(source: Space, target: Space, loss: Loss, bins: int, factor: float) -> Geometry:
    """For each pair of atoms, `factor` times the transport cost between their normalised profiles.

    It is exact if all quantile functions together have at most `bins` steps. Otherwise they are averaged over
    that many equal bins, which by Jensen's inequality can only lower it.
    """
    like, spaces = source.measure.weights, (source, target)
    bins = max(_FEWEST_BINS, min(bins, _MOST_NUMBERS // max(map(len, spaces))))
    weights = [np.asarray(to_host(space.measure.weights), np.float64) for space in spaces]
    weights = [w / w.sum() for w in weights]
    views = [[space.geometry for space in spaces]]
    if not (source._is_symmetric and target._is_symmetric):
        views.append([space.geometry.T for space in spaces])
    parts = []
    for view in views:
        steps = _steps(view, weights, bins)
        edges = np.linspace(0, 1, bins + 1) if steps is None else steps
        u, v = (_profiles(side, w, edges, steps is not None) for side, w in zip(view, weights, strict=True))
        parts.append((u, v, factor * np.diff(edges) / len(views)))
    u, v, widths = (from_host(np.concatenate(part, axis=-1), like) for part in zip(*parts, strict=True))
    if isinstance(loss, SquareLoss):
        return cloud(u * widths**0.5, v * widths**0.5)
    return stored_costs(loss.table(u.T, v.T, widths))


def _is_uniform(weights: HostArray) -> bool:
    return bool((weights == weights[0]).all())


def _steps(geometries: list[Geometry], weights: list[HostArray], most: int) -> HostArray | None:
    """The levels at which some atom's quantile function jumps, unless they are too many."""
    levels = [np.array([0.0, 1.0])]
    for geometry, w in zip(geometries, weights, strict=True):
        if _is_uniform(w):
            levels.append(np.arange(len(w)) / len(w))
        elif np.count_nonzero(w) * len(w) > most:
            return None
        else:
            levels.append(w[np.argsort(to_host(geometry.block(ALL, ALL)))].cumsum(axis=1).ravel())
    steps = np.unique(np.minimum(np.concatenate(levels), 1.0))
    return steps if len(steps) <= most + 1 else None


def _profiles(geometry: Geometry, weights: HostArray, edges: HostArray, constant: bool) -> HostArray:
    """Each row's mean quantile in each bin. `constant` says that no quantile function jumps inside one."""
    profiles, uniform = np.empty((len(weights), len(edges) - 1)), _is_uniform(weights)
    middles, widths = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
    masses, levels = weights, np.r_[0.0, weights.cumsum()]
    for rows in geometry.strips():
        block = np.asarray(to_host(geometry.block(rows, ALL)), np.float64)
        for row, values in enumerate(np.sort(block) if uniform else block, rows.start):
            if not uniform:
                order = values.argsort()
                values, masses = values[order], weights[order]
                levels[1:] = masses.cumsum()
            if constant:
                profiles[row] = values[levels[1:-1].searchsorted(middles)]
            else:
                integral = np.concatenate([[0.0], (values * masses).cumsum()])
                means = np.diff(np.interp(edges, levels, integral)) / widths
                profiles[row] = np.maximum(means, values[0])  # rounding must not leave the loss's domain
    return profiles
