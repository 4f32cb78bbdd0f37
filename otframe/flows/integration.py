"""The integrator: particles, or a Gaussian, along a field."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from otframe.backends import Array, from_host, namespace
from otframe.backends.arrays import all_finite
from otframe.backends.inputs import as_count, as_number
from otframe.backends.node import first_array
from otframe.errors import ConvergenceError, InputError, require_fits
from otframe.flows.calculus import standard_nodes
from otframe.flows.energies import Entropy
from otframe.flows.field import as_field, combined, constant, meeting
from otframe.measures.bures import psd_sqrt, symmetric
from otframe.measures.gaussian import Gaussian, gaussian
from otframe.measures.measure import atoms
from otframe.measures.trajectory import Trajectory

#: For each stage, how far it looks ahead along the previous stage's slope, and its share of the step.
_METHODS = {
    "euler": ((0.0, 1.0),),
    "midpoint": ((0.0, 0.0), (0.5, 1.0)),
    "rk4": ((0.0, 1 / 6), (0.5, 1 / 3), (0.5, 1 / 3), (1.0, 1 / 6)),
}


def integrate(
    field: Any,
    start: Any,
    duration: float = 1.0,
    steps: int = 100,
    *,
    method: str = "midpoint",
    every: int = 1,
    seed: Any = 0,
) -> Trajectory:
    """Move a measure along a velocity field, or down an energy.

    Args:
        field: An `Energy`, a `Field`, or a function of the time and the `(n, d)` points.
        start: Atoms, which move as particles and keep their weights; `Entropy` then acts as Langevin noise. Or a
            `Gaussian`, which follows the projection of the field on the affine ones.
        duration: The time at which to stop.
        steps: How many equal steps to take.
        method: "euler", "midpoint" or "rk4": of order 1, 2 or 4, with as many evaluations a step.
        every: Keep one step in this many, and the last.
        seed: For the noise.
    """
    if not isinstance(method, str) or method not in _METHODS:
        raise InputError(f'method must be "euler", "midpoint" or "rk4", not {method!r}.')
    given = as_field(field)
    with meeting(given, start) as (field, measure):
        motion = (
            _Ellipse(field, measure) if isinstance(measure, Gaussian) else _Particles(field, measure, seed)
        )

        def advance(t: float, step: float) -> Any:
            state, slope, change = motion.state, 0.0, 0.0
            for ahead, share in _METHODS[method]:
                probe = state + ahead * step * slope
                if not all_finite(probe):
                    return None
                slope = motion.slope(t + ahead * step, probe)
                change = change + share * slope
            motion.state = motion.shaken(state + step * change, step)
            return motion.measure(motion.state) if all_finite(motion.state) else None

        path = march(advance, motion.first, duration, steps, every)
    return constant(path, given, start)


def march(
    advance: Callable[[float, float], Any], start: Any, duration: float, steps: int, every: int
) -> Trajectory:
    """Record `advance(t, step)`, which gives the next measure, or `None` if that is not finite."""
    duration = as_number(duration, "duration", strict=True)
    steps, every = as_count(steps, "steps"), as_count(every, "every")
    size = 8 * math.prod(first_array(start).shape) * (steps // every + 2)  # type: ignore[union-attr]
    require_fits(f"A trajectory of {steps} steps", size, "Keep fewer of them, with every=.")
    times, frames = [0.0], [start]
    for k in range(1, steps + 1):
        try:
            frame = advance(duration * (k - 1) / steps, duration / steps)
            if frame is None:
                raise ConvergenceError(
                    "A number overflowed or became NaN. Take more steps, or check the field."
                )
        except ConvergenceError as error:
            raise ConvergenceError(
                f"The flow failed in step {k} of {steps}. {str(error).partition(' The solution so far')[0]} "
                "The trajectory so far is this error's .solution.",
                Trajectory(times, frames),
            ) from error
        if k % every == 0 or k == steps:
            times.append(duration * k / steps)
            frames.append(frame)
    return Trajectory(times, frames)


class _Particles:
    def __init__(self, field: Any, start: Any, seed: Any) -> None:
        self._drift = combined(tuple(pair for pair in field._terms if not isinstance(pair[1], Entropy)))
        self._diffusion = sum(weight for weight, term in field._terms if isinstance(term, Entropy))
        if self._diffusion < 0:
            raise InputError(
                "Entropy has a negative weight, and noise cannot run backward. Make it positive."
            )
        self._weights, self._random, self.state = start.weights, np.random.default_rng(seed), start.points
        self.first = self.measure(self.state)

    def measure(self, state: Array) -> Any:
        return atoms(state, self._weights)

    def slope(self, t: float, state: Array) -> Array:
        return namespace(state).astype(self._drift._velocity(t, state, self.measure(state)), state.dtype)

    def shaken(self, state: Array, step: float) -> Array:
        if not self._diffusion:
            return state
        noise = self._random.normal(0, math.sqrt(2 * self._diffusion * step), tuple(state.shape))
        return state + from_host(noise, state)


class _Ellipse:
    """The law of m + zL for a standard normal row z, with m and L stacked. LᵀL cannot lose positivity."""

    def __init__(self, field: Any, start: Gaussian) -> None:
        xp, nodes = namespace(start.mean), standard_nodes(start.mean)
        self._field, self.first = field, start
        self._basis = xp.concat([xp.ones_like(nodes.weights)[:, None], nodes.points], axis=1)
        self._moments = self._basis.T * nodes.weights
        self.state = xp.concat([start.mean[None, :], psd_sqrt(start.cov)])

    def measure(self, state: Array) -> Any:
        return gaussian(state[0, :], symmetric(state[1:, :].T @ state[1:, :]))

    def slope(self, t: float, state: Array) -> Array:
        velocities = self._field._velocity(t, self._basis @ state, self.measure(state))
        return self._moments @ namespace(state).astype(velocities, state.dtype)

    def shaken(self, state: Array, step: float) -> Array:
        return state
