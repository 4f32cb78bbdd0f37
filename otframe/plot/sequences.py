"""Draw several measures together: images side by side, anything else in one frame."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from otframe.backends.inputs import as_count
from otframe.errors import InputError
from otframe.measures.measure import Measure
from otframe.plot.measures import (
    NEUTRAL,
    SOURCE,
    TARGET,
    Axes,
    axes_or_new,
    draw,
    drawable,
    image,
    is_grid,
    is_image,
    planar,
)
from otframe.problems.base import Solution

_MOST_PATHS = 300


def interpolation(solution: Solution, ax: Axes | None = None, *, frames: int = 5) -> Axes:
    """The displacement interpolant at evenly spaced times, from red to blue."""
    times = np.linspace(0, 1, as_count(frames, "frames", least=2))
    ends = [getattr(solution.problem, side, None) for side in ("source", "target")]
    measures = [drawable(solution.interpolate(t)) for t in times]
    if all(is_grid(end) for end in ends):
        grids = [drawable(end) for end in ends]
        measures = [m if is_grid(m) else _binned(m, grids, t) for m, t in zip(measures, times, strict=True)]
    return _in_time(axes_or_new(ax), measures, times)


def flow(trajectory: Any, ax: Axes | None = None, *, frames: int = 5) -> Axes:
    """Evenly spaced frames of a `Trajectory`, from red to blue, with the paths of its particles."""
    trajectory = getattr(trajectory, "trajectory", trajectory)
    if not hasattr(trajectory, "times"):
        raise InputError(f"flow draws a Trajectory, not a {type(trajectory).__name__}.")
    count = as_count(frames, "frames", least=2)
    ax, first = axes_or_new(ax), drawable(trajectory.measures[0])
    is_cloud = isinstance(first, Measure) and not is_grid(first) and first.points is not None
    if is_cloud and first.points.shape[1] > 1:
        paths = planar(trajectory.points)[:, :_MOST_PATHS]
        ax.plot(paths[..., 0], paths[..., 1], color=NEUTRAL, linewidth=0.4, alpha=0.4)
    shown = np.unique(np.linspace(0, len(trajectory) - 1, count).round().astype(int))
    measures = [drawable(trajectory.measures[k]) for k in shown]
    return _in_time(ax, measures, [trajectory.times[k] for k in shown])


def barycenter(solution: Solution, ax: Axes | None = None) -> Axes:
    """The inputs in pale colours, and their barycenter in black."""
    inputs, centre = getattr(solution.problem, "measures", None), getattr(solution, "measure", None)
    if inputs is None or centre is None:
        raise InputError(
            f"barycenter draws a solution of Barycenter, not of {type(solution.problem).__name__}."
        )
    ax, count = axes_or_new(ax), len(inputs)
    from matplotlib.colors import to_rgb

    colors = [tuple(0.35 + 0.65 * np.array(to_rgb(f"C{k}"))) for k in range(count)]
    labels = [f"input {k}" for k in range(count)]
    return _together(
        ax, [*map(drawable, inputs), drawable(centre)], [*colors, "black"], [*labels, "barycenter"]
    )


def _in_time(ax: Axes, measures: Sequence[Any], times: Any) -> Axes:
    from matplotlib.colors import LinearSegmentedColormap

    ramp = LinearSegmentedColormap.from_list("time", [SOURCE, TARGET])
    colors = [tuple(color) for color in ramp(np.linspace(0, 1, len(measures)))]
    return _together(ax, measures, colors, [f"t = {t:.3g}" for t in times])


def _together(ax: Axes, measures: Sequence[Any], colors: Sequence[Any], labels: Sequence[str]) -> Axes:
    if not all(map(is_image, measures)):
        for measure, color, label in zip(measures, colors, labels, strict=True):
            draw(ax, measure, color, label=label, over_image=any(map(is_image, measures)))
        ax.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
        return ax
    pitch = 1.1 * max(np.ptp(measure.axes[1]) for measure in measures) or 1.0
    for index, (measure, color) in enumerate(zip(measures, colors, strict=True)):
        image(ax, measure, color, shift=index * pitch - measure.axes[1].mean())
    ax.set_xticks(pitch * np.arange(len(labels)), labels)
    ax.set_yticks([])
    return ax


def _binned(atoms: Any, grids: Sequence[Any], t: float) -> Measure:
    """Atoms gathered on a grid between the two, with as many cells as the coarser."""
    axes = [
        np.linspace((1 - t) * min(u) + t * min(v), (1 - t) * max(u) + t * max(v), min(len(u), len(v)))
        for u, v in zip(*(grid.axes for grid in grids), strict=True)
    ]
    edges = [np.r_[-np.inf, (axis[1:] + axis[:-1]) / 2, np.inf] for axis in axes]
    # Atoms that fall midway between cells would all go one way and leave stripes, so share them by a nudge.
    steps = np.array([np.ptp(axis) / max(len(axis) - 1, 1) for axis in axes])
    nudges = np.random.default_rng(0).uniform(-0.5, 0.5, (32, len(axes))) * steps
    values = sum(np.histogramdd(atoms.points + nudge, edges, weights=atoms.weights)[0] for nudge in nudges)
    return Measure.grid(values / len(nudges), axes)
