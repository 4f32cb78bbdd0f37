"""Transport between low-dimensional projections."""

from __future__ import annotations

from statistics import fmean
from typing import Any, Literal

from otframe.backends import Array, Place, namespace
from otframe.backends.arrays import dot, largest, take, total
from otframe.backends.gradients import constant_work, deferred, detach, tracked_arrays
from otframe.backends.inputs import as_count
from otframe.costs import Power
from otframe.errors import GradientError, InputError
from otframe.geometry import PointCloud
from otframe.geometry.line import require_no_overflow
from otframe.geometry.point_cloud import cloud
from otframe.measures.measure import as_measure, points_of
from otframe.plans import Plan
from otframe.problems.balanced import evened, evened_live, require_equal_masses
from otframe.problems.base import Result, Solution
from otframe.problems.frames import as_frames, is_count, orthonormal
from otframe.problems.pairwise import PairwiseProblem
from otframe.problems.report import Certificate
from otframe.problems.slices import Clouds, Slices, SolvedSlices
from otframe.problems.sorted_slices import SortedSlices

Reduce = Literal["mean", "max", "lifted"]


class SlicedSolution(Solution):
    """Only "max" and "lifted" have a `plan`: that of the winning slice, between the original atoms.

    Attributes:
        directions: The unit vectors `(L, d)`, or the orthonormal frames `(L, dim, d)`, that were compared.
        values: The cost on each of them.
    """

    directions: Array
    values: Array
    #: The solution on each frame, where sorting does not give it.
    _solved: tuple[Solution, ...]


class Sliced(PairwiseProblem):
    """The mean or the maximum, over projections θ, of W_p^p(θ♯source, θ♯target).

    Args:
        source: A measure, or an `(n, d)` cloud.
        target: Likewise, of the same mass.
        p: The order.
        directions: How many to draw, or an `(L, d)` array, or `(L, dim, d)` for subspaces. They are made
            orthonormal. With a count, "max" goes on to optimise the best of them.
        dim: The dimension of each projection.
        reduce: "mean", "max", or "lifted": the least cost, in the full space, of a slice's plan. The first two
            are at most W_p^p, and the last is at least that.
        seed: For drawing the directions; a NumPy `Generator` or `None` gives new ones each time.
    """

    geometry: PointCloud

    def __init__(
        self,
        source: Any,
        target: Any,
        *,
        p: float = 2,
        directions: Any = 100,
        dim: int = 1,
        reduce: Reduce = "mean",
        seed: Any = 0,
    ) -> None:
        if reduce not in ("mean", "max", "lifted"):
            raise InputError(f'reduce must be "mean", "max" or "lifted", not {reduce!r}.')
        source, target, cost = as_measure(source, "source"), as_measure(target, "target"), Power(p)
        self._declare(
            source, target, None, cloud(points_of(source, "Sliced"), points_of(target, "Sliced"), cost), 0
        )
        require_equal_masses(self.source.weights, self.target.weights)
        require_no_overflow(self.geometry)
        self.p, self.dim, self.reduce, x = cost.p, as_count(dim, "dim"), reduce, self.geometry.x
        if self.dim > x.shape[1]:
            raise InputError(f"dim is {dim}, but the points are in {x.shape[1]}-D. Lower it.")
        self._frames = as_frames(directions, self.dim, x, seed)
        self._searches = is_count(directions) and reduce == "max"
        self._sorts = self.dim == 1 and self.p >= 1

    @property
    def marginals(self) -> tuple[Array, Array]:
        """The weights (a, b), with any rounding difference between their masses shared out."""
        return evened(self.source.weights, self.target.weights)

    def _clouds(self) -> Clouds:
        """Centred: far from the origin, projections would round away the differences."""
        x, y, (a, b) = self.geometry.x, self.geometry.y, self.marginals
        centre = detach(take(y, namespace(b).argmax(b, keepdims=True)))
        return Clouds(x - centre, a, y - centre, b, self.p)

    def _slices(self, frames: Array, solved: tuple[Solution, ...]) -> Slices:
        return (
            SolvedSlices(self._clouds(), frames, solved) if solved else SortedSlices(self._clouds(), frames)
        )

    def _values(self, slices: Slices) -> Array:
        if self.reduce != "lifted":
            return slices.values()
        return namespace(self.like).stack([plan._cost(self.geometry) for plan in slices.plans()])

    def _counted(self, values: Array) -> slice:
        """The frames that the value depends on."""
        if self.reduce == "mean":
            return slice(0, values.shape[0])
        winner = int(namespace(values).argmax(values if self.reduce == "max" else -values))
        return slice(winner, winner + 1)

    def evaluate(self, result: Result) -> Solution:
        """A solver gives orthonormal `frames`, and `slices`, the solutions on them, unless sorting finds those."""
        frames, solved = result.extras["frames"], tuple(result.extras.get("slices", ()))
        values = self._values(self._slices(frames, solved))
        counted = self._counted(values)
        solution = SlicedSolution(self, namespace(values).mean(values[counted]))._replace(
            directions=frames[:, 0, :] if self.dim == 1 else frames,
            values=values,
            _solved=tuple(one._replace(problem=None) for one in solved),
        )
        if self.reduce == "mean":
            return solution
        return solution._replace(plan=next(self._slices(frames[counted, ...], solved[counted]).plans()))

    def _frames_of(self, solution: Any) -> Array:
        xp, shape = namespace(solution.value), (-1, *self._frames.shape[1:])
        return orthonormal(xp.reshape(solution.directions, shape) if self._searches else self._frames)

    def certify(self, solution: Any) -> Certificate:
        frames = self._frames_of(solution)
        if solution._solved and self.reduce != "lifted":
            lower, upper = self._solved_bounds(solution, frames)
        else:  # the monotone plan is optimal, so its cost is both bounds
            values = self._values(self._slices(frames, solution._solved))
            lower = upper = float(namespace(values).mean(values[self._counted(values)]))
        if self._searches:
            upper = self._bound_on_every_frame(solution.plan)
        return Certificate(lower * (1 - 8 * solution._rounding), upper * (1 + 8 * solution._rounding))

    def _solved_bounds(self, solution: Any, frames: Array) -> tuple[float, float]:
        """The reduction of the slices' own certificates."""
        problems = map(self._clouds().on, namespace(frames).unstack(frames))
        bounds = [
            problem.certify(solved._replace(problem=problem, _precision=vars(solution).get("_precision")))
            for problem, solved in zip(problems, solution._solved, strict=True)
        ]
        reduce = max if self.reduce == "max" else fmean
        return reduce([bound.lower for bound in bounds]), reduce([bound.upper for bound in bounds])

    def _bound_on_every_frame(self, plan: Plan) -> float:
        """One plan serves all frames, and its squared cost on any is at most its top `dim` second moments."""
        rows, columns, masses = plan._entries()
        xp, gaps = namespace(masses), take(self.geometry.x, rows) - take(self.geometry.y, columns)
        spreads = xp.linalg.svdvals(xp.sqrt(masses)[:, None] * gaps)
        squares = total(spreads[: min(self.dim, rows.shape[0])] ** 2)
        if self.p <= 2:
            return squares ** (self.p / 2) * total(masses) ** (1 - self.p / 2)
        return squares * largest(dot(gaps, gaps)) ** (self.p / 2 - 1)

    def differentiate(self, solution: Solution) -> Solution:
        constant = solution._replace(problem=None)
        (value,) = deferred([solution.value], lambda live: [live._envelope(constant)], self)
        if solution.plan is None or tracked_arrays(self.source.weights, self.target.weights):
            return self._guarded(solution, value=value)
        return self._guarded(solution, value=value, plan=solution.plan)

    def _envelope(self, solution: Any) -> Array:
        """Linear in the points, the frames and the weights, with the value's slopes."""
        counted = self._counted(solution.values)
        frames, solved = self._frames_of(solution)[counted, ...], solution._solved[counted]
        a, b = evened_live(self.source.weights, self.target.weights)
        weighs, fixed = bool(tracked_arrays(a, b)), detach(self)._slices(detach(frames), solved)
        if self.reduce == "lifted":
            if weighs and solved:
                raise GradientError("A lifted value has gradients in the weights only if dim = 1 and p ≥ 1.")
            live = SortedSlices(fixed.clouds._replace(a=a, b=b), fixed.frames)
            return (next(live.plans()) if weighs else solution.plan)._cost(self.geometry)
        with constant_work(Place.of(a)):
            slopes = *fixed.mean_gradients(), *(fixed.mean_potentials() if weighs else ())
        arrays = self.geometry.x, self.geometry.y, frames, a, b
        return sum(namespace(a).sum(array * slope) for array, slope in zip(arrays, slopes, strict=False))

    def _transport_cost(self, solution: Solution) -> Array:
        return solution.value

    def _map(self, solution: Solution, points: Any) -> Array:
        return super()._map(_with_plan(solution), points)

    def _interpolate(self, solution: Solution, t: float) -> Any:
        return super()._interpolate(_with_plan(solution), t)

    def __repr__(self) -> str:
        (n, m), kind = self.geometry.shape, "lines" if self.dim == 1 else f"{self.dim}-D subspaces"
        return f"Sliced({n}×{m}, p={self.p:g}, {self.reduce} over {self._frames.shape[0]} {kind})"


def sorted_slices(problem: Sliced) -> Slices:
    """The slices on the declared lines, for `dim=1` and p ≥ 1: gradients and potentials without autograd."""
    return problem._slices(orthonormal(problem._frames), ())


def _with_plan(solution: Solution) -> Solution:
    if solution.plan is None:
        raise InputError('A mean over slices has no single plan. Declare it with reduce="lifted" for one.')
    return solution
