"""Measures that change with time."""

from __future__ import annotations

import bisect
from collections.abc import Iterable, Iterator
from itertools import pairwise
from typing import Any

from otframe.backends import Array, Immutable, move, namespace, to_host
from otframe.backends.inputs import as_floats, as_number, common_place, require_finite
from otframe.backends.node import first_array
from otframe.errors import InputError
from otframe.measures.gaussian import Gaussian, gaussian
from otframe.measures.measure import as_measure, points_of


class Trajectory(Immutable):
    """A measure at each of some times. `path[k]` is the k-th, and `path(t)` is the one at time t.

    Args:
        times: Increasing numbers.
        measures: One for each time: the same particles as they move, masses on one grid, or Gaussians.
    """

    times: tuple[float, ...]
    measures: tuple[Any, ...]

    def __init__(self, times: Any, measures: Iterable[Any]) -> None:
        times = as_floats(times, "times")
        require_finite(times, "times")
        frames = tuple(
            frame if isinstance(frame, Gaussian) else as_measure(frame, f"measures[{k}]")
            for k, frame in enumerate(measures)
        )
        if not frames or tuple(times.shape) != (len(frames),):
            raise InputError(
                f"times has shape {tuple(times.shape)}, for {len(frames)} measures. Give one each."
            )
        self.times = tuple(to_host(times).tolist())
        if any(later <= earlier for earlier, later in pairwise(self.times)):
            raise InputError("times must increase. Sort them, with their measures.")
        if len(kinds := set(map(_kind, frames))) > 1:
            raise InputError(f"measures must be of one kind and size, not {' and '.join(sorted(kinds))}.")
        self.measures = move(frames, common_place(map(first_array, frames)))

    @property
    def points(self) -> Array:
        """The particles' positions, of shape `(times, n, d)`."""
        if isinstance(self[0], Gaussian):
            raise InputError("A trajectory of Gaussians has no particles. Read each measure's mean and cov.")
        return namespace(self[0].weights).stack([points_of(frame, "points") for frame in self])

    def __call__(self, t: float) -> Any:
        """Between two stored times, the positions, masses or moments are interpolated linearly."""
        first, last = self.times[0], self.times[-1]
        slack = 1e-9 * (last - first)
        t = min(max(as_number(t, "t", least=first - slack, most=last + slack), first), last)
        k = bisect.bisect_left(self.times, t)
        if self.times[k] == t:
            return self[k]
        share = (t - self.times[k - 1]) / (self.times[k] - self.times[k - 1])

        def between(name: str) -> Array:
            before, after = getattr(self[k - 1], name), getattr(self[k], name)
            return before if before is after else before + share * (after - before)

        if isinstance(self[k], Gaussian):
            return gaussian(between("mean"), between("cov"))
        return self[k]._replace(points=between("points"), weights=between("weights"))

    def __getitem__(self, index: int | slice) -> Any:
        if isinstance(index, slice):
            return Trajectory(self.times[index], self.measures[index])
        if isinstance(index, float):
            raise InputError(f"Brackets take a position. For the measure at a time, call it: path({index}).")
        return self.measures[index]

    def __iter__(self) -> Iterator[Any]:
        return iter(self.measures)

    def __len__(self) -> int:
        return len(self.times)

    def __repr__(self) -> str:
        return f"Trajectory({len(self)} times in [{self.times[0]:g}, {self.times[-1]:g}], {_kind(self[0])})"


def _kind(frame: Any) -> str:
    if isinstance(frame, Gaussian):
        return repr(frame)
    if frame.axes:
        return f"{'×'.join(map(str, frame.values.shape))} grid"
    return f"{len(frame)} " + ("bins" if frame.points is None else f"atoms in {frame.points.shape[1]}-D")
