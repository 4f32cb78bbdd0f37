"""The best shift (f + λ, g − λ), which leaves the plan as it is. Sweeps alone move only ε at a time along it."""

from __future__ import annotations

import math

from otframe.backends import Array, from_host, namespace
from otframe.backends.arrays import precision, take
from otframe.divergences.duals import KLDual
from otframe.problems.sides import Penalised, Side

_MOST_LENGTHS = 8


class Translation:
    """Finds a λ that does not lower the dual, and is the best one for KL."""

    def __init__(self, first: Penalised, second: Penalised) -> None:
        self._sides = first, second
        self._is_linear = all(side.is_exact or isinstance(side.dual, KLDual) for side in self._sides)
        self._fractions = from_host([1.0, 0.0, 0.25], first.weights)  # of Newton's step, best first
        self._ladders: dict[float, Array] = {}

    @classmethod
    def between(cls, first: Side, second: Side) -> Translation | None:
        """`None` where the total mass is fixed, which makes the dual blind to shifts."""
        return cls(first, second) if isinstance(first, Penalised) and isinstance(second, Penalised) else None

    def __call__(self, f: Array, g: Array, step: float) -> Array:
        """`step` is the least that is worth a search."""
        xp, (first, second) = namespace(f), self._sides
        masses = xp.sum(first.wanted(f)), xp.sum(second.wanted(g))
        # Newton's step on the log of the ratio of the two masses, which is linear in λ for KL.
        imbalance = xp.log(masses[0] / masses[1])
        newton = imbalance / (_rate(first, f, masses[0]) + _rate(second, g, masses[1]))
        newton = xp.where(xp.isfinite(newton), newton, 0.0)
        if self._is_linear:
            return newton
        # Where the gains have kinks or walls, a step from a geometric range may do better.
        ladder = self._ladder(step)
        return self._best(
            f, g, xp.concat([newton * self._fractions, xp.where(masses[0] > masses[1], ladder, -ladder)])
        )

    def _ladder(self, step: float) -> Array:
        """Lengths from above `step` up to twice the lighter penalty."""
        if step not in self._ladders:
            reach = max(2 * min(side.dual.weight for side in self._sides) / step, 1.0)
            count = min(_MOST_LENGTHS, 1 + math.ceil(math.log(reach, 4)))
            lengths = [step * reach ** ((k + 1) / count) for k in range(count)]
            self._ladders[step] = from_host(lengths, self._fractions)
        return self._ladders[step]

    def _best(self, f: Array, g: Array, trials: Array) -> Array:
        """The first trial whose gain is the highest up to rounding. The second one is zero."""
        xp, (first, second) = namespace(f), self._sides
        if first.floor > -math.inf:
            trials = xp.maximum(trials, first.floor - xp.min(f))
        if second.floor > -math.inf:
            trials = xp.minimum(trials, xp.min(g) - second.floor)
        shifts = trials[:, None]
        gains = first.gain(f + shifts), second.gain(g - shifts)
        totals, noise = gains[0] + gains[1], 16 * precision(f) * (abs(gains[0]) + abs(gains[1]))
        assured = xp.where(xp.isnan(totals), -math.inf, totals - noise)
        is_best = assured >= xp.max(assured) - noise[1]
        return take(trials, xp.argmax(xp.astype(is_best, f.dtype), keepdims=True))[0]


def _rate(side: Penalised, f: Array, mass: Array) -> Array | float:
    """How fast the log of a side's mass falls as all its potentials rise."""
    if side.is_exact or isinstance(side.dual, KLDual):
        return 1 / side.dual.weight
    return namespace(f).sum(side.curvature(f)) / mass
