"""Gaussian measures."""

from __future__ import annotations

import math
from typing import Any

from otframe.backends import Array, Immutable, adapter_of, from_host, namespace
from otframe.backends.arrays import all_finite, full, largest, precision, quietly
from otframe.backends.inputs import as_count, as_floats, as_generator, common_place, require_finite
from otframe.errors import InputError, require_fits
from otframe.measures.bures import psd_sqrt, symmetric
from otframe.measures.measure import as_measure, points_of


class Gaussian(Immutable):
    """The normal law N(mean, cov), of mass 1.

    Args:
        mean: Of shape `(d,)`, or a number on the line.
        cov: Symmetric and positive semidefinite, of shape `(d, d)`, or the variance on the line. It may be
            singular.
    """

    mean: Array
    cov: Array

    def __init__(self, mean: Any, cov: Any) -> None:
        # A list takes the precision of the other argument.
        like = as_floats(cov, "cov") if isinstance(mean, list | tuple | float | int) else None
        mean = as_floats(mean, "mean", like)
        cov = as_floats(cov, "cov", mean)
        place = common_place([mean, cov])
        mean, cov = place.receive(mean), place.receive(cov)
        xp = namespace(mean)
        if mean.ndim == 0:
            mean = xp.reshape(mean, (1,))
        if tuple(mean.shape) == (1,) and tuple(cov.shape) in ((), (1,)):
            cov = xp.reshape(cov, (1, 1))
        if mean.ndim != 1 or mean.shape[0] == 0 or tuple(cov.shape) != (mean.shape[0],) * 2:
            raise InputError(
                f"mean must have shape (d,) and cov (d, d), not {tuple(mean.shape)} and {tuple(cov.shape)}."
            )
        require_finite(mean, "mean")
        require_finite(cov, "cov")
        _require_covariance(adapter_of(cov).detach(cov))
        self.mean, self.cov = place.adapter.snapshot(mean), place.adapter.snapshot(cov)

    @staticmethod
    def fit(measure: Any) -> Gaussian:
        """The Gaussian with the mean and the covariance of a measure, or of an array of samples."""
        if hasattr(measure, "_moments"):
            mean, cov = measure._moments()
        else:
            measure = as_measure(measure, "measure", flat="samples")
            mean, cov = moments(points_of(measure, "Gaussian.fit"), measure.weights)
        if not all_finite(cov):
            raise InputError("The measure's covariance overflows. Rescale the points.")
        return gaussian(mean, cov)

    @property
    def mass(self) -> Array:
        return full((), 1.0, self.mean)

    def sample(self, k: int, seed: Any = 0) -> Array:
        """`k` independent points, of shape `(k, d)`, differentiable in the mean and the covariance."""
        shape = as_count(k, "k", least=0), self.mean.shape[0]
        return self.mean + standard_normal("The sample", shape, self.mean, seed) @ psd_sqrt(self.cov)

    def _moments(self) -> tuple[Array, Array]:
        return self.mean, self.cov

    def __repr__(self) -> str:
        return f"Gaussian({self.mean.shape[0]}-D)"


def gaussian(mean: Array, cov: Array) -> Gaussian:
    """A Gaussian from arrays that are already checked and in one place."""
    measure = object.__new__(Gaussian)
    measure.mean, measure.cov = mean, cov
    return measure


def standard_normal(name: str, shape: tuple[int, ...], like: Array, seed: Any) -> Array:
    """Drawn by NumPy, so that one seed gives the same numbers on every backend."""
    require_fits(name, 8 * math.prod(shape), "Ask for fewer.")
    return from_host(as_generator(seed).standard_normal(shape), like)


@quietly
def moments(points: Array, weights: Array) -> tuple[Array, Array]:
    """The mean and the covariance of weighted `(n, d)` points."""
    shares = weights / namespace(weights).sum(weights)
    mean = shares @ points
    centred = points - mean
    return mean, symmetric((centred.T * shares) @ centred)


def _require_covariance(cov: Array) -> None:
    # Covariances are often estimated in float32, or through an inverse.
    slack = max(1e-6, 100 * precision(cov)) * math.sqrt(cov.shape[0]) * largest(cov)
    if largest(cov - cov.T) > slack:
        raise InputError("cov is not symmetric. If it is a factor L, pass L @ L.T.")
    least = float(namespace(cov).linalg.eigvalsh(cov)[0])
    if least < -slack:
        raise InputError(
            f"cov has the negative eigenvalue {least:.3g}. A covariance must be positive semidefinite."
        )
