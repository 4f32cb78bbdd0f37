"""Draw what a solution holds."""

from __future__ import annotations

from typing import Any

import numpy as np

from otframe.backends import HostArray, Place, to_host
from otframe.backends.gradients import constant_work
from otframe.backends.inputs import as_count
from otframe.errors import InputError
from otframe.measures.continuous import Density
from otframe.measures.measure import Measure, points_of
from otframe.plans import Plan
from otframe.plot.measures import (
    NEUTRAL,
    SOURCE,
    TARGET,
    Axes,
    axes_or_new,
    dots,
    draw,
    drawable,
    is_image,
    planar,
)
from otframe.problems.base import Solution


def _plan_of(solution: Any) -> Plan:
    found = solution if isinstance(solution, Plan) else getattr(solution, "plan", None)
    if not isinstance(found, Plan):
        raise InputError(f"This picture needs a plan between two sets of atoms, not {found!r}.")
    return found


def coupling(solution: Solution, ax: Axes | None = None, *, max_lines: int = 2000) -> Axes:
    """The source in red, the target in blue, and a line for each pair, as strong as its mass.

    A plan with more than `max_lines` entries is shown by that many draws from it.
    """
    found, count, problem = _plan_of(solution), as_count(max_lines, "max_lines"), solution.problem
    sides = (getattr(problem, side, None) for side in ("source", "target"))
    ends: list[Any] = [getattr(side, "measure", side) for side in sides]
    if not all(isinstance(end, Measure) for end in ends):
        raise InputError(
            f"coupling draws transport between two measures of atoms, not {problem!r}. Try plan."
        )
    ends = [drawable(end) for end in ends]
    x, y = (planar(points_of(end, "coupling"), over_image=any(map(is_image, ends))).copy() for end in ends)
    ax = axes_or_new(ax)
    if ends[0].points.shape[1] == ends[1].points.shape[1] == 1:
        x[:, 1] = 1
        ax.set_yticks([0, 1], ["target", "source"])
    else:
        ax.set_aspect("equal")
        ax.yaxis.set_inverted(any(map(is_image, ends)))
    from matplotlib.collections import LineCollection

    rows, columns, masses = _lines(found, count)
    strength = masses / masses.max(initial=0) * min(1, 10 / np.sqrt(max(len(masses), 1)) + 0.1)
    segments = list(np.stack([x[rows], y[columns]], axis=1))
    ax.add_collection(LineCollection(segments, colors=[(0.3, 0.3, 0.3, a) for a in strength], linewidths=1))
    for positions, end, color in zip((x, y), ends, (SOURCE, TARGET), strict=True):
        dots(ax, positions, end.weights / end.mass, color)
    return ax


def _lines(found: Plan, count: int) -> tuple[HostArray, HostArray, HostArray]:
    with constant_work(Place.of(found._like)):
        if found._most_entries(0.0) <= count:
            entries = found.sparse().tocoo()
            return entries.row, entries.col, entries.data
        pairs, draws = np.unique(np.stack([*map(to_host, found.sample(count))]), axis=1, return_counts=True)
    return pairs[0], pairs[1], draws


def plan(solution: Solution | Plan, ax: Axes | None = None, *, max_bins: int = 200) -> Axes:
    """The plan as a matrix, with its marginals beside it. Neighbouring atoms are merged down to `max_bins`."""
    found, ax = _plan_of(solution), axes_or_new(ax)
    (n, m), most = found.shape, as_count(max_bins, "max_bins")
    rows, columns = (np.arange(0, size, -(-size // most)) for size in (n, m))
    members = np.searchsorted(columns, np.arange(m), side="right") - 1
    with constant_work(Place.of(found._like)):
        groups = np.array_split(np.arange(len(columns)), -(-len(columns) // 32))
        masses = np.hstack(
            [np.add.reduceat(to_host(found @ (members[:, None] == group)), rows) for group in groups]
        )
    heights, widths = np.diff(np.r_[rows, n]), np.diff(np.r_[columns, m])
    down, across = np.r_[rows, n] - 0.5, np.r_[columns, m] - 0.5
    ax.pcolormesh(across, down, masses / widths / heights[:, None], cmap="Greys", vmin=0, rasterized=True)
    ax.set(xlim=across[[0, -1]], ylim=down[[-1, 0]], xlabel="target atom", ylabel="source atom")
    top, side = ax.inset_axes([0, 1.02, 1, 0.15], sharex=ax), ax.inset_axes([1.02, 0, 0.15, 1], sharey=ax)
    top.stairs(masses.sum(0) / widths, across, fill=True, color=TARGET)
    side.stairs(masses.sum(1) / heights, down, fill=True, color=SOURCE, orientation="horizontal")
    top.set_axis_off()
    side.set_axis_off()
    return ax


def cells(solution: Any, ax: Axes | None = None) -> Axes:
    """The Laguerre cells of a semi-discrete or quantization solution, with their sites, over the source."""
    if not hasattr(type(solution), "cells"):
        raise InputError("cells draws a solution of a semi-discrete Balanced problem, or of Quantization.")
    outlines, sites, source = solution.cells, drawable(solution.measure), drawable(solution.problem.source)
    ax, upright = axes_or_new(ax), is_image(source)
    from matplotlib.collections import PolyCollection

    draw(ax, source, SOURCE if isinstance(source, Density) else (0.84, 0.15, 0.16, 0.3))
    if sites.points.shape[1] == 1:
        for end in np.unique(np.concatenate(outlines)):
            ax.axvline(end, color=NEUTRAL, linewidth=0.7)
    else:
        polygons = [planar(outline, over_image=upright) for outline in outlines if len(outline)]
        ax.add_collection(
            PolyCollection(polygons, facecolors="none", edgecolors=NEUTRAL, linewidths=0.7, zorder=3)
        )
    dots(ax, planar(sites.points, over_image=upright), sites.weights / sites.mass / 3, TARGET)
    return ax


def convergence(solution: Solution, ax: Axes | None = None, *, label: str | None = None) -> Axes:
    """The residual against the iteration. It jumps up where a solver moves on to a finer scale or a smaller ε."""
    ax, history = axes_or_new(ax), solution.history
    iterations, residuals = (history.iterations, history.residuals) if history else ([0], [solution.residual])
    ax.plot(
        iterations, np.maximum(residuals, 1e-17), marker=".", markersize=3, label=label or solution.solver
    )
    ax.set(xlabel="iteration", ylabel="residual", yscale="log")
    ax.legend()
    return ax
