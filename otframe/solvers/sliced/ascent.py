"""Find the projection on which two measures differ most."""

from __future__ import annotations

from otframe.backends import Array, namespace
from otframe.backends.arrays import divide, full, take
from otframe.problems.base import Result
from otframe.problems.frames import orthonormal
from otframe.problems.sliced import Sliced
from otframe.solvers.base import Solver
from otframe.solvers.loop import Run, Step
from otframe.solvers.registry import register
from otframe.solvers.sliced.slicing import slice_seconds, solved_slices

_STARTS = 6
_MOST_AXES_FOR_MOMENTS = 1000
_MAX_ITER = 5000


@register
class SliceAscent(Solver[Sliced]):
    """Gradient ascent over orthonormal frames, from the best drawn ones and from those that moments suggest.

    The maximum found is local. The residual is the relative gain that the next step predicts.
    """

    name = "slice_ascent"
    problem_type = Sliced
    takes_numpy_views = True

    def declines(self, problem: Sliced) -> str | None:
        return None if problem._searches else 'it needs reduce="max" and a count of directions'

    def estimate(self, problem: Sliced) -> float:
        return (problem._frames.shape[0] + 100 * _STARTS) * slice_seconds(problem)

    def solve(self, problem: Sliced, run: Run) -> Result:
        xp, drawn = namespace(problem.like), orthonormal(problem._frames)
        order = xp.argsort(-problem._values(drawn, solved_slices(problem, drawn, run)))
        best = take(drawn, order[: min(_STARTS, order.shape[0])])
        ascent = _Ascent(problem, xp.concat([best, _suggested(problem, best[:1, ...])]), run)
        run.iterate(ascent.step, default_max_iter=_MAX_ITER)
        frames = take(ascent.frames, xp.argmax(ascent.values, keepdims=True))
        return Result(frames=frames, slices=solved_slices(problem, frames, run))


def _suggested(problem: Sliced, fallback: Array) -> Array:
    """A frame along the difference of the means, and the one where the second moments differ most."""
    xp, (x, y), (a, b) = namespace(fallback), problem._centred(), problem.marginals
    shift = a @ x - b @ y
    shift = divide(shift, xp.max(abs(shift)))
    frames = [xp.concat([shift + 1e-2 * fallback[:, :1, :], fallback[:, 1:, :]], axis=1)]
    if x.shape[1] <= _MOST_AXES_FOR_MOMENTS:
        x, y = x - a @ x / xp.sum(a), y - b @ y / xp.sum(b)
        values, vectors = xp.linalg.eigh((x.T * a) @ x - (y.T * b) @ y)
        frames.append(take(vectors.T, xp.argsort(-abs(values))[: problem.dim])[None, ...])
    return orthonormal(xp.concat(frames))


class _Ascent:
    """All the starts climb together, each with its own step length."""

    def __init__(self, problem: Sliced, frames: Array, run: Run) -> None:
        self._problem, self._run, self._points = problem, run, problem._centred()
        self.frames, (self.values, self._headings) = frames, self._measure(frames)
        self._lengths = full(frames.shape[0], 1.0, frames)

    def _measure(self, frames: Array) -> tuple[Array, Array]:
        """The values, and the gradients of log W_p along the frames. A step of 1 is then a power iteration."""
        problem, xp, (x, y) = self._problem, namespace(frames), self._points
        found = list(problem._slopes(frames, solved_slices(problem, frames, self._run)))
        values = xp.concat([part.values for part in found])
        slopes = xp.concat([part.source @ x + part.target @ y for part in found])
        return values, divide(slopes - slopes @ frames.mT @ frames, problem.p * values[:, None, None])

    def step(self) -> Step:
        xp, count = namespace(self.frames), self._run.stride
        for _ in range(count):
            trial = orthonormal(self.frames + self._lengths[:, None, None] * self._headings)
            values, headings = self._measure(trial)
            rose = values > self.values
            self.frames = xp.where(rose[:, None, None], trial, self.frames)
            self._headings = xp.where(rose[:, None, None], headings, self._headings)
            self.values = xp.where(rose, values, self.values)
            self._lengths = xp.where(rose, self._lengths * 1.5, self._lengths / 3)
        gains = self._problem.p * self._lengths * xp.sum(self._headings**2, axis=(1, 2))
        return Step(float(xp.max(divide(gains * self.values, xp.max(self.values)))), count)
