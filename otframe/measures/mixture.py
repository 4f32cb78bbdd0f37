"""Measures whose atoms are measures."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from otframe.backends import Array, Immutable, adapter_of, move, namespace
from otframe.backends.arrays import full
from otframe.backends.inputs import common_place
from otframe.backends.node import first_array
from otframe.errors import InputError
from otframe.measures.gaussian import Gaussian, moments
from otframe.measures.measure import as_measure, as_weights


class Mixture(Immutable):
    """A measure over measures. Transport moves each component as a whole.

    Args:
        components: All Gaussians, all measures of atoms, or all mixtures. A bare 2-D array is a uniform cloud.
        weights: One mass for each. They default to `1/k` and are never rescaled.
    """

    components: tuple[Any, ...]
    weights: Array

    def __init__(self, components: Iterable[Any], weights: Any = None) -> None:
        if not isinstance(components, Iterable) or getattr(components, "ndim", None) == 0:
            raise InputError(f"components must be a list of measures, not a {type(components).__name__}.")
        members = tuple(
            member if isinstance(member, Gaussian | Mixture) else as_measure(member, f"components[{index}]")
            for index, member in enumerate(components)
        )
        if not members:
            raise InputError("components is empty. Give at least one measure.")
        if len(kinds := {type(member).__name__ for member in members}) > 1:
            raise InputError(f"components must be of one kind, not {' and '.join(sorted(kinds))}.")
        arrays = [first_array(member) for member in members]
        like = common_place(arrays).receive(arrays[0])
        weights = full(len(members), 1 / len(members), like) if weights is None else weights
        weights = as_weights(weights, "weights", like)
        if weights.shape[0] != len(members):
            raise InputError(f"weights has shape {tuple(weights.shape)}, for {len(members)} components.")
        self.components, weights = move((members, weights), common_place([like, weights]))
        self.weights = adapter_of(weights).snapshot(weights)

    @property
    def mass(self) -> Array:
        return namespace(self.weights).sum(self.weights)

    def normalized(self) -> Mixture:
        """The same components with total weight 1."""
        return self._replace(weights=self.weights / self.mass)

    def _moments(self) -> tuple[Array, Array]:
        xp = namespace(self.weights)
        means, covs = stacked([Gaussian.fit(member) for member in self.components])
        masses = self.weights * xp.stack([member.mass for member in self.components])
        mean, between = moments(means, masses)
        return mean, between + xp.tensordot(masses / xp.sum(masses), covs, axes=1)

    def __len__(self) -> int:
        return len(self.components)

    def __repr__(self) -> str:
        return f"Mixture({len(self)} × {type(self.components[0]).__name__})"


def stacked(gaussians: Iterable[Gaussian]) -> tuple[Array, Array]:
    """The `(k, d)` means and the `(k, d, d)` covariances."""
    means, covs = zip(*((member.mean, member.cov) for member in gaussians), strict=True)
    if len(dimensions := {mean.shape[0] for mean in means}) > 1:
        raise InputError(f"The components need one dimension, not {sorted(dimensions)}.")
    xp = namespace(means[0])
    return xp.stack(means), xp.stack(covs)
