"""Sinkhorn's sweeps for balanced transport, on the potential g of the columns."""

from __future__ import annotations

from otframe.backends import Array, Place, move, namespace
from otframe.backends.arrays import dot, finite, log, precision, total
from otframe.geometry import Geometry
from otframe.geometry.stored_kernels import steady_transforms
from otframe.geometry.transforms import SoftTransforms
from otframe.plans import GibbsPlan
from otframe.problems.balanced import marginal_error
from otframe.solvers.scaling.newton import pair_newton_direction, pair_newton_price
from otframe.solvers.scaling.scheme import Scheme, Sweep


class BalancedScheme(Scheme):
    """`accuracy` is the relative error that a sweep's sums may have."""

    def __init__(self, geometry: Geometry, a: Array, b: Array, accuracy: float) -> None:
        self._returned, self._given = geometry, (a, b)
        self._geometry, self._accuracy = geometry, accuracy
        wide, self._mass = Place.of(a).widened(), total(a)
        self._a, self.weights = wide.receive(a), wide.receive(b)
        self._log_a, self._log_b = log(self._a), log(self.weights)
        self._has_empty_atoms = not bool(namespace(a).all(a > 0) & namespace(b).all(b > 0))
        self._transforms: SoftTransforms | None = None
        self._f = namespace(a).zeros_like(self._a)
        self._confirmed: tuple[Array, GibbsPlan] | None = None
        self.newton_price = pair_newton_price(geometry)

    def _at(self, epsilon: float) -> SoftTransforms:
        if self._transforms is None or self._transforms.epsilon != epsilon:
            self._transforms = None  # frees the old kernel before the new one is built
            self._transforms = steady_transforms(self._geometry, epsilon, self._accuracy)
        return self._transforms

    def _rows(self, g: Array, epsilon: float) -> Array:
        return self._finite(self._at(epsilon).rows(g + epsilon * self._log_b))

    def _columns(self, f: Array, epsilon: float) -> Array:
        return self._finite(self._at(epsilon).columns(f + epsilon * self._log_a))

    def _finite(self, potential: Array) -> Array:
        return finite(potential) if self._has_empty_atoms else potential

    def sweep(self, z: Array, epsilon: float) -> Sweep:
        xp = namespace(z)
        self._at(epsilon).expect(self._log_a)
        f = self._f = self._rows(z, epsilon)
        image = self._columns(f, epsilon)
        received = xp.exp(self._log_b + (z - image) / epsilon)
        residual = xp.sum(abs(received - self.weights)) / self._mass
        return Sweep(image, dot(f, self._a) + dot(z, self.weights), residual)

    def inertia(self, z: Array, epsilon: float) -> Array:
        """Σᵢ Pᵢⱼ² / (aᵢ bⱼ), which is a soft-min at ε / 2."""
        f = self._rows(z, epsilon)
        squared = SoftTransforms(self._geometry, epsilon / 2).columns(f + epsilon / 2 * self._log_a)
        return namespace(z).exp(
            self._log_b + 2 * (self._columns(f, epsilon) - self._finite(squared)) / epsilon
        )

    def rounding(self, z: Array) -> float:
        f, g = self._in_gauge(self._f, z)
        size = float(dot(abs(f), self._a) + dot(abs(g), self.weights)) / self._mass
        return precision(self._given[0]) * size

    def _in_gauge(self, f: Array, g: Array) -> tuple[Array, Array]:
        """As `in_gauge`, without reading the mass again."""
        shift = (dot(f, self._a) - dot(g, self.weights)) / (2 * self._mass)
        return f - shift, g + shift

    def sharpen(self) -> None:
        self._geometry, self._accuracy, self._transforms = self._geometry._widened(), 0.0, None

    def newton_direction(self, z: Array, epsilon: float, damping: float) -> Array:
        exponents = self._rows(z, epsilon) + epsilon * self._log_a, z + epsilon * self._log_b
        return pair_newton_direction(self._geometry, exponents, epsilon, self.weights, damping)

    def confirms(self, z: Array, epsilon: float, tol: float) -> bool:
        return marginal_error(self.plan(z, epsilon), *self._given) <= tol

    def plan(self, z: Array, epsilon: float) -> GibbsPlan:
        """The plan for these potentials, in the problem's precision."""
        if self._confirmed is None or self._confirmed[0] is not z:
            f, g = move(self._in_gauge(self._rows(z, epsilon), z), Place.of(self._given[0]))
            self._confirmed = z, GibbsPlan(self._returned, *self._given, f, g, epsilon)
        return self._confirmed[1]
