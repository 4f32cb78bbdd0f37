"""Bottleneck transport, by a search for the least threshold under which a coupling exists."""

from __future__ import annotations

import math

import numpy as np

from otframe.backends import Array, HostArray, Immutable, from_host, namespace, to_host
from otframe.backends.arrays import precision
from otframe.geometry import Geometry
from otframe.geometry.base import ALL
from otframe.geometry.cost_matrix import stored_costs
from otframe.plans import SparsePlan
from otframe.problems.base import Result
from otframe.problems.bottleneck import Bottleneck, cheapest_from, hall_bound, nearest_bound
from otframe.solvers.base import Solver
from otframe.solvers.exact.transport import ExactTransport
from otframe.solvers.loop import Run, Step
from otframe.solvers.registry import register

_ROUNDING = 2.0**-46  # a cost may differ by this much between a search and a look-up


@register
class ThresholdSearch(Solver[Bottleneck]):
    """Bisects on the largest cost. At each threshold the network simplex finds a plan, or a set that blocks one.

    An iteration is a pivot.
    """

    name = "threshold_search"
    problem_type = Bottleneck
    host_work = "the pivots"
    takes_numpy_views = True

    def estimate(self, problem: Bottleneck) -> float:
        n, m = problem.geometry.shape
        return 1e-3 + 2e-6 * (n + m) ** 1.5 + 2e-7 * n * m

    def solve(self, problem: Bottleneck, run: Run) -> Result:
        geometry, (a, b) = problem.geometry._widened().prepared(), problem.marginals
        search = _Search(geometry, a, b, problem._tie(precision(problem.like)), run)
        run.iterate(search.step)
        rows, columns, masses = (from_host(part, a) for part in search.flows or search.transport.plan())
        reached = cheapest_from(geometry, search.blocking) < search.lower
        f, g = from_host(search.blocking * 1.0, a), from_host(0.0 - reached, a)
        return Result(SparsePlan(rows, columns, masses, geometry.shape), (f, g))


class _Thresholded(Geometry, Immutable):
    """1 above the threshold. Below it, the costs shrunk into [0, `width`], which break ties and guide the search."""

    def __init__(self, original: Geometry, least: float, threshold: float, width: float) -> None:
        self.original, self.least, self.threshold, self.width = original, least, threshold, width

    @property
    def shape(self) -> tuple[int, int]:
        return self.original.shape

    @property
    def like(self) -> Array:
        return self.original.like

    @property
    def T(self) -> _Thresholded:
        return self._replace(original=self.original.T)

    def subset(self, rows: Array, columns: Array) -> _Thresholded:
        return self._replace(original=self.original.subset(rows, columns))

    def block(self, rows: slice, columns: slice) -> Array:
        return self._applied(self.original.block(rows, columns))

    def entries(self, rows: Array, columns: Array) -> Array:
        return self._applied(self.original.entries(rows, columns))

    def prepared(self) -> Geometry:
        if 8 * math.prod(self.shape) > self.original.memory_budget:
            return self
        return stored_costs(namespace(self.like).concat([self.block(rows, ALL) for rows in self.strips()]))

    def _applied(self, costs: Array) -> Array:
        shrunk = (costs - self.least) * (self.width / (self.threshold - self.least or 1.0))
        return namespace(costs).where(costs > self.threshold, 1.0, shrunk)


class _Search:
    """Starts from the plan of least total cost. Both bounds are always costs of actual pairs."""

    def __init__(self, geometry: Geometry, a: Array, b: Array, tie: float, run: Run) -> None:
        self._geometry, self._a, self._b, self._tie, self._run = geometry, a, b, tie, run
        self._least = float(cheapest_from(geometry, np.ones(geometry.shape[0], bool)).min())
        # So narrow that no path of allowed pairs costs as much as one pair above the threshold.
        self._width = 1 / (4 * sum(geometry.shape))
        self.lower, self._upper, self._threshold = nearest_bound(geometry, a, b), math.inf, math.inf
        self.transport = ExactTransport(geometry, a, b)
        self.flows: tuple[HostArray, HostArray, HostArray] | None = None
        self.blocking = np.zeros(geometry.shape[0], bool)
        self._probes = 0

    def step(self) -> Step:
        pivots = self.transport.step(self._run.remaining)
        if not self.transport.done:
            return Step(1.0, pivots, done=False)
        blocking = self._suspects()
        bound = hall_bound(self._geometry, self._a, self._b, blocking, self._tie)
        if bound > self.lower:
            self.lower, self.blocking = bound, blocking
        if bound <= self._threshold:
            self._accept(*self.transport.plan())
        blur = _ROUNDING * abs(self.lower)
        if self.lower + 2 * blur >= self._upper:
            return Step(0.0, pivots)
        # The lower bound is often the answer already, so every other probe tries it.
        middle = self.lower + (self._upper - self.lower) / 2
        self._threshold = middle if self._probes % 2 and middle < self._upper else self.lower + blur
        self._probes += 1
        self.transport.recost(_Thresholded(self._geometry, self._least, self._threshold, self._width))
        return Step(1.0, pivots, done=False)

    def _suspects(self) -> HostArray:
        """The level set of f whose mass most exceeds that of the columns that it might reach."""
        (f, g), a, b = self.transport.potentials(), to_host(self._a), to_host(self._b)
        if self._threshold == math.inf:
            return np.zeros(len(f), bool)
        rows, columns = np.argsort(-f), np.argsort(g)
        room = np.r_[0.0, np.cumsum(b[columns])][np.searchsorted(g[columns], 2 * self._width - f[rows])]
        return f >= f[rows[np.argmax(np.cumsum(a[rows]) * (1 - self._tie) - room)]]

    def _accept(self, rows: HostArray, columns: HostArray, masses: HostArray) -> None:
        """What is left above the threshold is rounding in the weights; an atom that light goes to its nearest."""
        kept = self._costs(rows, columns) <= self._threshold
        ends, masses = [rows[kept], columns[kept]], masses[kept]
        weights = to_host(self._a), to_host(self._b)
        for k, geometry in enumerate((self._geometry, self._geometry.T)):
            (lost,) = np.nonzero((weights[k] > 0) & (np.bincount(ends[k], minlength=len(weights[k])) == 0))
            if len(lost):
                present = from_host(np.where(weights[1 - k] > 0, 0.0, -np.inf), self._a)
                nearest = to_host(geometry.best(present, 1)[1][:, 0])[lost]
                ends[k], ends[1 - k] = np.r_[ends[k], lost], np.r_[ends[1 - k], nearest]
                masses = np.r_[masses, weights[k][lost]]
        self.flows = ends[0], ends[1], masses
        self._upper = min(float(self._costs(*ends).max()), self._threshold)

    def _costs(self, rows: HostArray, columns: HostArray) -> HostArray:
        return to_host(self._geometry.entries(from_host(rows, self._a), from_host(columns, self._a)))
