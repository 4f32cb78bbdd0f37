"""Transport between low-dimensional projections."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, Literal

from otframe.backends import Array, Place, adapter_of, namespace
from otframe.backends.arrays import dot, largest, take, total
from otframe.backends.gradients import constant_work, deferred, detach, tracked_arrays
from otframe.backends.inputs import as_count
from otframe.costs import Power
from otframe.errors import GradientError, InputError
from otframe.measures.measure import as_measure, atoms, points_of
from otframe.plans import Plan
from otframe.problems.balanced import Balanced, evened, evened_live, in_gauge, require_equal_masses
from otframe.problems.base import Result, Solution
from otframe.problems.frames import given_frames, is_count, orthonormal, random_frames
from otframe.problems.pairwise import PairwiseProblem
from otframe.problems.report import Certificate
from otframe.problems.slices import Slopes, line_plan, line_potentials, line_slopes, line_values, plan_slopes


class SlicedSolution(Solution):
    """Only "max" and "lifted" have a `plan`: that of the winning slice, between the original atoms.

    Attributes:
        directions: The unit vectors `(L, d)`, or the orthonormal frames `(L, dim, d)`, that were compared.
        values: The cost on each of them.
    """

    directions: Array
    values: Array
    #: The solution on each frame, where sorting does not give it.
    _slices: tuple[Solution, ...]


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

    def __init__(
        self,
        source: Any,
        target: Any,
        *,
        p: float = 2,
        directions: Any = 100,
        dim: int = 1,
        reduce: Literal["mean", "max", "lifted"] = "mean",
        seed: Any = 0,
    ) -> None:
        if reduce not in ("mean", "max", "lifted"):
            raise InputError(f'reduce must be "mean", "max" or "lifted", not {reduce!r}.')
        source, target, cost = as_measure(source, "source"), as_measure(target, "target"), Power(p)
        points_of(source, "Sliced"), points_of(target, "Sliced")
        self._declare(source, target, cost, None, 0)
        require_equal_masses(self.source.weights, self.target.weights)
        self.p, self.dim, self.reduce, x = cost.p, as_count(dim, "dim"), reduce, self._positions("source", "")
        if self.dim > x.shape[1]:
            raise InputError(f"dim is {dim}, but the points are in {x.shape[1]}-D. Lower it.")
        drawn = is_count(directions)
        if not drawn and seed != 0:
            raise InputError("seed has no effect on directions that are given. Leave it out.")
        self._frames = random_frames(directions, dim, x, seed) if drawn else given_frames(directions, dim, x)
        self._searches = drawn and reduce == "max"
        self._sorts = self.dim == 1 and self.p >= 1

    @property
    def marginals(self) -> tuple[Array, Array]:
        return evened(self.source.weights, self.target.weights)

    def _centred(self) -> tuple[Array, Array]:
        """Far from the origin, projections would round away the differences."""
        x, y = self._positions("source", ""), self._positions("target", "")
        centre = detach(y[int(namespace(y).argmax(self.target.weights)), :])
        return x - centre, y - centre

    def _lines(self, frames: Array) -> Iterator[tuple[Array, Array, Array, Array]]:
        """The arguments (u, a, v, b) of transport on lines, for a few frames at a time."""
        (x, y), (a, b), count = self._centred(), self.marginals, frames.shape[0]
        step = max(1, 4 * adapter_of(x).tile_size(x.device) // sum(self.geometry.shape))
        for start in range(0, count, step):
            directions = frames[start : min(start + step, count), 0, :]
            yield directions @ x.T, a, directions @ y.T, b

    def _on(self, frame: Array) -> Balanced:
        """The problem between the projections on one frame."""
        (x, y), (a, b) = self._centred(), self.marginals
        return Balanced(atoms(x @ frame.T, a), atoms(y @ frame.T, b), Power(self.p))

    def _plans(self, frames: Array, slices: tuple[Solution, ...]) -> Iterator[Plan]:
        if slices:
            return (solved.plan for solved in slices)
        return (
            line_plan(u[k, :], a, v[k, :], b) for u, a, v, b in self._lines(frames) for k in range(u.shape[0])
        )

    def _values(self, frames: Array, slices: tuple[Solution, ...]) -> Array:
        xp = namespace(frames)
        if self.reduce == "lifted":
            return xp.stack([plan._cost(self.geometry) for plan in self._plans(frames, slices)])
        if slices:
            return xp.stack([solved.value for solved in slices])
        return xp.concat([line_values(*lines, self.p) for lines in self._lines(frames)])

    def _slopes(self, frames: Array, slices: tuple[Solution, ...]) -> Iterator[Slopes]:
        """For a few frames at a time, in arrays of shape `(frames, dim, atoms)`."""
        if slices:
            x, y = self._centred()
            for frame, solved in zip(namespace(x).unstack(frames), slices, strict=True):
                yield Slopes(
                    *(t[None, ...] for t in plan_slopes(solved.plan, frame @ x.T, frame @ y.T, self.p))
                )
            return
        for lines in self._lines(frames):
            values, source, target = line_slopes(*lines, self.p)
            yield Slopes(values, source[:, None, :], target[:, None, :])

    def _counted(self, values: Array) -> slice:
        """The frames that the value depends on."""
        if self.reduce == "mean":
            return slice(0, values.shape[0])
        winner = int(namespace(values).argmax(values if self.reduce == "max" else -values))
        return slice(winner, winner + 1)

    def evaluate(self, result: Result) -> Solution:
        """A solver gives orthonormal `frames`, and `slices`, the solutions on them, unless sorting finds those."""
        frames, slices = result.extras["frames"], tuple(result.extras.get("slices", ()))
        values = self._values(frames, slices)
        counted = self._counted(values)
        plan = None if self.reduce == "mean" else next(self._plans(frames[counted, ...], slices[counted]))
        solution = SlicedSolution(self, namespace(values).mean(values[counted]), plan)
        solution.directions, solution.values = frames[:, 0, :] if self.dim == 1 else frames, values
        solution._slices = tuple(solved._replace(problem=None) for solved in slices)
        return solution

    def _frames_of(self, solution: Any) -> Array:
        xp, shape = namespace(solution.value), (-1, *self._frames.shape[1:])
        return orthonormal(xp.reshape(solution.directions, shape) if self._searches else self._frames)

    def certify(self, solution: Any) -> Certificate:
        frames, xp = self._frames_of(solution), namespace(solution.value)
        if solution._slices and self.reduce != "lifted":
            wide = (
                solved._replace(problem=self._on(frame), _precision=vars(solution).get("_precision"))
                for frame, solved in zip(xp.unstack(frames), solution._slices, strict=True)
            )
            bounds = [solved.problem.certify(solved) for solved in wide]
            ends = [bound.lower for bound in bounds], [bound.upper for bound in bounds]
            lower, upper = (max(end) if self.reduce == "max" else sum(end) / len(end) for end in ends)
        else:  # the monotone plan is optimal, so its cost is both bounds
            values = self._values(frames, solution._slices)
            lower = upper = float(xp.mean(values[self._counted(values)]))
        if self._searches:
            upper = self._bound_on_every_frame(solution.plan)
        return Certificate(lower * (1 - 8 * solution._rounding), upper * (1 + 8 * solution._rounding))

    def _bound_on_every_frame(self, plan: Plan) -> float:
        """One plan serves all frames, and its squared cost on any is at most its top `dim` second moments."""
        (x, y), (rows, columns, masses) = self._centred(), plan._entries()
        xp, gaps = namespace(x), take(x, rows) - take(y, columns)
        squares = total(
            xp.linalg.svdvals(xp.sqrt(masses)[:, None] * gaps)[: min(self.dim, rows.shape[0])] ** 2
        )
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
        counted, fixed = self._counted(solution.values), detach(self)
        frames, slices = self._frames_of(solution)[counted, ...], solution._slices[counted]
        a, b = evened_live(self.source.weights, self.target.weights)
        weighs = bool(tracked_arrays(a, b))
        if self.reduce == "lifted":
            if not weighs:
                return solution.plan._cost(self.geometry)
            if slices:
                raise GradientError("A lifted value has gradients in the weights only if dim = 1 and p ≥ 1.")
            u, _, v, _ = next(fixed._lines(detach(frames)))
            return line_plan(u[0, :], a, v[0, :], b)._cost(self.geometry)
        with constant_work(Place.of(a)):
            slopes = [*fixed._pulled_back(detach(frames), slices)]
            slopes += fixed._summed_potentials(detach(frames), slices) if weighs else []
        live = *self._centred(), frames, a, b
        return (
            sum(namespace(a).sum(t * slope) for t, slope in zip(live, slopes, strict=False)) / frames.shape[0]
        )

    def _pulled_back(self, frames: Array, slices: tuple[Solution, ...]) -> tuple[Array, Array, Array]:
        """The gradients of the slices' total cost in the source's points, the target's, and the frames."""
        xp, (x, y) = namespace(frames), self._centred()
        in_x, in_y, in_frames, start = 0.0, 0.0, [], 0
        for _, source, target in self._slopes(frames, slices):
            own, start = frames[start : start + source.shape[0], ...], start + source.shape[0]
            vectors, source, target = (xp.reshape(t, (-1, t.shape[2])) for t in (own, source, target))
            in_x, in_y = in_x + source.T @ vectors, in_y + target.T @ vectors
            in_frames.append(xp.reshape(source @ x + target @ y, own.shape))
        return in_x, in_y, xp.concat(in_frames)

    def _summed_potentials(self, frames: Array, slices: tuple[Solution, ...]) -> tuple[Array, Array]:
        xp, f, g = namespace(frames), 0.0, 0.0
        for solved in slices:
            f, g = f + solved.potentials[0], g + solved.potentials[1]
        for lines in () if slices else self._lines(frames):
            rows, columns = line_potentials(*lines, self.p)
            f, g = f + xp.sum(rows, axis=0), g + xp.sum(columns, axis=0)
        return in_gauge(f, g, *self.marginals)

    def _transport_cost(self, solution: Solution) -> Array:
        return solution.value

    def _map(self, solution: Solution, points: Any) -> Array:
        return super()._map(_with_plan(solution), points)

    def _interpolate(self, solution: Solution, t: float) -> Any:
        return super()._interpolate(_with_plan(solution), t)

    def __repr__(self) -> str:
        (n, m), kind = self.geometry.shape, "lines" if self.dim == 1 else f"{self.dim}-D subspaces"
        return f"Sliced({n}×{m}, p={self.p:g}, {self.reduce} over {self._frames.shape[0]} {kind})"


def _with_plan(solution: Solution) -> Solution:
    if solution.plan is None:
        raise InputError('A mean over slices has no single plan. Declare it with reduce="lifted" for one.')
    return solution
