"""Transport between the projections of two clouds, on each of some orthonormal frames."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

from otframe.backends import Array, namespace
from otframe.backends.arrays import divide, dot, scatter_add, take
from otframe.costs import Power
from otframe.measures.measure import atoms
from otframe.plans import Plan
from otframe.problems.balanced import Balanced, in_gauge
from otframe.problems.base import Solution


class Clouds(NamedTuple):
    """Two sets of weighted points of equal mass, and the order p of the cost |u − v|ᵖ between projections."""

    x: Array
    a: Array
    y: Array
    b: Array
    p: float

    def on(self, frame: Array) -> Balanced:
        """The problem between the projections on one `(dim, d)` frame."""
        return Balanced(atoms(self.x @ frame.T, self.a), atoms(self.y @ frame.T, self.b), Power(self.p))


class Slopes(NamedTuple):
    """The costs on a few frames, and their derivatives in the `(frames, dim, atoms)` projected points."""

    values: Array
    source: Array
    target: Array


class Gradients(NamedTuple):
    """In the source's points, the target's, and the frames."""

    source: Array
    target: Array
    frames: Array


class Slices(ABC):
    """The optimal transport on each of `(L, dim, d)` frames."""

    def __init__(self, clouds: Clouds, frames: Array) -> None:
        self.clouds, self.frames = clouds, frames

    @abstractmethod
    def values(self) -> Array:
        """The cost on each frame."""

    @abstractmethod
    def plans(self) -> Iterator[Plan]:
        """The plan on each frame."""

    @abstractmethod
    def _slopes(self) -> Iterator[Slopes]:
        """For a few frames at a time."""

    @abstractmethod
    def _potentials(self) -> Iterator[tuple[Array, Array]]:
        """Each is a sum over a few frames."""

    def mean_potentials(self) -> tuple[Array, Array]:
        """The gradients of the mean cost in the two sets of weights."""
        f, g, count = 0.0, 0.0, self.frames.shape[0]
        for rows, columns in self._potentials():
            f, g = f + rows, g + columns
        return in_gauge(f / count, g / count, self.clouds.a, self.clouds.b)

    def mean_gradients(self) -> Gradients:
        """Of the mean cost."""
        xp, count = namespace(self.frames), self.frames.shape[0]
        in_x, in_y, in_frames, stop = 0.0, 0.0, [], 0
        for slopes in self._slopes():
            start, stop = stop, stop + slopes.values.shape[0]
            vectors = _as_rows(self.frames[start:stop, ...])
            in_x, in_y = (
                in_x + _as_rows(slopes.source).T @ vectors,
                in_y + _as_rows(slopes.target).T @ vectors,
            )
            in_frames.append(self._in_frames(slopes))
        return Gradients(in_x / count, in_y / count, xp.concat(in_frames) / count)

    def values_and_gradients(self) -> tuple[Array, Array]:
        """The cost on each frame, and its gradient in that frame."""
        xp = namespace(self.frames)
        values, gradients = zip(
            *((part.values, self._in_frames(part)) for part in self._slopes()), strict=True
        )
        return xp.concat(values), xp.concat(gradients)

    def _in_frames(self, slopes: Slopes) -> Array:
        rows = _as_rows(slopes.source) @ self.clouds.x + _as_rows(slopes.target) @ self.clouds.y
        return namespace(rows).reshape(rows, (-1, *self.frames.shape[1:]))


class SolvedSlices(Slices):
    """From the solution of `clouds.on(frame)` for each frame: for subspaces, and for p < 1."""

    def __init__(self, clouds: Clouds, frames: Array, solutions: tuple[Solution, ...]) -> None:
        super().__init__(clouds, frames)
        self._solutions = solutions

    def values(self) -> Array:
        return namespace(self.frames).stack([solution.value for solution in self._solutions])

    def plans(self) -> Iterator[Plan]:
        return (solution.plan for solution in self._solutions)

    def _slopes(self) -> Iterator[Slopes]:
        xp, (x, _, y, _, p) = namespace(self.frames), self.clouds
        for frame, plan in zip(xp.unstack(self.frames), self.plans(), strict=True):
            rows, columns, masses = plan._entries()
            gaps = take(x @ frame.T, rows) - take(y @ frame.T, columns)
            squares = dot(gaps, gaps)
            costs = masses * squares ** (p / 2)
            pulls = p * divide(costs, squares)[:, None] * gaps
            source, target = scatter_add(rows, pulls, x.shape[0]), -scatter_add(columns, pulls, y.shape[0])
            yield Slopes(xp.sum(costs, keepdims=True), source.T[None, ...], target.T[None, ...])

    def _potentials(self) -> Iterator[tuple[Array, Array]]:
        return (solution.potentials for solution in self._solutions)


def _as_rows(stack: Array) -> Array:
    return namespace(stack).reshape(stack, (-1, stack.shape[2]))
