"""Sinkhorn's sweeps for a barycenter on a fixed support, balanced or not."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

from otframe.backends import Array, Place, namespace
from otframe.backends.arrays import divide, dot, exp, full, log, precision, total
from otframe.divergences.duals import BoxDual, Dual
from otframe.geometry import Geometry
from otframe.geometry.base import ALL, gibbs
from otframe.geometry.joint import inner_product
from otframe.geometry.transforms import SoftTransforms
from otframe.plans import GibbsPlan
from otframe.problems.barycenter import FixedBarycenter, PenalisedBarycenter
from otframe.problems.barycenter.penalised import bounded, consensus, response
from otframe.problems.base import Result
from otframe.problems.several import finite
from otframe.solvers.scaling.newton import pair_newton_price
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
    """z holds each input's soft-min on the support, from which `consensus` makes feasible potentials."""

    def __init__(self, problem: FixedBarycenter, geometries: Sequence[Geometry], accuracy: float) -> None:
        self._problem, self._geometries, self._accuracy = problem, list(geometries), accuracy
        wide, self._xp = Place.of(problem.like).widened(), namespace(problem.like)
        self._b = [wide.receive(b) for b in problem._marginals]
        self._shares = wide.receive(problem._shares) / total(problem._shares)
        self._mass, self._shape = max(map(total, self._b)), (len(self._b), len(problem.support))
        self._balanced = not isinstance(problem, PenalisedBarycenter)
        duals: list[Dual] = problem._duals() if isinstance(problem, PenalisedBarycenter) else [BoxDual()] * 2
        self._inner, self._outer = duals
        if self._balanced:
            self._b = [b * (self._mass / total(b)) for b in self._b]
        self._log_b, self._forbids = [log(b) for b in self._b], any(own.forbids for own in geometries)
        self._transforms: list[SoftTransforms] = []
        self._last: Pass | None = None
        self._closed = self._unreachable() if self._forbids and self._inner.weight == math.inf else None
        count, size = self._shape
        if self._balanced and 8 * (count + 3) * size**2 <= _MOST_NEWTON_BYTES:
            self.newton_price = 2 * max(pair_newton_price(own.T) for own in geometries)

    def _unreachable(self) -> Array:
        """The atoms that some input is forbidden to reach, and which must therefore stay empty."""
        folded = [self._xp.where(b > 0, self._xp.zeros_like(b), self._outer.floor) for b in self._b]
        return self._xp.any(self._xp.isinf(self.softmins(folded, self._problem.epsilon)), axis=0)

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

    def softmins(self, folded: Sequence[Array], epsilon: float) -> Array:
        return self._xp.stack([own.rows(g) for own, g in zip(self._at(epsilon), folded, strict=True)])

    def _consensus(self, softmins: Array, epsilon: float) -> tuple[Array, Array]:
        if self._closed is not None:
            softmins = self._xp.where(self._closed, 0.0, softmins)
        elif self._forbids:
            softmins = bounded(softmins, self._inner, epsilon)
        f, level = consensus(self._inner, softmins, self._shares, epsilon)
        return f, softmins + level if self._inner.weight < math.inf else f

    def _potentials(self, z: Array, epsilon: float) -> Array:
        return self._consensus(self._xp.reshape(z, self._shape), epsilon)[0]

    def _pass(self, z: Array, epsilon: float) -> Pass:
        xp, f = self._xp, self._potentials(z, epsilon)
        f = f if self._closed is None else xp.where(self._closed, -math.inf, f)
        folded = [self._fitted(s, own.columns(f[s, :]), epsilon) for s, own in enumerate(self._at(epsilon))]
        softmins = self.softmins(folded, epsilon)
        self._last = Pass(f, folded, softmins, exp((f - softmins) / epsilon))
        return self._last

    def _fitted(self, s: int, softmin: Array, epsilon: float) -> Array:
        """The best G on input s. Its multiplier is G + ε, for the slope of P log P is log P + 1."""
        if self._outer.weight == math.inf:
            return (finite(softmin) if self._forbids else softmin) + epsilon * self._log_b[s]
        return response(self._outer, softmin, self._b[s], epsilon) - epsilon

    def sweep(self, z: Array, epsilon: float) -> Sweep:
        xp, found = self._xp, self._pass(z, epsilon)
        f, image = self._consensus(found.softmins, epsilon)
        exact = self._inner.weight == math.inf
        wanted = self._shares @ found.sent if exact else exp((f - found.softmins) / epsilon)
        residual = xp.max(xp.sum(abs(found.sent - wanted), axis=1)) / self._scale(found)
        return Sweep(xp.reshape(image, (-1,)), self._objective(found, epsilon), residual)

    def _scale(self, found: Pass) -> Array | float:
        if self._balanced:
            return self._mass
        return self._xp.maximum(self._xp.sum(self._shares @ found.sent), full((), self._mass, found.sent))

    def _objective(self, found: Pass, epsilon: float) -> Array:
        gains = [
            inner_product(
                b,
                g
                if self._balanced
                else self._outer.value(self._xp.maximum(g + epsilon, full((), self._outer.floor, g))),
            )
            for b, g in zip(self._b, found.folded, strict=True)
        ]
        return dot(self._shares, self._xp.stack(gains) - epsilon * self._xp.sum(found.sent, axis=1))

    def rounding(self, z: Array) -> float:
        assert self._last is not None
        f, folded, _, sent = self._last
        sizes = [
            dot(abs(finite(f[s, :])), sent[s, :]) + dot(abs(finite(folded[s])), b)
            for s, b in enumerate(self._b)
        ]
        return precision(self._problem.like) * float(self._xp.max(self._xp.stack(sizes))) / self._mass

    def sharpen(self) -> None:
        self._geometries, self._accuracy, self._transforms = (
            [own._widened() for own in self._geometries],
            0.0,
            [],
        )

    def confirms(self, z: Array, epsilon: float, tol: float) -> bool:
        self._confirmed = z, self._result(z, epsilon)
        return bool(self._problem.evaluate(self._confirmed[1]).residual <= tol)

    def result(self, z: Array, epsilon: float) -> Result:
        """The plans for z, in the problem's precision."""
        confirmed, result = getattr(self, "_confirmed", (None, None))
        return result if confirmed is z and result else self._result(z, epsilon)

    def _result(self, z: Array, epsilon: float) -> Result:
        xp, found, narrow = self._xp, self._pass(z, epsilon), Place.of(self._problem.like).receive
        ones, plans = xp.ones_like(self._problem.support.weights), []
        for s, (geometry, b) in enumerate(zip(self._problem._geometries, self._b, strict=True)):
            # Some penalties let a plan put mass on an empty atom.
            b = xp.where(b > 0, b, float(self._outer.floor > -math.inf))
            g = xp.where(
                b > 0, found.folded[s] - epsilon * log(b), finite(self._at(epsilon)[s].columns(found.f[s, :]))
            )
            plans.append(GibbsPlan(geometry, ones, narrow(b), narrow(found.f[s, :]), narrow(g), epsilon))
        if self._inner.weight == math.inf:
            a = self._shares @ found.sent
        else:
            a = exp(
                consensus(self._inner, bounded(found.softmins, self._inner, epsilon), self._shares, epsilon)[
                    1
                ]
                / epsilon
            )
        return Result(plans, tuple(plan.g for plan in plans), weights=narrow(a))

    def newton_direction(self, z: Array, epsilon: float, damping: float) -> Array:
        """Each plan's Hessian Hₛ predicts its row sums, and the step makes them all one vector.

        That vector is a + δ with (Σ λₛ Hₛ⁻¹) δ = Σ λₛ Hₛ⁻¹ (sentₛ − a), so that Σ λₛ fₛ stays zero.
        """
        xp, found = self._xp, self._pass(z, epsilon)
        a = self._shares @ found.sent
        unit = 1 / xp.sqrt(xp.max(found.sent, axis=0) + 1e-9 * self._mass / self._shape[1])
        identity, inverses = xp.eye(a.shape[0], dtype=a.dtype, device=a.device), []
        for s, geometry in enumerate(self._geometries):
            overlap, columns = 0.0, geometry.T
            for span in columns.strips(2**20):
                plan = gibbs(found.folded[s][span], found.f[s, :], columns.block(span, ALL), epsilon)
                plan = divide(plan, xp.sqrt(self._b[s][span])[:, None]) * unit
                plan = xp.where(plan > precision(a) ** 2, plan, 0.0)  # their products would be subnormal
                overlap = overlap + plan.T @ plan
            inverses.append(xp.linalg.inv(identity * (found.sent[s, :] * unit**2 + damping) - overlap))
        stacked, excess = xp.stack(inverses), (unit * (found.sent - a))[..., None]
        weighted = self._shares[:, None, None] * stacked
        change = xp.linalg.solve(xp.sum(weighted, axis=0), xp.sum(weighted @ excess, axis=0))
        return xp.reshape(epsilon * unit * (stacked @ (change - excess))[..., 0], (-1,))
