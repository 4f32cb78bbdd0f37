"""Sinkhorn's sweeps on a stack of small problems, padded to one shape with empty atoms."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence

import array_api_extra as xpx

from otframe.backends import Array, Place, adapter_of, namespace, to_host
from otframe.backends.arrays import dot, full, log
from otframe.geometry.base import ALL
from otframe.plans import GibbsPlan
from otframe.problems.balanced import Balanced
from otframe.problems.base import Result
from otframe.solvers.loop import Run
from otframe.solvers.scaling.iteration import scale
from otframe.solvers.scaling.scheme import Scheme, Sweep
from otframe.solvers.stacking import Stacking

_LEAST_STACK = 4
_ROUNDS = 4  # plain rounds in a sweep: on small problems they cost far less than an extrapolation
_PATIENCE = 400  # after k sweeps of a stage, the slowest k / _PATIENCE of the problems are not waited for
_PROHIBITIVE = 1e6  # in units of ε


class SinkhornStacks(Stacking):
    def stack_key(self, problem: Balanced) -> Hashable | None:
        geometry = problem.geometry
        (n, m), small = geometry.shape, self.stack_size(problem) >= _LEAST_STACK
        if not small or 8 * n * m > geometry.memory_budget or geometry.forbids:
            return None
        return _size_class(n), _size_class(m)

    def stack_size(self, problem: Balanced) -> int:
        like, (n, m) = problem.like, problem.geometry.shape
        entries = 2 * adapter_of(like).tile_size(like.device)
        return entries // (max(n, 16) * max(m, 16))

    def solve_stack(self, problems: Sequence[Balanced], run: Run) -> list[Result]:
        place, xp = Place.of(problems[0].like), namespace(problems[0].like)
        wide, marginals = place.widened(), [problem.marginals for problem in problems]
        a, b = (wide.receive(_padded(side)) for side in zip(*marginals, strict=True))
        epsilons = xp.asarray([[problem.epsilon] for problem in problems], dtype=a.dtype, device=a.device)
        blocks = [problem.geometry.prepared().block(ALL, ALL) for problem in problems]
        scheme = StackScheme(wide.receive(_padded(blocks)) / epsilons[..., None], a, b, run)
        scale(scheme, xp.zeros_like(b), 1.0, scheme.spread(), run)
        f, g = (place.receive(epsilons * potential) for potential in scheme.potentials())
        rows, columns = map(
            place.receive, scheme.marginals(wide.receive(f) / epsilons, wide.receive(g) / epsilons)
        )
        results = []
        for k, (problem, iterations) in enumerate(
            zip(problems, to_host(scheme.iterations).tolist(), strict=True)
        ):
            n, m = problem.geometry.shape
            plan = GibbsPlan(problem.geometry, *marginals[k], f[k, :n], g[k, :m], problem.epsilon)
            vars(plan)["marginals"] = rows[k, :n], columns[k, :m]
            results.append(Result(plan, (plan.f, plan.g), iterations=int(iterations)))
        return results


def _size_class(size: int) -> int:
    """Sizes within a factor of 2 share a class, as do all the tiny ones."""
    return (max(size, 16) - 1).bit_length()


def _padded(arrays: Sequence[Array]) -> Array:
    xp, shapes = namespace(arrays[0]), {tuple(array.shape) for array in arrays}
    if len(shapes) == 1:
        return xp.stack(arrays)
    stack = full((len(arrays), *map(max, zip(*shapes, strict=True))), 0.0, arrays[0])
    for k, array in enumerate(arrays):
        stack = xpx.at(stack)[(k, *map(slice, array.shape))].set(array, xp=xp)
    return stack


class StackScheme(Scheme):
    """Each problem's costs are in units of its own ε, so that all anneal toward 1.

    Attributes:
        iterations: How many each problem took.
    """

    patience = 0  # one problem's stragglers must not hold up the others

    def __init__(self, costs: Array, a: Array, b: Array, run: Run) -> None:
        xp = self._xp = namespace(costs)
        self._costs, self._a, self.weights, self._run = costs, a, b, run
        self._mass = xp.sum(a, axis=1)
        self._has_empty_atoms = not bool(xp.all(a > 0) & xp.all(b > 0))
        self._least = 0.4 * math.log(xp.finfo(costs.dtype).smallest_normal)
        self._epsilon, self._sweeps = math.nan, 0
        self._found, self.iterations = xp.zeros_like(b), xp.zeros_like(self._mass)
        self._finished = self._mass < 0

    def spread(self) -> float:
        """As `cost_spread`, for the problem where it is largest."""
        xp, step = self._xp, max(1, self._costs.shape[1] // 8)
        reduced = self._costs[:, ::step, :]
        reduced = reduced - xp.min(reduced, axis=2, keepdims=True)
        reduced = reduced - xp.min(reduced, axis=1, keepdims=True)
        return float(xp.max(xp.mean(xp.where(reduced < _PROHIBITIVE, reduced, 0.0), axis=(1, 2))))

    def _peaks(self, gains: Array, weights: Array, axis: int) -> Array:
        """The largest gains toward the atoms that have mass."""
        xp = self._xp
        if self._has_empty_atoms:
            gains = xp.where(xp.expand_dims(weights, axis=3 - axis) > 0, gains, -math.inf)
        return xp.max(gains, axis=axis)

    def _absorb(self, g: Array, epsilon: float) -> None:
        """Store the kernel around `g`, shifted until every row and column peaks at 1."""
        gains = g[:, None, :] - self._costs
        f = -self._peaks(gains, self.weights, 2)
        gains += f[..., None]
        rise = -self._peaks(gains, self._a, 1)
        gains += rise[:, None, :]
        if self._has_empty_atoms:  # the rise did not heed the empty rows
            excess = self._peaks(gains, self.weights, 2)
            f, gains = f - excess, gains - excess[..., None]
        gains /= epsilon
        self._kernel, self._f, self._g = self._exp(gains), f, g + rise
        self._epsilon, self._sweeps = epsilon, 0

    def _exp(self, exponents: Array) -> Array:
        return self._xp.exp(self._xp.clip(exponents, self._least, -self._least))

    def _row_sums(self, v: Array) -> Array:
        return (self._kernel @ (self.weights * v)[..., None])[..., 0]

    def _column_sums(self, u: Array) -> Array:
        return ((self._a * u)[:, None, :] @ self._kernel)[:, 0, :]

    def sweep(self, z: Array, epsilon: float) -> Sweep:
        xp, b = self._xp, self.weights
        if epsilon != self._epsilon:
            self._absorb(z, epsilon)
        self._sweeps += 1
        v = self._exp((z - self._g) / epsilon)
        u = 1 / self._row_sums(v)
        received = self._column_sums(u)
        objective = dot(self._f + epsilon * xp.log(u), self._a) + dot(z, b)
        residual = dot(abs(v * received - 1), b) / self._mass
        for _ in range(_ROUNDS - 1):
            received = self._column_sums(1 / self._row_sums(1 / received))
        return Sweep(self._g - epsilon * xp.log(received), objective, residual)

    def overall_residual(self, best: Sweep) -> Array:
        """Also keeps each problem's potentials as they are when it converges."""
        xp, waiting = self._xp, ~self._finished
        self._found = xp.where(waiting[:, None], best.image, self._found)
        self.iterations = xp.where(waiting, float(self._run.iterations + self._run.stride), self.iterations)
        if self._epsilon == 1:
            self._finished = self._finished | (best.residual <= 0.9 * self._run.tol)
        residuals = xp.where(self._finished | ~xp.isfinite(best.residual), 0.0, best.residual)
        abandoned = residuals.shape[0] * self._sweeps // _PATIENCE
        return (
            xp.sort(residuals)[-1 - abandoned] if abandoned < residuals.shape[0] else full((), 0.0, residuals)
        )

    def rounding(self, z: Array) -> float:
        return 0.0  # a problem at its rounding floor is left to be solved alone

    def potentials(self) -> tuple[Array, Array]:
        """In the gauge ⟨f, a⟩ = ⟨g, b⟩, where they are smallest."""
        if self._epsilon != 1:
            self._absorb(self._found, 1.0)
        g = self._found
        f = self._f - self._xp.log(self._row_sums(self._exp(g - self._g)))
        shift = ((dot(f, self._a) - dot(g, self.weights)) / (2 * self._mass))[:, None]
        return f - shift, g + shift

    def marginals(self, f: Array, g: Array) -> tuple[Array, Array]:
        """Measured from the costs, not from the stored kernel."""
        xp = self._xp
        exponents = (g + log(self.weights))[:, None, :] - self._costs
        exponents += (f + log(self._a))[..., None]
        plans = xp.exp(xp.clip(exponents, 2.4 * self._least, None))
        rows, columns = xp.sum(plans, axis=2), xp.sum(plans, axis=1)
        return xp.where(self._a > 0, rows, 0.0), xp.where(self.weights > 0, columns, 0.0)
