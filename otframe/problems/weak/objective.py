"""The weak objective and its dual, as functions of the `(n, m)` conditional laws."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property

import numpy as np

from otframe.backends import Array, Place, adapter_of, from_host, namespace
from otframe.backends.arrays import clip, dot, largest, masked_product, precision, total
from otframe.backends.inputs import as_floats, require_finite
from otframe.errors import GradientError, InputError
from otframe.measures.measure import Measure
from otframe.problems.balanced import evened

WeakFunction = Callable[[Array, Array, Array], Array]

_NEGLIGIBLE = 1e-14  # of the mass


class Objective(ABC):
    """Σ aᵢ C(xᵢ, πᵢ). Once `scale` is known, no method reads from the device.

    Attributes:
        shares: The target's weights out of 1: the law of every row in the independent coupling.
        heavy: Which targets have enough mass for a solver to price them.
    """

    def __init__(self, source: Measure, target: Measure) -> None:
        self.xp = namespace(source.weights)
        self.x: Array = source.points
        self.y: Array = target.points
        self.a, self.b = evened(source.weights, target.weights)
        self.mass = total(self.b)
        self.shares = adapter_of(self.b).detach(self.b) / self.mass
        self.heavy = self.shares > _NEGLIGIBLE

    @abstractmethod
    def costs(self, laws: Array) -> Array:
        """C for each row."""

    @abstractmethod
    def slopes(self, laws: Array) -> Array:
        """The derivatives of the costs in the laws."""

    @property
    @abstractmethod
    def scale(self) -> float:
        """The size of the objective's terms, below a hundredth of which the value counts as zero."""

    def value(self, laws: Array) -> Array:
        return dot(self.a, self.costs(laws))

    def extended(self, laws: Array, g: Array) -> Array:
        """`g`, with the best price for each target that is not heavy."""
        xp, slopes = self.xp, self.slopes(laws)
        tangents = dot(laws, xp.where(self.heavy, slopes - g, 0.0))
        prices = xp.min(slopes - tangents[:, None], axis=0)
        return xp.where(self.heavy | ~xp.isfinite(prices), g, prices)

    def lower(self, laws: Array, g: Array) -> Array:
        """The dual value of g for the costs' tangents at `laws`, which lie below them."""
        xp = self.xp
        reduced = xp.where(self.b > 0, self.slopes(laws) - g, math.inf)
        regret = dot(laws, xp.where(laws > 0, reduced - xp.min(reduced, axis=1, keepdims=True), 0.0))
        return xp.sum(masked_product(self.a, self.costs(laws) - laws @ g - regret)) + dot(g, self.b)

    def residual(self, laws: Array, g: Array) -> Array:
        """The relative duality gap, plus the marginal error."""
        value = self.value(laws)
        gap = abs(value - self.lower(laws, g)) / clip(abs(value), least=1e-2 * self.scale or 1.0)
        return gap + self.xp.sum(abs(self.a @ laws - self.b)) / self.mass


class Barycentric(Objective):
    """‖xᵢ − mean of πᵢ‖², on centred points, since the means would cancel far from the origin."""

    def __init__(self, source: Measure, target: Measure) -> None:
        super().__init__(source, target)
        centre = self.shares @ adapter_of(self.y).detach(self.y)
        self.x, self.y = self.x - centre, self.y - centre

    def costs(self, laws: Array) -> Array:
        steps = laws @ self.y - self.x
        return dot(steps, steps)

    def slopes(self, laws: Array) -> Array:
        return 2 * (laws @ self.y - self.x) @ self.y.T

    @cached_property
    def scale(self) -> float:
        # Dust beside a single atom would set a scale that float64 cannot resolve.
        a, b = (self.xp.where(w > 0, w + 2.0**-52 * self.mass, 0.0) for w in (self.a, self.b))
        return total(a * dot(self.x, self.x)) + total(b * dot(self.y, self.y))


class UserFunctions:
    """A cost and its gradient, called in the library and on the device where they were declared."""

    def __init__(self, cost: WeakFunction, gradient: WeakFunction, like: Array) -> None:
        self.cost, self.gradient, self._like = cost, gradient, adapter_of(like).detach(like)

    def call(self, name: str, shape: tuple[int, ...], x: Array, y: Array, laws: Array) -> Array:
        here, home = Place.of(laws), Place.of(self._like)
        arguments = map(Place(home.adapter, home.device, here.dtype).receive, (x, y, laws))
        found = as_floats(getattr(self, name)(*arguments), f"The result of {name}", laws)
        if tuple(found.shape) != shape:
            raise InputError(f"{name}(x, y, laws) must have shape {shape}, not {tuple(found.shape)}.")
        if adapter_of(found) is not home.adapter and adapter_of(found).tracks_gradient(found):
            raise GradientError("The weak cost has torch parameters: give the points as torch tensors too.")
        return here.receive(found)


class Custom(Objective):
    """A user's cost."""

    def __init__(self, source: Measure, target: Measure, functions: UserFunctions) -> None:
        super().__init__(source, target)
        self._functions = functions

    def costs(self, laws: Array) -> Array:
        return self._functions.call("cost", (laws.shape[0],), self.x, self.y, laws)

    def slopes(self, laws: Array) -> Array:
        return self._functions.call("gradient", tuple(laws.shape), self.x, self.y, laws)

    @cached_property
    def scale(self) -> float:
        laws = self.sample_laws()
        slopes = abs(masked_product(laws, self.slopes(laws)))
        return total(self.a * abs(self.costs(laws))) + total(self.a @ slopes)

    def sample_laws(self) -> Array:
        """Seeded distortions of the independent coupling's laws."""
        noise = np.random.default_rng(0).uniform(0.2, 1, (self.a.shape[0], self.b.shape[0]))
        tilted = self.shares * from_host(noise, self.shares)
        return tilted / self.xp.sum(tilted, axis=1, keepdims=True)

    def require_matching_gradient(self) -> None:
        """Along one direction, the slope must lie between the differences behind and ahead."""
        xp, end = self.xp, self.sample_laws()
        middle, step = (self.shares + end) / 2, (end - self.shares) / 20
        costs, slopes = self.costs(middle), xp.where(middle > 0, self.slopes(middle), 0.0)
        require_finite(costs, "The weak cost")
        require_finite(slopes, "The weak cost's gradient")
        ahead, behind = self.costs(middle + step) - costs, costs - self.costs(middle - step)
        slope, slack = dot(slopes, step), 1e3 * precision(costs) * (largest(costs) + largest(slopes))
        if not bool(xp.all((behind - slack <= slope) & (slope <= ahead + slack))):
            raise InputError(
                "gradient is not the derivative of cost in the laws, or cost is not convex in them."
            )
