"""Linear optimal transport: measures as vectors, through their maps from one reference."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from otframe.backends import Array, Immutable, move, namespace
from otframe.backends.arrays import full, item_size
from otframe.backends.inputs import as_floats, as_number, common_place, require_finite
from otframe.costs import Euclidean
from otframe.dispatch.solve import solve
from otframe.distances.common import require_options, solve_options
from otframe.errors import InputError, require_fits
from otframe.geometry.base import ALL
from otframe.geometry.point_cloud import cloud
from otframe.measures.measure import Measure, as_measure, as_weights, atoms, points_of
from otframe.problems.balanced import Balanced
from otframe.problems.epsilon import Relative


class LinearOT(Immutable):
    """Embeds a measure as √aᵢ (T(xᵢ) − xᵢ), where T is the optimal map to it from the reference Σ aᵢ δ(xᵢ).

    Euclidean distances between these vectors stand in for W₂, at one solve for each measure instead of one
    for each pair. Bare arrays are samples, and the `options` of every method go to `solve`.

    Args:
        reference: Atoms, of the mass of the measures to come. Those of weight zero are dropped.
        epsilon: The regularisation of each solve, which smooths the maps.
    """

    def __init__(self, reference: Any, *, epsilon: float | Relative = 0) -> None:
        reference = as_measure(reference, "reference", flat="samples")
        kept = reference.weights > 0
        self.reference = atoms(points_of(reference, "LinearOT")[kept], reference.weights[kept])
        self.epsilon = epsilon if isinstance(epsilon, Relative) else as_number(epsilon, "epsilon")

    def quantiles(self, measure: Any, **options: Any) -> Array:
        """The vector quantiles T(xᵢ), `(n, d)`: the mean destination of each atom of the reference."""
        require_options(options, solve_options())
        target = as_measure(measure, "measure", flat="samples")
        return solve(Balanced(self.reference, target, epsilon=self.epsilon), **options).map()

    def embed(self, measures: Iterable[Any], **options: Any) -> Array:
        """One row of n·d coordinates for each measure."""
        if not isinstance(measures, Iterable) or getattr(measures, "ndim", 3) != 3:
            raise InputError("measures must be a list of measures or clouds. Wrap a single one as [measure].")
        maps = [self.quantiles(measure, **options) for measure in measures]
        if not maps:
            raise InputError("measures is empty. Give at least one.")
        place = common_place(maps)
        reference, xp = move(self.reference, place), namespace(place.receive(maps[0]))
        steps = xp.stack(move(maps, place)) - reference.points
        return xp.reshape(steps * xp.sqrt(reference.weights)[:, None], (len(maps), -1))

    def measure(self, coordinates: Any) -> Measure:
        """The way back: the reference, moved as one row of coordinates says."""
        coordinates = as_floats(coordinates, "coordinates", self.reference.weights)
        place = common_place([coordinates, self.reference.weights])
        coordinates, reference = move((coordinates, self.reference), place)
        x, xp = points_of(reference, "LinearOT"), namespace(coordinates)
        if tuple(coordinates.shape) != (x.shape[0] * x.shape[1],):
            raise InputError(
                f"coordinates must be one row of embed(), of shape ({x.shape[0] * x.shape[1]},), "
                f"not {tuple(coordinates.shape)}."
            )
        require_finite(coordinates, "coordinates")
        steps = xp.reshape(coordinates, x.shape) / xp.sqrt(reference.weights)[:, None]
        return atoms(x + steps, reference.weights)

    def distances(
        self, measures: Iterable[Any], others: Iterable[Any] | None = None, **options: Any
    ) -> Array:
        """The matrix of distances between `measures` and `others`, by default themselves."""
        left = self.embed(measures, **options)
        right = left if others is None else self.embed(others, **options)
        size = left.shape[0] * right.shape[0] * item_size(left)
        require_fits("The matrix of distances", size, "Search the rows of embed() instead.")
        geometry = cloud(left, right, Euclidean())
        return namespace(geometry.like).concat([geometry.block(rows, ALL) for rows in geometry.strips()])

    def barycenter(self, measures: Iterable[Any], weights: Any = None, **options: Any) -> Measure:
        """The reference moved by the mean of the maps. The weights count in proportion, and are equal by default."""
        rows = self.embed(measures, **options)
        weights = full(rows.shape[0], 1.0, rows) if weights is None else as_weights(weights, "weights", rows)
        if weights.shape[0] != rows.shape[0]:
            raise InputError(f"There are {rows.shape[0]} measures but {weights.shape[0]} weights.")
        rows, weights = move((rows, weights), common_place([rows, weights]))
        return self.measure(weights @ rows / namespace(rows).sum(weights))

    def __repr__(self) -> str:
        return f"LinearOT({self.reference!r}" + (f", epsilon={self.epsilon})" if self.epsilon else ")")
