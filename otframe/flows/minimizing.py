"""Minimising movements on a grid (Jordan, Kinderlehrer and Otto)."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

from otframe.backends import Array, namespace
from otframe.backends.arrays import dot, full, largest, total
from otframe.backends.inputs import require_finite
from otframe.dispatch.solve import check_options, solve_inner
from otframe.errors import InputError
from otframe.flows.energies import Entropy, PorousMedium
from otframe.flows.field import Energy, combined, constant, meeting
from otframe.flows.stepping import march, require_converged
from otframe.geometry.staggered import Staggered, spacings
from otframe.measures.measure import Measure
from otframe.measures.trajectory import Trajectory
from otframe.problems.fibres import Channels
from otframe.solvers.dynamic.projection import Projection
from otframe.solvers.dynamic.splitting import Splitting
from otframe.solvers.loop import Run

_GAMMA, _DEFAULT_TOL = 0.1, 1e-4
_DIP_FACTOR, _LEAST_DIPS, _MOST_DIPS = 0.2, 4, 12
_NEWTON_STEPS, _LEAST_LOG = 6, -70.0


def jko(
    energy: Energy,
    start: Measure,
    duration: float = 1.0,
    steps: int = 50,
    *,
    every: int = 1,
    tol: float | None = None,
    max_iter: int | None = None,
) -> Trajectory:
    """The gradient flow of an energy on a grid, by steps ρ ← argmin W₂²(ρ, previous) / 2τ + energy(ρ).

    W₂² is the action of one step of `Dynamic`, so there is no entropic blur, and cells may be empty. Potential,
    entropy and porous-medium terms are implicit, and stable for any τ. The others are linearised at the start of
    each step.

    Args:
        energy: What to descend.
        start: An evenly spaced `Measure.grid`. No mass crosses its walls.
        duration: The time at which to stop.
        steps: How many; τ is `duration / steps`.
        every: Keep one step in this many, and the last.
        tol: The residual of each step, relative to the mass: 1e-4 by default.
        max_iter: The most iterations for each step.
    """
    if not isinstance(energy, Energy):
        raise InputError(f"jko needs an Energy, not {energy!r}. To follow a field, use integrate.")
    check_options(tol, max_iter, "raise")
    widths = spacings(getattr(start, "axes", None), "start")
    with meeting(energy, start) as (local, measure):
        if any(w < 0 for w, term in local._terms if isinstance(term, Entropy | PorousMedium)):
            raise InputError("Entropy and PorousMedium need positive weights: diffusion cannot run backward.")

        def advance(t: float, tau: float) -> Measure:
            nonlocal measure
            run = Run("jko", measure.weights, solve_inner, tol=tol, max_iter=max_iter)
            run.allow_rounding(_DEFAULT_TOL)
            measure = _step(local, measure, widths, tau, run)
            return measure

        path = march(advance, measure, duration, steps, every)
    return constant(path, energy, start)


def _step(energy: Any, measure: Any, widths: tuple[float, ...], tau: float, run: Run) -> Measure:
    """One minimising movement, in units where a typical cell's mass and the distance covered are near 1."""
    xp, shape, like = namespace(measure.weights), tuple(measure.values.shape), measure.weights
    mass, volume = total(like), abs(math.prod(widths))
    diffusion = sum(weight for weight, term in energy._terms if isinstance(term, Entropy))
    density = _typical_density(measure, volume, tau * diffusion)
    pressures = [
        (weight * term.exponent * density ** (term.exponent - 1), term.exponent - 1)
        for weight, term in energy._terms
        if isinstance(term, PorousMedium)
    ]
    cell = density * volume
    potential, masses = (
        xp.reshape(own, (1, 1, *shape)) for own in (_potential(energy, measure), like / cell)
    )

    grid = Staggered(shape, widths, like)
    pairs = zip(grid.gradients(potential), grid.means(masses), strict=True)
    drift = sum(total(slope * slope * face) for slope, face in pairs) * cell / mass
    spread = tau * (diffusion + sum(size for size, _ in pressures)) + tau**2 * drift
    if spread == 0:
        return measure
    length = math.sqrt(max(spread, 1e-3 * tau * largest(potential * masses)))
    length = min(length, max(abs(width) * size for width, size in zip(widths, shape, strict=True)))

    factor, fibre = 2 * tau / length**2, Channels(1, 0.0, like)
    powers = [(factor * size / power, power) for size, power in pressures]
    prox = partial(_prox, factor * potential, factor * diffusion, powers)
    project = Projection(Staggered(shape, [width / length for width in widths], like), fibre, masses, 1, 1.0)
    splitting = Splitting(project, fibre, prox, _GAMMA)
    splitting.run(run, mass / cell, _dip(run.tol))
    require_converged(run)
    found = xp.reshape(splitting.admissible, (-1,))
    return measure._replace(weights=found * (mass / total(found)))


def _typical_density(measure: Any, cell_volume: float, heat: float) -> float:
    """Around a typical particle, once heat has widened the cube that the measure fills."""
    shares, dimension = measure.weights / measure.mass, len(measure.axes)
    side = (cell_volume / float(dot(shares, shares))) ** (1 / dimension)
    filled = min((side**2 + 8 * math.pi * heat) ** (dimension / 2), cell_volume * len(measure))
    return float(total(measure.weights) / filled)


def _potential(energy: Any, measure: Any) -> Array:
    """The slope of the terms other than diffusions, less its mean."""
    rest = combined(tuple(pair for pair in energy._terms if not isinstance(pair[1], Entropy | PorousMedium)))
    potential = namespace(measure.weights).astype(rest._variation(measure), measure.weights.dtype)
    require_finite(potential, "The energy's slope at cell ")
    return potential - dot(measure.weights / measure.mass, potential)


def _dip(tol: float) -> tuple[float, ...]:
    """Step sizes that go down far enough to settle the cells whose share of the mass is near `tol`, and back."""
    depth = min(max(round(math.log(16 * tol, _DIP_FACTOR)), _LEAST_DIPS), _MOST_DIPS)
    return tuple(_DIP_FACTOR ** (depth - abs(k)) for k in range(1 - depth, depth))


def _prox(
    potential: Array, diffusion: float, powers: list[tuple[float, float]], masses: Array, gamma: float
) -> Array:
    """The r ≥ 0 with r + γ (potential + diffusion · log r + Σ c · rᵖ) = masses, over the `powers` (c, p).

    The left side is convex in log r, so Newton's method descends from an upper bound without overshooting.
    """
    xp, goal = namespace(masses), masses - gamma * potential
    diffusion, powers = gamma * diffusion, [(gamma * size, power) for size, power in powers]
    bound = (goal + abs(goal)) / 2
    if not (diffusion or powers):
        return bound
    least = full((), _LEAST_LOG, goal)
    log_bound = xp.log(
        bound + (diffusion * max(1.0, -math.log(diffusion)) if diffusion else math.exp(_LEAST_LOG))
    )
    s = xp.minimum(log_bound, goal / diffusion) if diffusion else log_bound
    small = full((), math.log(diffusion), s) if diffusion else least  # the bound holds for c · rᵖ above this
    for size, power in powers:
        s = xp.minimum(s, xp.maximum((log_bound - math.log(size)) / power, small))
    for _ in range(_NEWTON_STEPS):
        r = xp.exp(s := xp.maximum(s, least))
        excess, slope = r + diffusion * s - goal, r + diffusion
        for size, power in powers:
            term = size * xp.exp(power * s)
            excess, slope = excess + term, slope + power * term
        s = s - excess / slope
    return xp.where(s > least, xp.exp(xp.maximum(s, least)), 0.0)
