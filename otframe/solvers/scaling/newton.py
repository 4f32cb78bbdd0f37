"""Damped Newton steps, for when the plan is nearly a forest and sweeps pass mass along it too slowly."""

from __future__ import annotations

import math

import array_api_extra as xpx

from otframe.backends import Array, adapter_of, from_host, namespace
from otframe.backends.arrays import divide, full, on_cpu, precision
from otframe.geometry import Geometry, compiled
from otframe.geometry.base import ALL, gibbs
from otframe.solvers.scaling.scheme import Scheme
from otframe.solvers.unread import either

_LONGEST = 2.0**30  # a step is doubled or halved up to this factor
_ALWAYS_AFFORDABLE = 2**25  # bytes; a Hessian this small is allowed under any memory budget


class Newton:
    """Doubles or halves a Newton step to its best length, then sweeps plainly until it is told to `turn`.

    An `advance` is one sweep. Every choice in it is a `where`, so it does not read the device.

    Attributes:
        best: The sweep from the best point so far.
        steps: How many directions have been computed.
    """

    def __init__(self, scheme: Scheme, start: Array, epsilon: float) -> None:
        self._xp, self._scheme, self._epsilon = namespace(start), scheme, epsilon
        self.best, self.steps, self._damping = scheme.sweep(start, epsilon), 0, math.nan
        self._point = start
        self._begin_search(self._xp.zeros_like(start), 0.0)

    def _begin_search(self, direction: Array, length: float) -> None:
        xp, point = self._xp, self._point
        self._origin, self._direction = point, direction
        self._noise = 8 * precision(point) * (abs(self.best.objective) + xp.max(abs(point)))
        self._trial = full((), length, point)  # the next length to try; 0 once the search is over
        self._length = self._report = full((), 0.0, point)

    def advance(self) -> None:
        xp, best, length = self._xp, self.best, self._trial
        searching, has_step = length > 0, self._length > 0
        point = xp.where(searching, self._origin + length * self._direction, best.image)
        found = self._scheme.sweep(point, self._epsilon)
        # The first length need only lose nothing; a later one must gain on it.
        gain = found.objective - best.objective
        accepted = searching & xp.where(has_step, gain > self._noise, gain >= -self._noise)
        kept = accepted | ~searching
        self._point = xp.where(kept, point, self._point)
        self.best = either(kept, found, best)
        self._length = xp.where(accepted, length, self._length)
        following = xp.where(accepted & (length >= 1), 2 * length, length / 2)
        goes_on = (accepted | ~has_step) & (following <= _LONGEST) & (following >= 1 / _LONGEST)
        self._trial = xp.where(goes_on, following, 0.0)
        self._report = xp.where(searching, 0.0, xp.where(has_step, self._length, 1 / _LONGEST))

    @property
    def report(self) -> Array:
        """The length of the last step once a plain sweep has followed it, and 0 until then."""
        return self._report

    def turn(self, length: float, residual: float) -> None:
        """Take a new direction, given the last `report` and the residual."""
        if self.steps:
            damping = self._damping * (1 / (4 * length) if length >= 1 else min(1 / length, 10))
        else:
            damping = 1e-2 * min(residual, 1.0)
        self._damping, self.steps = min(max(damping, 1e3 * precision(self._point)), 1.0), self.steps + 1
        self._begin_search(self._scheme.newton_direction(self._point, self._epsilon, self._damping), 1.0)


def pair_newton_price(geometry: Geometry) -> float:
    """The cost in sweeps of `pair_newton_direction`, whose matrix has one row for each column of the costs."""
    n, m = geometry.shape
    if 8 * m * m > max(geometry.memory_budget, _ALWAYS_AFFORDABLE):
        return math.inf
    return (4e-4 + 6e-9 * n * m + 1e-11 * m * m * (n + m)) / (1e-4 + 1.5e-10 * n * m)


def pair_newton_direction(
    geometry: Geometry,
    exponents: tuple[Array, Array],
    epsilon: float,
    wanted: Array,
    damping: float,
    row_curvature: Array | float = 0.0,
    column_curvature: Array | float = 0.0,
) -> Array:
    """The Newton step in g for a two-marginal dual in which f is kept optimal.

    Args:
        geometry: The costs.
        exponents: (F, G) such that the plan is exp((F + G − C) / ε).
        epsilon: ε.
        wanted: The column sums that optimality asks for.
        damping: Added to the Hessian, relative to `wanted`.
        row_curvature: ε times the curvature of a marginal penalty in each fᵢ; 0 for an exact marginal.
        column_curvature: The same in each gⱼ.
    """
    (f, g), xp = exponents, namespace(wanted)
    m, flush = geometry.shape[1], precision(g)
    unit = divide(xp.ones_like(wanted), xp.sqrt(wanted))
    hessian, received = full((m, m), 0.0, g), 0.0
    for rows in geometry.strips(max(m * m, 2**20)):
        plan = _kernel(f[rows], g, geometry.block(rows, ALL), epsilon)
        received = received + xp.sum(plan, axis=0)
        stiffness = xp.sum(plan, axis=1) + (
            row_curvature if isinstance(row_curvature, float) else row_curvature[rows]
        )
        plan *= divide(xp.ones_like(stiffness), xp.sqrt(stiffness))[:, None]
        plan *= unit
        plan += flush  # rounds away the entries whose products would be subnormal, and very slow
        plan -= flush
        hessian -= plan.T @ plan
    diagonal = (received + column_curvature) * unit * unit * (1 + 16 * flush) + damping
    entries = xpx.at(xp.reshape(hessian, (-1,)))[:: m + 1].add(diagonal, xp=xp)
    return epsilon * unit * newton_solve(xp.reshape(entries, (m, m)), unit * (wanted - received))


def newton_solve(hessian: Array, slope: Array) -> Array:
    """Solves without waiting for the device. A Hessian that rounding has made singular gives no step."""
    xp = namespace(slope)
    step = adapter_of(slope).solve_regular(hessian, slope[:, None])[:, 0]
    return xp.where(xp.all(xp.isfinite(step)), step, xp.zeros_like(step))


def _kernel(f: Array, g: Array, costs: Array, epsilon: float) -> Array:
    if on_cpu(costs) and costs.dtype == g.dtype:
        return from_host(compiled.dense_kernel(compiled.matrix(costs), f, g, epsilon), g)
    return gibbs(f, g, costs, epsilon)
