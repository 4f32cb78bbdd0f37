"""scikit-learn transformers. They need the `sklearn` extra."""

from __future__ import annotations

from typing import Any, Self

import numpy as np

from otframe.backends import HostArray, to_host
from otframe.backends.inputs import as_count, as_generator
from otframe.dispatch.solve import solve
from otframe.distances.linear import LinearOT
from otframe.errors import InputError
from otframe.measures.measure import Measure, as_measure, points_of
from otframe.problems.balanced import Balanced
from otframe.problems.epsilon import Relative

try:
    from sklearn.base import (
        BaseEstimator,
        ClassNamePrefixFeaturesOutMixin,
        OneToOneFeatureMixin,
        TransformerMixin,
    )
    from sklearn.utils.metaestimators import available_if
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError("This module needs scikit-learn 1.6 or later: `pip install scikit-learn`.") from error

__all__ = ["DomainAdapter", "LinearOTEmbedding"]

_FLOATS = [np.float64, np.float32]
_SMOOTH = Relative(0.02)


def _has_labels(adapter: DomainAdapter) -> bool:
    if adapter.reference_labels is None:
        raise AttributeError("Label transfer needs reference_labels.")
    return True


class DomainAdapter(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
    """Moves samples from the domain that it is fitted on to the domain of a reference sample.

    Args:
        reference: Samples of the domain to move to, `(m, d)`, or a `Measure`.
        reference_labels: Their classes. With them, `predict` and `predict_proba` transfer the labels.
        cost: A `Cost` or a function; ‖x − y‖² by default.
        epsilon: More gives a smoother map that shrinks toward the mean; 0 gives the exact one.
        max_iter: As for `solve`.
        tol: Likewise.

    Attributes:
        solution_: The transport from the fitted samples to the reference.
        classes_: The distinct reference labels.
    """

    def __init__(
        self,
        reference: Any = None,
        reference_labels: Any = None,
        *,
        cost: Any = None,
        epsilon: float | Relative = _SMOOTH,
        max_iter: int | None = None,
        tol: float | None = None,
    ) -> None:
        self.reference, self.reference_labels, self.cost = reference, reference_labels, cost
        self.epsilon, self.max_iter, self.tol = epsilon, max_iter, tol

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Solve the transport from `X` to the reference. `y` is ignored."""
        if self.reference is None:
            raise InputError("DomainAdapter needs reference: samples of the domain to move to.")
        source = Measure(validate_data(self, X, dtype=_FLOATS), sample_weight).normalized()
        reference = as_measure(self.reference, "reference").to("numpy").normalized()
        if self.reference_labels is not None:
            labels = np.asarray(self.reference_labels)
            if labels.shape != (len(reference),):
                raise InputError(f"reference_labels has shape {labels.shape}; it needs ({len(reference)},).")
            self.classes_, self._codes = np.unique(labels, return_inverse=True)
        problem = Balanced(source, reference, self.cost, epsilon=self.epsilon)
        self.solution_ = solve(problem, max_iter=self.max_iter, tol=self.tol)
        return self

    def transform(self, X: Any) -> HostArray:
        """Where these samples go; they need not be the fitted ones."""
        points = self._checked(X)
        return self.solution_.map(points).astype(points.dtype)

    @available_if(_has_labels)
    def predict_proba(self, X: Any) -> HostArray:
        """The share of each sample's mass that goes to each class."""
        points = self._checked(X)
        problem: Any = self.solution_.problem
        indicators = (self._codes[:, None] == np.arange(len(self.classes_))).astype(problem.like.dtype)
        return problem._averaging(self.solution_, points)(indicators)

    @available_if(_has_labels)
    def predict(self, X: Any) -> HostArray:
        best = self.predict_proba(X).argmax(axis=1)
        return self.classes_[best]

    def _checked(self, X: Any) -> HostArray:
        check_is_fitted(self, "solution_")
        return validate_data(self, X, dtype=_FLOATS, reset=False)


class LinearOTEmbedding(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """Turns each measure into a vector, so that Euclidean distances stand in for W₂.

    `X` is a sequence of `(n, d)` clouds or of `Measure`s, of any sizes. Each is scaled to mass 1.

    Args:
        reference: A cloud or a `Measure`, or how many atoms to draw from the training measures.
        epsilon: The regularisation of each solve.
        random_state: The seed of that draw.

    Attributes:
        embedding_: The `LinearOT` in use.
    """

    def __init__(self, reference: Any = 100, *, epsilon: float | Relative = 0, random_state: Any = 0) -> None:
        self.reference, self.epsilon, self.random_state = reference, epsilon, random_state

    def fit(self, X: Any, y: Any = None) -> Self:
        """Choose the reference. `y` is ignored."""
        if isinstance(self.reference, int | np.integer):
            reference = self._drawn(_measures(X), as_count(self.reference, "reference"))
        else:
            reference = _measures([self.reference])[0]
        self.embedding_ = LinearOT(reference, epsilon=self.epsilon)
        self._n_features_out = points_of(self.embedding_.reference, "LinearOTEmbedding").size
        return self

    def transform(self, X: Any) -> HostArray:
        check_is_fitted(self, "embedding_")
        return to_host(self.embedding_.embed(_measures(X)))

    def inverse_transform(self, X: Any) -> list[Measure]:
        check_is_fitted(self, "embedding_")
        return [self.embedding_.measure(vector) for vector in np.asarray(X)]

    def _drawn(self, measures: list[Measure], count: int) -> Measure:
        clouds = [points_of(measure, "LinearOTEmbedding") for measure in measures]
        if len(dimensions := {points.shape[1] for points in clouds}) > 1:
            raise InputError(f"The measures must have one dimension, not {sorted(dimensions)}.")
        weights = np.concatenate([measure.weights for measure in measures]).astype(np.float64)
        random = as_generator(self.random_state)
        drawn = random.choice(np.concatenate(clouds), count, p=weights / weights.sum())
        points, copies = np.unique(drawn, axis=0, return_counts=True)
        return Measure(points, (copies / count).astype(points.dtype))


def _measures(X: Any) -> list[Measure]:
    measures = [
        as_measure(item, f"X[{k}]", flat="samples").to("numpy").normalized() for k, item in enumerate(X)
    ]
    if not measures:
        raise InputError("X is empty. Pass a sequence of clouds or measures.")
    return measures
