"""Potential, interaction and internal energies, and the user's own."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from otframe.backends import Array, Place, move, namespace
from otframe.backends.arrays import divide, dot, log, masked_product
from otframe.backends.inputs import as_number
from otframe.backends.node import first_array
from otframe.distances.kernel import Kernel
from otframe.errors import GradientError, InputError
from otframe.flows.calculus import as_function, kernel_slopes, kernel_sums, located, shaped, slopes
from otframe.flows.field import Energy, require_dimension
from otframe.geometry.staggered import spacings
from otframe.measures.bures import is_regular, trace
from otframe.measures.gaussian import Gaussian
from otframe.measures.measure import Measure


class Potential(Energy):
    """∫ V dμ.

    Args:
        function: V, from `(n, d)` points to `(n,)` values.
        gradient: ∇V, from `(n, d)` to `(n, d)`. By default autograd under torch, and central differences elsewhere.
    """

    def __init__(
        self, function: Callable[[Array], Array], *, gradient: Callable[[Array], Array] | None = None
    ) -> None:
        self._potential = as_function(function, "function")
        self._gradient = None if gradient is None else as_function(gradient, "gradient")

    def _at(self, x: Array) -> Array:
        return shaped(self._potential(x), x.shape[:1], "A potential")

    def _value(self, measure: Any) -> Array:
        x, weights = located(measure)
        return namespace(x).sum(masked_product(weights, self._at(x)))

    def _variation(self, measure: Measure) -> Array:
        return self._at(measure.points)

    def _velocity(self, t: float, x: Array, measure: Any) -> Array:
        return -(shaped(self._gradient(x), x.shape, "gradient") if self._gradient else slopes(self._at, x))


class Interaction(Energy):
    """½ ∬ k(x, y) dμ(x) dμ(y), in memory linear in the number of atoms.

    Args:
        kernel: A symmetric function of broadcastable `(..., d)` points, or a `Cost`; finite at x = y too.
    """

    def __init__(self, kernel: Callable[[Array, Array], Array]) -> None:
        self._kernel = Kernel(as_function(kernel, "kernel"))

    def _value(self, measure: Any) -> Array:
        x, weights = located(measure)
        return dot(weights, kernel_sums(self._kernel, x, x, weights)) / 2

    def _variation(self, measure: Measure) -> Array:
        return kernel_sums(self._kernel, measure.points, *located(measure))

    def _velocity(self, t: float, x: Array, measure: Any) -> Array:
        return -kernel_slopes(self._kernel, x, *located(measure))


class Entropy(Energy):
    """∫ ρ log ρ, whose flow is the heat equation. On particles, w times it is noise of variance 2w a unit of time."""

    def _value(self, measure: Any) -> Array:
        if isinstance(measure, Gaussian):
            return -(_log_volume(measure) + measure.mean.shape[0] / 2)
        weights = measure.weights
        return namespace(weights).sum(masked_product(weights, log(weights / _cell_volume(measure, self))))

    def _velocity(self, t: float, x: Array, measure: Any) -> Array:
        return (x - _gaussian(measure, self).mean) @ _precision_of(measure)


class PorousMedium(Energy):
    """∫ ρ^m / (m − 1) for an `exponent` m > 1, whose flow is ∂ₜρ = Δρ^m. For grids and Gaussians."""

    def __init__(self, exponent: float = 2) -> None:
        self.exponent = as_number(exponent, "exponent", least=1, strict=True)

    def _value(self, measure: Any) -> Array:
        m, xp = self.exponent, namespace(measure.mass)
        if isinstance(measure, Gaussian):
            return xp.exp((1 - m) * _log_volume(measure)) * m ** (-measure.mean.shape[0] / 2) / (m - 1)
        return dot(measure.weights, (measure.weights / _cell_volume(measure, self)) ** (m - 1)) / (m - 1)

    def _velocity(self, t: float, x: Array, measure: Any) -> Array:
        """Its projection on the affine fields."""
        pressure = (self.exponent - 1) * self._value(_gaussian(measure, self))
        return pressure * (x - measure.mean) @ _precision_of(measure)


class Fisher(Energy):
    """∫ |∇ log(ρ / target)|² dρ between Gaussians."""

    def __init__(self, target: Gaussian) -> None:
        self.target = _gaussian(target, self)

    def _value(self, measure: Any) -> Array:
        own, other = self._precisions(measure)
        pull = other @ (measure.mean - self.target.mean)
        return dot(pull, pull) + trace((other - own) @ measure.cov @ (other - own))

    def _velocity(self, t: float, x: Array, measure: Any) -> Array:
        own, other = self._precisions(measure)
        return 2 * ((x - measure.mean) @ own @ own - (x - self.target.mean) @ other @ other)

    def _precisions(self, measure: Any) -> tuple[Array, Array]:
        require_dimension(_gaussian(measure, self).mean, self.target.mean, "target")
        return _precision_of(measure), _precision_of(self.target)


class Functional(Energy):
    """Any torch function from a measure to a scalar. It receives a `Measure` or a `Gaussian` of tensors."""

    def __init__(self, function: Callable[[Any], Array]) -> None:
        self._functional = as_function(function, "function")

    def _value(self, measure: Any) -> Array:
        return Place.of(first_array(measure)).receive(self._scalar(_on_torch(measure)))

    def _scalar(self, measure: Any) -> Array:
        return shaped(self._functional(measure), (), "A functional")

    def _gradients(self, measure: Any, *names: str) -> list[Array]:
        home, measure = Place.of(first_array(measure)), _on_torch(measure)
        inputs = [getattr(measure, name) for name in names]
        xp, adapter = namespace(inputs[0]), Place.of(inputs[0]).adapter
        found = adapter.pullback(
            lambda *live: [self._scalar(measure._replace(**dict(zip(names, live, strict=True))))],
            inputs,
            [xp.ones_like(measure.mass)],
        )
        if all(gradient is None for gradient in found):
            raise GradientError(
                f"The functional has no gradient in the measure's {' or '.join(names)}. Compute it from them with "
                "torch operations, detaching nothing."
            )
        return [
            home.receive(xp.zeros_like(x) if g is None else g) for x, g in zip(inputs, found, strict=True)
        ]

    def _variation(self, measure: Measure) -> Array:
        return self._gradients(measure, "weights")[0]

    def _velocity(self, t: float, x: Array, measure: Any) -> Array:
        if isinstance(measure, Gaussian):
            in_mean, in_cov = self._gradients(measure, "mean", "cov")
            return -in_mean - (x - measure.mean) @ (in_cov + in_cov.T)
        return -divide(self._gradients(measure._replace(axes=None), "points")[0], measure.weights[:, None])


def _on_torch(measure: Any) -> Any:
    place = Place.of(first_array(measure))
    return measure if place.adapter.differentiates else move(measure, place.toward("torch"))


def _cell_volume(measure: Measure, energy: Energy) -> float:
    if not measure.axes:
        raise InputError(
            f"{energy!r} needs a density, and particles have none. Use a Measure.grid or a Gaussian."
        )
    return abs(math.prod(spacings(measure.axes, "measure")))


def _gaussian(measure: Any, energy: Energy) -> Gaussian:
    if not isinstance(measure, Gaussian):
        way = "Use Gaussian.fit(measure)." if isinstance(energy, Fisher) else "On a grid, use jko."
        noise = " On particles, integrate adds it as noise." * isinstance(energy, Entropy)
        raise InputError(f"{energy!r} needs a Gaussian here, not {type(measure).__name__}. {way}{noise}")
    return measure


def _precision_of(measure: Gaussian) -> Array:
    if not is_regular(measure.cov):
        raise InputError(
            "This energy needs a density, but a covariance is singular. Add a small ridge to it."
        )
    return namespace(measure.cov).linalg.inv(measure.cov)


def _log_volume(measure: Gaussian) -> Array:
    """Minus the logarithm of the density at the mean."""
    return namespace(measure.cov).linalg.slogdet(2 * math.pi * measure.cov)[1] / 2
