"""Fields that are softmax averages over a measure. On Gaussians they are affine, so Gaussians stay Gaussian."""

from __future__ import annotations

from typing import Any

from otframe.backends import Array, Place, namespace
from otframe.backends.arrays import dot, full
from otframe.backends.inputs import as_floats, as_number, require_finite
from otframe.errors import InputError
from otframe.flows.field import Field, as_state, require_dimension
from otframe.geometry.point_cloud import cloud
from otframe.measures.bures import identity
from otframe.measures.gaussian import Gaussian
from otframe.plans import GibbsPlan


class Drifting(Field):
    """The pull of `target` less that of the measure itself: B[target] − B[μ].

    B[ν] at x is the mean of y − x under ν, weighted by exp(−‖x − y‖² / 2ε).
    """

    def __init__(self, target: Any, *, epsilon: float) -> None:
        self.target, self.epsilon = as_state(target, "target"), as_number(epsilon, "epsilon", strict=True)

    def _velocity(self, t: float, x: Array, measure: Any) -> Array:
        return self._pull(x, self.target) - self._pull(x, measure)

    def _pull(self, x: Array, measure: Any) -> Array:
        if isinstance(measure, Gaussian):
            require_dimension(x, measure.mean, "target")
            smoothed = measure.cov + self.epsilon * identity(measure.cov)
            return self.epsilon * (measure.mean - x) @ namespace(x).linalg.inv(smoothed)
        y, weights = measure.points, measure.weights
        require_dimension(x, y, "target")
        return _softmax_means(x, y, weights, 0 * weights, 2 * self.epsilon, y) - x


class Attention(Field):
    """Self-attention: a token x moves by the mean of Vy over the tokens y, weighted by exp⟨Qx, Ky⟩.

    Args:
        query: Q, of shape `(r, d)`; or a function from the depth t to it.
        key: K, likewise.
        value: V, of shape `(d, d)`, likewise.
    """

    def __init__(self, query: Any, key: Any, value: Any) -> None:
        given = {"query": query, "key": key, "value": value}
        self._matrices = {
            name: own if callable(own) else _as_matrix(own, name) for name, own in given.items()
        }

    def _layer(self, t: float, x: Array) -> list[Array]:
        matrices = [
            Place.of(x).receive(_as_matrix(given(t), name) if callable(given) else given)
            for name, given in self._matrices.items()
        ]
        Q, K, V = (tuple(matrix.shape) for matrix in matrices)
        d = x.shape[1]
        if (Q, Q[1:], V) != (K, (d,), (d, d)):
            raise InputError(f"query and key must be (r, {d}) and value ({d}, {d}), not {Q}, {K} and {V}.")
        return matrices

    def _velocity(self, t: float, x: Array, measure: Any) -> Array:
        Q, K, V = self._layer(t, x)
        if isinstance(measure, Gaussian):
            return (measure.mean + x @ Q.T @ K @ measure.cov) @ V.T
        # 2⟨q, k⟩ = ‖k‖² − ‖q − k‖² + ‖q‖², and neither the last term nor a shift of all keys changes the weights.
        keys = (x - namespace(x).mean(x, axis=0)) @ K.T
        return _softmax_means(x @ Q.T, keys, measure.weights, dot(keys, keys), 2.0, x) @ V.T


def _as_matrix(given: Any, name: str) -> Array:
    matrix = as_floats(given, name)
    require_finite(matrix, name)
    return matrix


def _softmax_means(x: Array, y: Array, weights: Array, bias: Array, epsilon: float, values: Array) -> Array:
    """For each x, the mean of `values` under weights · exp((bias − ‖x − y‖²) / ε), with no n×m array."""
    ones = full(x.shape[0], 1.0, x)
    return GibbsPlan(cloud(x, y), ones, weights, ones, bias, epsilon)._row_means(values)
