"""The Knothe-Rosenblatt rearrangement between two grids."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from otframe.backends import Array, Place, move, namespace
from otframe.backends.arrays import arange, divide, full, precision, take
from otframe.backends.inputs import common_place
from otframe.errors import InputError
from otframe.measures.measure import Measure
from otframe.measures.quantiles import cumulative_levels, merge_levels
from otframe.plans import SparsePlan
from otframe.problems.balanced import require_equal_masses
from otframe.problems.pairwise import as_new_points


class TriangularPlan(SparsePlan):
    """The coupling that `knothe_rosenblatt` returns."""

    _source: Measure
    _target: Measure

    @property
    def T(self) -> TriangularPlan:
        flipped = self._replace(rows=self.columns, columns=self.rows, _shape=self.shape[::-1])
        return flipped._replace(_source=self._target, _target=self._source)

    def map(self, points: Any = None) -> Array:
        """Where the source's cell centres go, or new `(k, d)` points, when mass is spread evenly over each cell.

        Coordinate k of the image depends only on the first k coordinates, and never falls as the last of them
        rises. Cells meet halfway between their centres; a point outside the grid goes with the nearest inside.
        """
        x = self._source.points
        points = x if points is None else as_new_points(points, x)
        xp, wide = namespace(x), Place.of(x).widened()
        here = there = xp.zeros_like(arange(points.shape[0], x))
        images = []
        axes = zip(_Axis.all_of(self._source), _Axis.all_of(self._target), strict=True)
        for axis, (own, other) in enumerate(axes):
            here, levels = own.levels_at(here, wide.receive(points[:, axis]))
            there, image = other.positions_at(there, levels)
            images.append(image)
        return Place.of(x).receive(xp.stack(images, axis=1))


def knothe_rosenblatt(source: Measure, target: Measure) -> TriangularPlan:
    """The coupling that matches the first axis by quantiles, then the second given the first, and so on.

    It takes a sort and no iteration. It is in general not optimal, and depends on the order of the axes.
    Transpose the grids for another order.

    Args:
        source: A `Measure.grid`.
        target: Another, of the same mass and number of axes.

    Returns:
        A sparse plan between the cells, whose `map(points=None)` is the triangular map.
    """
    for name, measure in (("source", source), ("target", target)):
        if not isinstance(measure, Measure) or measure.axes is None:
            raise InputError(
                f"{name} must be a Measure.grid(values), not {type(measure).__name__} without axes."
            )
    source, target = move((source, target), common_place([source.weights, target.weights]))
    if source.values.ndim != target.values.ndim:
        raise InputError(
            f"source has shape {tuple(source.values.shape)} and target {tuple(target.values.shape)}. "
            "They need the same number of axes."
        )
    require_equal_masses(source.weights, target.weights)
    xp, like = namespace(source.weights), source.weights
    rows = columns = arange(1, like)
    masses = Place.of(like).widened().receive(xp.reshape(source.mass, (1,)))
    for own, other in zip(_Axis.all_of(source), _Axis.all_of(target), strict=True):
        i, j, shares = merge_levels(take(own.levels, rows), take(other.levels, columns))
        kept = shares > 0
        rows, columns = own.cells(rows[:, None], i)[kept], other.cells(columns[:, None], j)[kept]
        masses = (masses[:, None] * shares)[kept]
    plan = TriangularPlan(rows, columns, Place.of(like).receive(masses), (len(source), len(target)))
    return plan._replace(_source=source, _target=target)


class _Axis:
    """The laws along one axis, one for each line: a choice of cells on the earlier axes."""

    def __init__(self, coordinates: Array, masses: Array) -> None:
        xp = namespace(masses)
        self._order, self._size = xp.argsort(coordinates), coordinates.shape[0]
        masses = xp.take(masses, self._order, axis=1)
        self.levels = cumulative_levels(xp.where(xp.any(masses > 0, axis=1, keepdims=True), masses, 1.0))
        centres = Place.of(self.levels).receive(take(coordinates, self._order))
        walls = (centres[1:] + centres[:-1]) / 2 if self._size > 1 else centres[:0]
        first, last = (walls[:1], walls[-1:]) if self._size > 1 else (centres, centres)
        self._edges = xp.concat([2 * centres[:1] - first, walls, 2 * centres[-1:] - last])

    @staticmethod
    def all_of(measure: Measure) -> Iterator[_Axis]:
        xp, lines = namespace(measure.weights), 1
        weights = Place.of(measure.weights).widened().receive(measure.weights)
        for coordinates in measure.axes or ():
            yield _Axis(coordinates, xp.sum(xp.reshape(weights, (lines, coordinates.shape[0], -1)), axis=2))
            lines *= coordinates.shape[0]

    def cells(self, lines: Array, ranks: Array) -> Array:
        """The lines of the next axis, or after the last axis the atoms."""
        xp = namespace(ranks)
        return lines * self._size + xp.reshape(take(self._order, xp.reshape(ranks, (-1,))), ranks.shape)

    def levels_at(self, lines: Array, positions: Array) -> tuple[Array, Array]:
        """The cells that hold these positions, and the share of each line's mass that lies before them."""
        xp = namespace(positions)
        ranks = xp.searchsorted(self._edges[1:-1], positions + 0, side="right")
        (left, right), (low, high) = self._walls(ranks), self._span(lines, ranks)
        within = xp.clip(divide(positions - left, right - left, 0.5), 0.0, 1.0)
        return self.cells(lines, ranks), xp.minimum(low + within * (high - low), high)

    def positions_at(self, lines: Array, levels: Array) -> tuple[Array, Array]:
        """The inverse, by a bisection on every line at once. It lands only in cells that have mass."""
        xp = namespace(levels)
        wanted = xp.maximum(levels, full((), precision(levels) ** 2, levels))
        ranks, last = xp.zeros_like(lines), xp.zeros_like(lines) + (self._size - 1)
        for _ in range((self._size - 1).bit_length()):
            middle = (ranks + last) // 2
            short = self._span(lines, middle)[1] < wanted
            ranks, last = xp.where(short, middle + 1, ranks), xp.where(short, last, middle)
        (left, right), (low, high) = self._walls(ranks), self._span(lines, ranks)
        within = xp.clip(divide(levels - low, high - low), 0.0, 1.0)
        return self.cells(lines, ranks), left + within * (right - left)

    def _walls(self, ranks: Array) -> tuple[Array, Array]:
        return take(self._edges, ranks), take(self._edges, ranks + 1)

    def _span(self, lines: Array, ranks: Array) -> tuple[Array, Array]:
        xp = namespace(ranks)
        before = self.levels[lines, xp.where(ranks > 0, ranks - 1, ranks)]
        return xp.where(ranks > 0, before, 0.0), self.levels[lines, ranks]
