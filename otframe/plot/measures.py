"""Draw one measure."""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np

from otframe.backends import HostArray, Immutable, to_host
from otframe.errors import InputError
from otframe.measures.continuous import Density, Sampler
from otframe.measures.gaussian import Gaussian
from otframe.measures.measure import Measure, as_measure
from otframe.measures.mixture import Mixture

Axes: TypeAlias = Any
SOURCE, TARGET, NEUTRAL = "tab:red", "tab:blue", "0.35"


def axes_or_new(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "otframe.plot needs matplotlib: `pip install matplotlib` (the `plot` extra)."
        ) from error
    return pyplot.subplots(layout="constrained")[1]


def measure(measure: Any, ax: Axes | None = None, *, color: Any = SOURCE, label: str | None = None) -> Axes:
    """Atoms as dots with areas by mass, a grid or density as an image or curve, a Gaussian by its contours.

    Past two dimensions, the first two are shown. An image has its first axis pointing down.
    """
    ax = axes_or_new(ax)
    draw(ax, drawable(measure), color, label=label)
    return ax


def drawable(measure: Any) -> Any:
    """The measure on the host, in one of the kinds that `draw` knows."""
    if isinstance(measure, Sampler):
        measure = measure.sample(2000)
    measure = measure if isinstance(measure, Immutable) else as_measure(measure, "measure", flat="samples")
    if not isinstance(measure, Measure | Gaussian | Mixture | Density):
        raise InputError(f"A {type(measure).__name__} cannot be drawn as a measure.")
    return measure.to("numpy")


def is_grid(measure: Any) -> bool:
    return bool(getattr(measure, "axes", None))


def is_image(measure: Any) -> bool:
    return is_grid(measure) and len(measure.axes) > 1


def planar(points: Any, *, over_image: bool = False) -> HostArray:
    """The first two coordinates as (across, up); on the line, the second is zero."""
    points = to_host(points)
    points = points[..., :2] if points.shape[-1] > 1 else np.concatenate([points, 0 * points], axis=-1)
    return points[..., ::-1] if over_image else points


def draw(
    ax: Axes,
    measure: Any,
    color: Any,
    *,
    label: str | None = None,
    over_image: bool = False,
    share: float = 1.0,
) -> None:
    if isinstance(measure, Mixture):
        for index, (component, weight) in enumerate(zip(measure.components, measure.weights, strict=True)):
            own = share * weight / measure.weights.max()
            draw(ax, component, color, label=None if index else label, over_image=over_image, share=own)
    elif isinstance(measure, Gaussian):
        _gaussian(ax, measure, color, label, share)
    elif is_image(measure):
        image(ax, measure, color)
    elif is_grid(measure) or measure.points is None:
        positions = measure.axes[0] if is_grid(measure) else np.arange(len(measure))
        ax.fill_between(positions, measure.values, color=color, alpha=0.2, linewidth=0)
        ax.plot(positions, measure.values, color=color, label=label)
    elif measure.points.shape[1] == 1:
        ax.vlines(measure.points[:, 0], 0, measure.weights, color=color, alpha=0.7, label=label)
    else:
        positions = planar(measure.points, over_image=over_image)
        dots(ax, positions, share * measure.weights / measure.mass, color, label)
        ax.set_aspect("equal")


def dots(ax: Axes, positions: HostArray, shares: HostArray, color: Any, label: str | None = None) -> None:
    areas = shares * min(4000, 50 / np.sum(shares**2))
    ax.scatter(*positions.T, s=areas, color=color, linewidths=0, label=label, zorder=3)


def image(ax: Axes, measure: Any, color: Any, shift: float = 0.0) -> None:
    """A volume is summed along its last axis. Empty cells are transparent, so images can be laid over another."""
    from matplotlib.colors import LinearSegmentedColormap, to_rgba

    values = measure.values.reshape(*measure.values.shape[:2], -1).sum(-1)
    shades = LinearSegmentedColormap.from_list("mass", [to_rgba(color, 0), to_rgba(color, 1)])
    ax.pcolormesh(measure.axes[1] + shift, measure.axes[0], values, cmap=shades, vmin=0, rasterized=True)
    ax.set_aspect("equal")
    ax.yaxis.set_inverted(True)


def _gaussian(ax: Axes, gaussian: Gaussian, color: Any, label: str | None, share: float) -> None:
    mean, cov = gaussian.mean[:2], gaussian.cov[:2, :2]
    if len(mean) == 1:
        steps, deviation = np.linspace(-4, 4, 200), np.sqrt(cov[0, 0])
        heights = np.exp(-(steps**2) / 2) / (np.sqrt(2 * np.pi) * deviation or 1)
        ax.plot(mean + deviation * steps, share * heights, color=color, label=label)
        return
    variances, directions = np.linalg.eigh(cov)
    turn = np.linspace(0, 2 * np.pi, 100)
    ring = np.stack([np.cos(turn), np.sin(turn)], axis=1) * np.sqrt(variances.clip(0)) @ directions.T
    for deviations in (1, 2):
        ax.fill(*(mean + deviations * ring).T, color=color, alpha=0.2 * share, linewidth=0)
    ax.plot(*(mean + ring).T, color=color, label=label)
    ax.set_aspect("equal")
