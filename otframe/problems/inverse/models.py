"""The two ways to declare a cost that is linear in its parameters."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

from otframe.backends import Array, Immutable, adapter_of, move, namespace
from otframe.backends.arrays import dot, total
from otframe.backends.inputs import as_floats, common_place, require_finite
from otframe.costs import Bilinear
from otframe.errors import InputError
from otframe.measures.measure import as_points
from otframe.problems.inverse.features import Features, Matrices, Products


class Model(Immutable, ABC):
    """In the user's own units. The weights a and b that its methods take sum to 1."""

    #: Of the parameters.
    shape: tuple[int, ...]

    @abstractmethod
    def costs(self, parameters: Array) -> Array:
        """The n×m matrix."""

    def cost(self, parameters: Array) -> Any:
        """As `Balanced` takes it."""
        return self.costs(parameters)

    @abstractmethod
    def centred(self, a: Array, b: Array, rounding: float) -> Features: ...

    @abstractmethod
    def moments(self, a: Array, b: Array) -> tuple[float, float]:
        """The sums over the features of their squared means, and of their variances, under a⊗b."""


class FeatureModel(Model):
    def __init__(self, features: Any, plan: Array) -> None:
        n, m = plan.shape
        if isinstance(features, tuple | list) and features:
            matrices = [as_floats(matrix, "features", plan) for matrix in features]
            if (shapes := {tuple(matrix.shape) for matrix in matrices}) != {(n, m)}:
                raise InputError(f"Each feature must have the plan's shape {(n, m)}; got {sorted(shapes)}.")
            matrices = move(matrices, common_place(matrices))
            features = namespace(matrices[0]).stack(matrices)
        features = as_floats(features, "features", plan)
        if features.ndim != 3 or tuple(features.shape[1:]) != (n, m) or not features.shape[0]:
            raise InputError(
                f"features must have shape (R, {n}, {m}), like the plan, not {tuple(features.shape)}."
            )
        require_finite(features, "features")
        self.matrices, self.shape = adapter_of(features).snapshot(features), (features.shape[0],)

    def costs(self, parameters: Array) -> Array:
        return namespace(parameters).tensordot(parameters, self.matrices, axes=1)

    def centred(self, a: Array, b: Array, rounding: float) -> Features:
        return Matrices(self.matrices, a, b, rounding)

    def moments(self, a: Array, b: Array) -> tuple[float, float]:
        means = self.matrices @ b @ a
        return total(means**2), total((self.matrices - means[:, None, None]) ** 2 @ b @ a)

    def __repr__(self) -> str:
        return f"{self.shape[0]} features"


class BilinearModel(Model):
    def __init__(self, points: Any, plan: Array) -> None:
        if not isinstance(points, tuple | list) or len(points) != 2:
            raise InputError("points must be a pair (x, y) of clouds.")
        x, y = (as_points(getattr(side, "points", side), "points", plan) for side in points)
        if (x.shape[0], y.shape[0]) != tuple(plan.shape):
            raise InputError(
                f"plan has shape {tuple(plan.shape)}, but points has {x.shape[0]} and {y.shape[0]} rows."
            )
        x, y = move((x, y), common_place([x, y]))
        self.x, self.y = adapter_of(x).snapshot(x), adapter_of(y).snapshot(y)
        self.shape = y.shape[1], x.shape[1]

    def costs(self, parameters: Array) -> Array:
        return self.x @ parameters.T @ self.y.T

    def cost(self, parameters: Array) -> Any:
        return Bilinear(parameters)

    def centred(self, a: Array, b: Array, rounding: float) -> Features:
        return Products(self.x, self.y, a, b, rounding)

    def moments(self, a: Array, b: Array) -> tuple[float, float]:
        def own(points: Array, weights: Array) -> tuple[float, float]:
            mean = weights @ points
            return float(dot(mean, mean)), total(weights @ (points - mean) ** 2)

        (x_square, x_variance), (y_square, y_variance) = own(self.x, a), own(self.y, b)
        return x_square * y_square, x_variance * (y_variance + y_square) + x_square * y_variance

    def __repr__(self) -> str:
        return "bilinear"
