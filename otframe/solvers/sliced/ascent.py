"""Find the projection on which two measures differ most."""

from __future__ import annotations

from collections.abc import Callable

from otframe.backends import Array, namespace
from otframe.backends.arrays import divide, full, take
from otframe.errors import InputError
from otframe.measures.gaussian import moments
from otframe.problems.base import Result, Solution
from otframe.problems.frames import orthonormal
from otframe.problems.sliced import Sliced
from otframe.problems.slices import Clouds, Slices, SolvedSlices
from otframe.problems.sorted_slices import SortedSlices
from otframe.solvers.base import Solver
from otframe.solvers.loop import Run, Step
from otframe.solvers.registry import register
from otframe.solvers.sliced.slicing import result_on, slice_seconds, solved_on

_STARTS = 6
_MOST_AXES_FOR_MOMENTS = 1000
_MAX_ITER = 5000


@register
class SliceAscent(Solver[Sliced]):
    """Gradient ascent over orthonormal frames, from the best drawn ones and from those that moments suggest.

    The maximum found is local. The residual is the relative gain that the next step predicts. With `init`, it
    climbs from that solution's best directions alone.
    """

    name = "slice_ascent"
    problem_type = Sliced
    warm_starts = True
    host_work = "the pivots, if dim > 1 or p < 1"
    takes_numpy_views = True

    def declines(self, problem: Sliced) -> str | None:
        return None if problem._searches else 'it needs reduce="max" and a count of directions'

    def estimate(self, problem: Sliced) -> float:
        return (problem._frames.shape[0] + 100 * _STARTS) * slice_seconds(problem)

    def solve(self, problem: Sliced, run: Run) -> Result:
        xp, clouds = namespace(problem.like), problem._clouds()

        def slices(frames: Array) -> Slices:
            if problem._sorts:
                return SortedSlices(clouds, frames)
            return SolvedSlices(clouds, frames, solved_on(clouds, frames, run))

        frames = orthonormal(problem._frames if run.init is None else _frames_of(run.init, problem))
        frames = take(frames, xp.argsort(-slices(frames).values())[: min(_STARTS, frames.shape[0])])
        if run.init is None:
            frames = xp.concat([frames, _suggested(clouds, frames[:1, ...])])
        ascent = _Ascent(slices, frames, problem.p)
        run.iterate(lambda: ascent.climb(run.stride), default_max_iter=_MAX_ITER)
        return result_on(problem, take(ascent.frames, xp.argmax(ascent.values, keepdims=True)), run)


def _frames_of(init: Solution, problem: Sliced) -> Array:
    shape = tuple(problem._frames.shape[1:])
    if not isinstance(init.problem, Sliced) or tuple(init.problem._frames.shape[1:]) != shape:
        raise InputError(
            f"init must be a solution of Sliced with dim={shape[0]}, for points in {shape[1]}-D."
        )
    return init.problem._frames_of(init)


def _suggested(clouds: Clouds, fallback: Array) -> Array:
    """A frame along the difference of the means, and the one where the second moments differ most."""
    xp, (x, a, y, b, _), dim = namespace(fallback), clouds, fallback.shape[1]
    shift = a @ x - b @ y
    shift = divide(shift, xp.max(abs(shift)))
    frames = [xp.concat([shift + 1e-2 * fallback[:, :1, :], fallback[:, 1:, :]], axis=1)]
    if x.shape[1] <= _MOST_AXES_FOR_MOMENTS:
        values, vectors = xp.linalg.eigh(moments(x, a)[1] - moments(y, b)[1])
        frames.append(take(vectors.T, xp.argsort(-abs(values))[:dim])[None, ...])
    return orthonormal(xp.concat(frames))


class _Ascent:
    """All the starts climb together, each with its own step length."""

    def __init__(self, slices: Callable[[Array], Slices], frames: Array, p: float) -> None:
        self._slices, self._p, self._lengths = slices, p, full(frames.shape[0], 1.0, frames)
        self.frames, (self.values, self._headings) = frames, self._measure(frames)

    def _measure(self, frames: Array) -> tuple[Array, Array]:
        """The values, and the gradients of log W_p along the frames. A step of 1 is then a power iteration."""
        values, slopes = self._slices(frames).values_and_gradients()
        return values, divide(slopes - slopes @ frames.mT @ frames, self._p * values[:, None, None])

    def climb(self, count: int) -> Step:
        xp = namespace(self.frames)
        for _ in range(count):
            trial = orthonormal(self.frames + self._lengths[:, None, None] * self._headings)
            values, headings = self._measure(trial)
            rose = values > self.values
            self.frames = xp.where(rose[:, None, None], trial, self.frames)
            self._headings = xp.where(rose[:, None, None], headings, self._headings)
            self.values = xp.where(rose, values, self.values)
            self._lengths = xp.where(rose, self._lengths * 1.5, self._lengths / 3)
        gains = self._p * self._lengths * xp.sum(self._headings**2, axis=(1, 2))
        return Step(float(xp.max(divide(gains * self.values, xp.max(self.values)))), count)
