"""The integrator: particles, or a Gaussian, along a field."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from otframe.backends import Array, from_host, namespace
from otframe.backends.arrays import full
from otframe.backends.inputs import as_generator
from otframe.errors import InputError
from otframe.flows.calculus import standard_nodes
from otframe.flows.energies import Entropy
from otframe.flows.field import as_field, combined, constant, meeting
from otframe.flows.stepping import march
from otframe.measures.bures import psd_sqrt, symmetric
from otframe.measures.gaussian import Gaussian, gaussian
from otframe.measures.measure import atoms
from otframe.measures.trajectory import Trajectory
from otframe.solvers.unread import either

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
        random = as_generator(seed)
        motion = (
            _Ellipse(field, measure) if isinstance(measure, Gaussian) else _Particles(field, measure, random)
        )
        stepper = _RungeKutta(motion, _METHODS[method])
        path = march(stepper.advance, motion.first, duration, steps, every, stepper.overflows)
    return constant(path, given, start)


class _RungeKutta:
    """After an overflow the state stays as it was, so the field meets only finite points and nothing is read."""

    def __init__(self, motion: _Particles | _Ellipse, stages: tuple[tuple[float, float], ...]) -> None:
        self._motion, self._stages, self._state = motion, stages, motion.start
        self._lost = full((), 0.0, self._state)

    def advance(self, t: float, step: float) -> Any:
        xp, motion, state = namespace(self._state), self._motion, self._state
        is_sound, slope, change = self._lost == 0, 0.0, 0.0

        def checked(probe: Array) -> Array:
            nonlocal is_sound
            is_sound = is_sound & xp.all(xp.isfinite(probe))
            return either(is_sound, probe, state)

        for ahead, share in self._stages:
            slope = motion.slope(t + ahead * step, checked(state + ahead * step * slope) if ahead else state)
            change = change + share * slope
        self._state = checked(motion.shaken(state + step * change, step))
        self._lost = xp.where(is_sound, self._lost, self._lost + 1)
        return motion.measure(self._state)

    def overflows(self) -> int:
        return int(float(self._lost))


class _Particles:
    def __init__(self, field: Any, start: Any, random: np.random.Generator) -> None:
        self._drift = combined(tuple(pair for pair in field._terms if not isinstance(pair[1], Entropy)))
        self._diffusion = sum(weight for weight, term in field._terms if isinstance(term, Entropy))
        if self._diffusion < 0:
            raise InputError(
                "Entropy has a negative weight, and noise cannot run backward. Make it positive."
            )
        self._weights, self._random, self.start = start.weights, random, start.points
        self.first = self.measure(self.start)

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
        self.start = xp.concat([start.mean[None, :], psd_sqrt(start.cov)])

    def measure(self, state: Array) -> Any:
        return gaussian(state[0, :], symmetric(state[1:, :].T @ state[1:, :]))

    def slope(self, t: float, state: Array) -> Array:
        velocities = self._field._velocity(t, self._basis @ state, self.measure(state))
        return self._moments @ namespace(state).astype(velocities, state.dtype)

    def shaken(self, state: Array, step: float) -> Array:
        return state
