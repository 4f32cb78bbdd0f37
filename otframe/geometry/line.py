"""Recognise costs on the line and on the circle, and take their c-transforms without an n×m pass."""

from __future__ import annotations

from typing import Any

import numpy as np

from otframe.backends import Array, HostArray, Place, from_host, namespace, to_host
from otframe.backends.arrays import on_cpu, take
from otframe.costs import Circle, Power
from otframe.costs.base import is_builtin
from otframe.geometry.base import Geometry
from otframe.geometry.point_cloud import PointCloud, cloud
from otframe.measures import quantiles

#: Up to this many pairs, a certificate looks at them all, and so exposes a cost whose declared trait is false.
FEW_PAIRS = 2**22


def line_kind(geometry: Geometry) -> str | None:
    """One of "convex", "concave" and "circle" (a convex power of the arc), or `None`."""
    if not isinstance(geometry, PointCloud) or geometry.x.shape[1] != 1 or geometry.y.shape[1] != 1:
        return None
    return cost_kind(geometry.cost)


def cost_kind(cost: Any) -> str | None:
    if isinstance(cost, Circle) and is_builtin(cost) and cost.p >= 1:
        return "circle"
    return getattr(cost, "on_line", None)


def line_power(geometry: Any) -> float | None:
    """p, if the cost on the line is |x − y|ᵖ."""
    return geometry.cost.p if isinstance(geometry.cost, Power) and is_builtin(geometry.cost) else None


def require_no_overflow(geometry: PointCloud) -> None:
    """The check of `prepared`, without its n×m matrix."""
    if (form := geometry._axis_sum()) is not None:
        geometry._require_no_overflow(form)


def worth_compiling(geometry: Geometry) -> bool:
    return sum(geometry.shape) >= quantiles.LEAST_COMPILED and on_cpu(geometry.like)


def line_transform(geometry: Any, g: Array) -> Array | None:
    """minⱼ Cᵢⱼ − gⱼ in near-linear time, or `None` if the cost's structure does not give it."""
    kind, xp = line_kind(geometry), namespace(g)
    if not bool(xp.any(g > -np.inf)):
        return None
    if kind == "concave" and (p := line_power(geometry)):
        return from_host(
            _concave_minima(to_host(geometry.x)[:, 0], to_host(geometry.y)[:, 0], p, to_host(g)), g
        )
    if kind == "circle":
        period, wide = geometry.cost.period, Place.of(g).widened()
        x, y = wide.receive(geometry.x) % period, wide.receive(geometry.y) % period
        unrolled = cloud(x, xp.concat([y - period, y, y + period]), Power(geometry.cost.p))
        found = _monotone_minima(unrolled, wide.receive(xp.concat([g, g, g])))
        return None if found is None else Place.of(g).receive(found)
    return _monotone_minima(geometry, g) if kind == "convex" else None


def _monotone_minima(geometry: PointCloud, g: Array) -> Array | None:
    """Between sorted points, the best column never moves left from a row to the next.

    So each round settles the rows halfway between those already known, at the price of one pass over the columns.
    """
    n = geometry.shape[0]
    row_order, column_order = (quantiles.ascending_order(points[:, 0]) for points in (geometry.x, geometry.y))
    column_order = column_order[take(g, column_order) > -np.inf]
    costs, values = geometry.subset(row_order, column_order), to_host(take(g, column_order))
    minima = np.empty(n, values.dtype)
    best = np.full(n + 2, len(values) - 1)  # by rank from 1, between two sentinels
    best[0] = 0
    for level in reversed(range(n.bit_length())):
        half = 1 << level
        ranks = np.arange(half, n + 1, 2 * half)
        first = best[ranks - half]
        widths = best[np.minimum(ranks + half, n + 1)] - first + 1
        starts = np.cumsum(widths) - widths
        columns = np.arange(widths.sum()) + np.repeat(first - starts, widths)
        entries = to_host(costs.entries(from_host(np.repeat(ranks - 1, widths), g), from_host(columns, g)))
        if not np.isfinite(entries).all():
            return None
        reduced = entries - values[columns]
        least = minima[ranks - 1] = np.minimum.reduceat(reduced, starts)
        best[ranks] = np.maximum.reduceat(np.where(reduced == np.repeat(least, widths), columns, 0), starts)
    unsorted = np.empty_like(minima)
    unsorted[to_host(row_order)] = minima
    return from_host(unsorted, g)


def _concave_minima(x: HostArray, y: HostArray, p: float, g: HostArray) -> HostArray:
    from otframe.kernels import concave

    line, f = concave.merged(x, y, p), np.full(len(x), np.inf)
    ranks = np.arange(len(x) + len(y))
    for atoms in (ranks, ranks[::-1].copy()):
        concave.one_sided_minima(line, atoms, atoms[line[1][atoms] >= 0], g.astype(np.float64), f)
    return f
