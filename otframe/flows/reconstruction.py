"""The velocity behind a path of densities."""

from __future__ import annotations

import numpy as np

from otframe.backends import Array, Place, from_host, namespace, to_host
from otframe.backends.arrays import divide, precision
from otframe.backends.gradients import constant_work, detach
from otframe.dispatch.solve import check_options, solve_inner
from otframe.errors import InputError
from otframe.flows.field import constant
from otframe.flows.stepping import require_converged
from otframe.geometry.staggered import Staggered, require_one_grid, spacings
from otframe.measures.trajectory import Trajectory
from otframe.problems.bounds import mass_tolerance
from otframe.solvers.loop import Run, Step


def least_squares_velocity(
    path: Trajectory, *, tol: float | None = None, max_iter: int | None = None
) -> Array:
    """The field of least kinetic energy with ∂ₜρ + div(ρv) = 0: v = ∇φ, where −div(ρ∇φ) = ∂ₜρ.

    Args:
        path: Measures of one mass on one evenly spaced grid. Between two times, mass cannot cross cells that are
            empty at both.
        tol: The L1 error of the continuity equation, relative to the change of density.
        max_iter: The most iterations of conjugate gradients.

    Returns:
        The velocities at the cells' centres, midway between each two times: `(times − 1, *grid, d)`.
    """
    if not isinstance(path, Trajectory) or len(path) < 2:
        raise InputError(f"path must be a Trajectory with two times or more, not {path!r}.")
    check_options(tol, max_iter, "raise")
    widths, like = spacings(getattr(path[0], "axes", None), "path"), path[0].weights
    for frame in path:
        require_one_grid(path[0].axes, frame.axes, "The measures of path")
    xp, home = namespace(like), Place.of(like)
    with constant_work(home):
        masses = home.widened().receive(xp.stack([detach(frame.values) for frame in path]))[:, None, ...]
        totals = _sums(masses)
        if np.ptp(found := to_host(totals)) > mass_tolerance(precision(like)) * found.max():
            raise InputError(
                f"The mass of path varies from {found.min():.9g} to {found.max():.9g}, which no velocity explains. "
                "Call normalized() on each measure."
            )
        masses, grid = masses / totals, Staggered(masses.shape[2:], widths, masses)
        faces = grid.means((masses[1:, ...] + masses[:-1, ...]) / 2)
        run = Run("least_squares_velocity", masses, solve_inner, tol=tol, max_iter=max_iter)
        slopes = grid.gradients(_weighted_poisson(grid, faces, xp.diff(masses, axis=0), widths, run))
        zeros = [xp.zeros_like(face) for face in faces]
        parts = []
        for k, (face, slope) in enumerate(zip(faces, slopes, strict=True)):
            carried = xp.where(face > 0, slope, 0.0)
            parts.append(grid.shares([*zeros[:k], carried, *zeros[k + 1 :]])[:, 0, ...])
        spans = from_host(np.diff(path.times).reshape(-1, *[1] * (len(widths) + 1)), masses)
        velocities = home.receive(xp.stack(parts, axis=-1) / spans)
    return constant(velocities, path)


def _sums(array: Array) -> Array:
    return namespace(array).sum(array, axis=tuple(range(1, array.ndim)), keepdims=True)


def _weighted_poisson(
    grid: Staggered, faces: list[Array], change: Array, widths: tuple[float, ...], run: Run
) -> Array:
    """Conjugate gradients for all the steps at once. The diagonal preconditioner undoes the range of the density."""
    xp = namespace(change)
    diagonal = grid.shares([face / width**2 for face, width in zip(faces, widths, strict=True)])
    inverse = divide(xp.ones_like(diagonal), xp.where(diagonal > 1e-30 * xp.max(diagonal), diagonal, 0.0))
    size = _sums(abs(change)) + 1e-8  # of a unit mass: below this, a change is rounding
    potential, residual, direction = xp.zeros_like(change), change, change * inverse
    power = _sums(residual * direction)

    def step() -> Step:
        nonlocal potential, residual, direction, power
        for _ in range(count := run.stride):
            image = grid.inflow(
                [face * slope for face, slope in zip(faces, grid.gradients(direction), strict=True)]
            )
            unfinished = _sums(abs(residual)) > run.tol * size
            length = xp.where(unfinished, divide(power, _sums(direction * image)), 0.0)
            potential, residual = potential + length * direction, residual - length * image
            previous, power = power, _sums(residual * residual * inverse)
            direction = residual * inverse + xp.where(unfinished, divide(power, previous), 0.0) * direction
        return Step(float(xp.max(_sums(abs(residual)) / size)), count)

    run.iterate(step, default_max_iter=100 * sum(change.shape[2:]))
    require_converged(run)
    return potential
