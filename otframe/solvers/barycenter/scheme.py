"""Sinkhorn's sweeps for a barycenter on a fixed support."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import array_api_extra as xpx

from otframe.backends import Array, Place, namespace
from otframe.backends.arrays import divide, dot, exp, finite, full, inner_product, log, precision, total
from otframe.errors import InputError
from otframe.geometry import Geometry
from otframe.geometry.base import ALL, gibbs
from otframe.geometry.transforms import SoftTransforms
from otframe.plans import GibbsPlan
from otframe.problems.barycenter import FixedBarycenter
from otframe.problems.base import Result, Solution
from otframe.problems.several import weighted
from otframe.solvers.scaling.newton import newton_solve, pair_newton_price
from otframe.solvers.scaling.scheme import Scheme, Sweep

_MOST_NEWTON_BYTES = 2**28


class Pass(NamedTuple):
    """The plans exp((f + G − C) / ε) for the potentials f on the support, each G being optimal.

    Attributes:
        f: `(S, n)`.
        folded: Each input's G.
        softmins: The soft-mins of C − G on the support, `(S, n)`.
        sent: The plans' row sums, `(S, n)`.
    """

    f: Array
    folded: list[Array]
    softmins: Array
    sent: Array


class BarycenterScheme(Scheme):
    """z holds each input's soft-min on the support. Less their weighted mean, they are feasible potentials."""

    def __init__(self, problem: FixedBarycenter, geometries: Sequence[Geometry], accuracy: float) -> None:
        self._problem, self._geometries, self._accuracy = problem, list(geometries), accuracy
        wide, self._xp = Place.of(problem.like).widened(), namespace(problem.like)
        marginals = [wide.receive(b) for b in problem._marginals]
        self._mass, self._shape = max(map(total, marginals)), (len(marginals), len(problem.support))
        self._b = [self._evened(b) for b in marginals]
        self._shares = wide.receive(problem._shares) / total(problem._shares)
        self._log_b, self._forbids = [log(b) for b in self._b], any(own.forbids for own in geometries)
        self._transforms: list[SoftTransforms] = []
        self._last: Pass | None = None
        self._confirmed: tuple[Array, Result] | None = None
        self._closed = self._unreachable() if self._forbids else None
        count, size = self._shape
        if 8 * (count + 3) * size**2 <= _MOST_NEWTON_BYTES:
            self.newton_price = 2 * max(pair_newton_price(own.T) for own in geometries)

    def _evened(self, weights: Array) -> Array:
        """Without the difference between the masses that float32 left."""
        return weights * (self._mass / total(weights))

    def _references(self, b: Array) -> Array:
        """The weights that a plan's entries are relative to; zero where it can put no mass."""
        return b

    def _unreachable(self) -> Array | None:
        """The atoms that some input is forbidden to reach, and which must therefore stay empty."""
        folded = [log(self._references(b)) for b in self._b]
        return self._xp.any(self._xp.isinf(self._softmins(folded, self._problem.epsilon)), axis=0)

    def _open(self, values: Array) -> Array:
        """With a finite stand-in at the unreachable atoms."""
        return values if self._closed is None else self._xp.where(self._closed, 0.0, values)

    def _without_closed(self, logs: Array) -> Array:
        return logs if self._closed is None else self._xp.where(self._closed, -math.inf, logs)

    def resumed(self, init: Solution) -> Array:
        """The z where `init` left off. An input that had weight zero there starts afresh."""
        problem, shapes = self._problem, [geometry.shape for geometry in self._geometries]
        fits = isinstance(init.plan, tuple) and len(init.plan) == len(problem.measures)
        pairs = zip(problem._among(init.plan), shapes, strict=True) if fits else ()
        if not fits or any(plan is not None and plan.shape != shape for plan, shape in pairs):
            raise InputError(f"init must be a barycenter with plans of shapes {shapes}. Leave out init.")
        folded = [
            weighted(0 * b if g is None else Place.of(b).receive(finite(g)), b, problem.epsilon)
            for g, b in zip(problem._among(init.potentials), self._b, strict=True)
        ]
        return finite(self._xp.reshape(self._softmins(folded, problem.epsilon), (-1,)))

    @property
    def weights(self) -> Array:
        """The barycenter so far, with a floor for the atoms that are still to be filled."""
        a = full(self._shape[1], 1.0, self._shares) if self._last is None else self._shares @ self._last.sent
        return self._xp.reshape(self._shares[:, None] * (a + 1e-2 * self._xp.mean(a) + 1e-30), (-1,))

    def _at(self, epsilon: float) -> list[SoftTransforms]:
        if not self._transforms or self._transforms[0].epsilon != epsilon:
            self._transforms = []  # frees the old kernels before the new ones are built
            self._transforms = [own._transforms_at(epsilon, self._accuracy) for own in self._geometries]
        return self._transforms

    def _softmins(self, folded: Sequence[Array], epsilon: float) -> Array:
        return self._xp.stack([own.rows(g) for own, g in zip(self._at(epsilon), folded, strict=True)])

    def _potentials(self, z: Array, epsilon: float) -> Array:
        softmins = self._open(self._xp.reshape(z, self._shape))
        return softmins - self._shares @ softmins

    def _pass(self, z: Array, epsilon: float) -> Pass:
        f = self._without_closed(self._potentials(z, epsilon))
        folded = [self._fitted(s, own.columns(f[s, :]), epsilon) for s, own in enumerate(self._at(epsilon))]
        softmins = self._softmins(folded, epsilon)
        self._last = Pass(f, folded, softmins, exp((f - softmins) / epsilon))
        return self._last

    def _fitted(self, s: int, softmin: Array, epsilon: float) -> Array:
        """The best G on input s."""
        return (finite(softmin) if self._forbids else softmin) + epsilon * self._log_b[s]

    def sweep(self, z: Array, epsilon: float) -> Sweep:
        found = self._pass(z, epsilon)
        image = self._xp.reshape(self._potentials(found.softmins, epsilon), (-1,))
        residual = self._disagreement(found.sent, self._shares @ found.sent) / self._mass
        return Sweep(image, self._mean_gain(found.folded), residual)

    def _disagreement(self, sent: Array, wanted: Array) -> Array:
        return self._xp.max(self._xp.sum(abs(sent - wanted), axis=1))

    def _mean_gain(self, gains: Sequence[Array]) -> Array:
        return dot(self._shares, self._xp.stack(list(map(inner_product, self._b, gains))))

    def rounding(self, z: Array) -> float:
        assert self._last is not None
        sizes = [self._potential_size(s, self._last) for s in range(self._shape[0])]
        return precision(self._problem.like) * float(self._xp.max(self._xp.stack(sizes))) / self._mass

    def _potential_size(self, s: int, found: Pass) -> Array:
        return dot(abs(finite(found.f[s, :])), found.sent[s, :]) + dot(
            abs(finite(found.folded[s])), self._b[s]
        )

    def sharpen(self) -> None:
        self._geometries = [own._widened() for own in self._geometries]
        self._accuracy, self._transforms = 0.0, []

    def confirms(self, z: Array, epsilon: float, tol: float) -> bool:
        self._confirmed = z, self._result(z, epsilon)
        return self._problem._residual(self._confirmed[1]) <= tol

    def result(self, z: Array, epsilon: float) -> Result:
        """The plans for z, in the problem's precision."""
        if self._confirmed is not None and self._confirmed[0] is z:
            return self._confirmed[1]
        return self._result(z, epsilon)

    def _result(self, z: Array, epsilon: float) -> Result:
        xp, found, narrow = self._xp, self._pass(z, epsilon), Place.of(self._problem.like).receive
        plans, potentials = [], []
        for s in range(self._shape[0]):
            f, b = found.f[s, :], self._references(self._b[s])
            g = xp.where(b > 0, found.folded[s] - epsilon * log(b), finite(self._at(epsilon)[s].columns(f)))
            plans.append(self._plan(s, found, b, g, epsilon))
            potentials.append(narrow(g))
        return Result(plans, tuple(potentials), weights=narrow(self._masses(found, epsilon)))

    def _plan(self, s: int, found: Pass, b: Array, g: Array, epsilon: float) -> GibbsPlan:
        b, f, g = map(Place.of(self._problem.like).receive, (b, found.f[s, :], g))
        return GibbsPlan(self._problem._geometries[s], self._xp.ones_like(f), b, f, g, epsilon)

    def _masses(self, found: Pass, epsilon: float) -> Array:
        return self._shares @ found.sent

    def newton_direction(self, z: Array, epsilon: float, damping: float) -> Array:
        found = self._pass(z, epsilon)
        return self._xp.reshape(self._newton_steps(found, self._shares @ found.sent, epsilon, damping), (-1,))

    def _newton_steps(
        self, found: Pass, a: Array, epsilon: float, damping: float, give: float = 0.0
    ) -> Array:
        """Each plan's Hessian Hₛ predicts its row sums, and the steps in f make them all one vector, a + δ.

        With (Σ λₛ Hₛ⁻¹ − give / a) δ = Σ λₛ Hₛ⁻¹ (sentₛ − a), the mean Σ λₛ fₛ moves by ε · give · δ / a.
        """
        xp = self._xp
        heaviest = xp.maximum(xp.max(found.sent, axis=0), a)
        unit = 1 / xp.sqrt(heaviest + 1e-9 * self._mass / self._shape[1])
        inverses = []
        for s, geometry in enumerate(self._geometries):
            overlap, columns = 0.0, geometry.T
            for span in columns.strips(2**20):
                plan = gibbs(found.folded[s][span], found.f[s, :], columns.block(span, ALL), epsilon)
                plan = divide(plan, xp.sqrt(self._b[s][span])[:, None]) * unit
                plan = xp.where(plan > precision(a) ** 2, plan, 0.0)  # their products would be subnormal
                overlap = overlap + plan.T @ plan
            diagonal = xpx.create_diagonal(found.sent[s, :] * unit**2 + damping, xp=xp)
            inverses.append(xp.linalg.inv(diagonal - overlap))
        stacked, excess = xp.stack(inverses), (unit * (found.sent - a))[..., None]
        shared = self._shares[:, None, None] * stacked
        compliance = xp.sum(shared, axis=0) - xpx.create_diagonal(
            give / (heaviest * unit**2 + damping), xp=xp
        )
        change = newton_solve(compliance, xp.sum(shared @ excess, axis=0)[:, 0])[:, None]
        return epsilon * unit * (stacked @ (change - excess))[..., 0]
