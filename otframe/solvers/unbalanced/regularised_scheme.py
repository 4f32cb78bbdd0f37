"""Block ascent for balanced transport with any smooth regulariser, on the potential g of the columns."""

from __future__ import annotations

import math
from collections.abc import Iterator

from otframe.backends import Array, namespace
from otframe.backends.arrays import clip, divide, dot, finite, full, masked_product, precision, total
from otframe.divergences.duals import Dual
from otframe.geometry import Geometry
from otframe.problems.regularised import slacks
from otframe.solvers.scaling.newton import newton_solve, pair_newton_price
from otframe.solvers.scaling.scheme import Scheme, Sweep
from otframe.solvers.unbalanced.roots import Effort, RootTransform

# A search starts from the last one's root and converges quadratically, so a sweep's may be short.
_BRIEF, _THOROUGH = Effort(1e-2, 2), Effort(1e-9, 8)
_LONGEST_STEP = 1e4  # in units of the iteration's ε; the line search can still lengthen it
_GIBBS_SWEEPS = 30  # what one of these sweeps costs


class RegularisedScheme(Scheme):
    """Each half of a sweep is a `RootTransform`.

    Attributes:
        softness: r φ″(r) at the product plan. The iteration's ε is the problem's times this, as it is for KL.
    """

    def __init__(self, geometry: Geometry, a: Array, b: Array, dual: Dual) -> None:
        self._geometry, self._a, self.weights, self._dual, self._mass = geometry, a, b, dual, total(a)
        self._rows, self._columns = RootTransform(geometry, a, b, dual), RootTransform(geometry.T, b, a, dual)
        self._f, self._g = full(a.shape, 0.0, a), full(b.shape, 0.0, b)
        self._effort, self._later_effort = _THOROUGH, _BRIEF  # the first search has no root to start from
        typical = dual.potential(full((1,), 1 / self._mass, a))
        softness = total(1 / (self._mass * dual.curvature(typical)))
        self.softness = softness if 0 < softness < math.inf else dual.weight
        self.newton_price = pair_newton_price(geometry) / _GIBBS_SWEEPS

    def _best_rows(self, g: Array, epsilon: float) -> Array:
        """The best f, at the problem's ε."""
        self._f, self._g = self._rows(g, self._guess(g), epsilon, _THOROUGH)[0], g
        return self._f

    def potentials(self, z: Array, epsilon: float) -> tuple[Array, Array]:
        """After one more sweep, whose searches go to the end."""
        g, _ = self._columns(self._best_rows(z, epsilon), z, epsilon, _THOROUGH)
        return self._best_rows(g, epsilon), g

    def _guess(self, g: Array) -> Array:
        """The last f, shifted against g."""
        return self._f - dot(g - self._g, self.weights) / self._mass

    def sweep(self, z: Array, epsilon: float) -> Sweep:
        xp, a, b, epsilon = namespace(z), self._a, self.weights, epsilon / self.softness
        f, sent, gains = self._rows.measured(z, self._guess(z), epsilon, self._effort)
        image, received = self._columns(f, z, epsilon, self._effort)
        self._f, self._g, self._effort = f, z, self._later_effort
        missed = xp.sum(masked_product(a, abs(sent - 1))) + xp.sum(masked_product(b, abs(received - 1)))
        objective = xp.sum(masked_product(a, f + epsilon * gains)) + dot(b, z)
        return Sweep(image, objective, missed / self._mass)

    def rounding(self, z: Array) -> float:
        return precision(z) * float(dot(abs(z), self.weights) + dot(abs(self._f), self._a)) / self._mass

    def sharpen(self) -> None:
        self._effort = self._later_effort = _THOROUGH

    def _model(self, z: Array, epsilon: float) -> Iterator[tuple[Array, Array, Array]]:
        """Strip by strip: the column sums of the plan and of its slopes S, and S over the root of its row sums."""
        xp, dual = namespace(z), self._dual
        for rows, slack in slacks(self._geometry, dual, self._best_rows(z, epsilon), z, epsilon):
            pairs = self._a[rows, None] * self.weights
            slopes = masked_product(pairs, dual.curvature(slack))
            sums = xp.sum(slopes, axis=1, keepdims=True)
            received = xp.sum(masked_product(pairs, dual.ratio(slack)), axis=0)
            yield received, xp.sum(slopes, axis=0), slopes * divide(xp.ones_like(sums), xp.sqrt(sums))

    def inertia(self, z: Array, epsilon: float) -> Array:
        xp, diagonal, overlap = namespace(z), 0.0, 0.0
        for _, slopes, factor in self._model(z, epsilon / self.softness):
            diagonal, overlap = diagonal + slopes, overlap + xp.sum(factor * factor, axis=0)
        found = overlap / diagonal
        return finite(found)

    def newton_direction(self, z: Array, epsilon: float, damping: float) -> Array:
        xp, b, epsilon = namespace(z), self.weights, epsilon / self.softness
        unit = divide(xp.ones_like(b), xp.sqrt(b))
        overlap, received, diagonal, pending = 0.0, 0.0, 0.0, []
        for masses, slopes, factor in self._model(z, epsilon):
            received, diagonal = received + masses, diagonal + slopes
            pending.append(factor * unit)
            if len(pending) * factor.shape[0] >= b.shape[0]:  # a product of thin strips would be slow
                overlap, pending = overlap + _gram(pending), []
        overlap = overlap + _gram(pending) if pending else overlap
        # A sweep's curvature is not the mass, as it is for KL, so the damping follows the diagonal.
        diagonal = diagonal * unit * unit
        diagonal = diagonal + damping * (diagonal + 1e-6 * xp.max(diagonal * b) / xp.max(b))
        hessian = xp.eye(b.shape[0], dtype=b.dtype, device=b.device) * diagonal - overlap
        step = unit * newton_solve(hessian, unit * (b - received))
        # Parts of the plan that share no atom could drift apart freely, until their potentials had no digits left.
        return epsilon * clip(step, -_LONGEST_STEP * self.softness, _LONGEST_STEP * self.softness)


def _gram(strips: list[Array]) -> Array:
    factor = namespace(strips[0]).concat(strips)
    return factor.T @ factor
