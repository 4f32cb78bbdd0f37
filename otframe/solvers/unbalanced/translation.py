"""The best shift (f + λ, g − λ), which leaves the plan as it is. Sweeps alone move only ε at a time along it."""

from __future__ import annotations

import math

from otframe.backends import Array, from_host, namespace
from otframe.backends.arrays import full, precision
from otframe.divergences.duals import KLDual
from otframe.problems.sides import Penalised, Side

_MOST_TRIALS = 8


def best_shift(first: Side, second: Side, f: Array, g: Array, step: float) -> Array:
    """A λ that does not lower the dual, and is the best one for KL. `step` is the least that is worth a search."""
    xp = namespace(f)
    if not (isinstance(first, Penalised) and isinstance(second, Penalised)):
        return full((), 0.0, f)  # a fixed total mass makes the dual blind to shifts
    # Newton's step on the log of the ratio of the two masses, which is linear in λ for KL.
    masses = xp.sum(first.wanted(f)), xp.sum(second.wanted(g))
    sides = (first, second)
    if all(side.is_exact or isinstance(side.dual, KLDual) for side in sides):
        shift = xp.log(masses[0] / masses[1]) / sum(1 / side.dual.weight for side in sides)
        return xp.where(xp.isfinite(shift), shift, 0.0)
    rate = xp.sum(first.model(f)[1]) / masses[0] + xp.sum(second.model(g)[1]) / masses[1]
    newton = xp.log(masses[0] / masses[1]) / rate
    newton = xp.reshape(xp.where(xp.isfinite(newton), newton, 0.0), (1,))
    # Where the gains have kinks or walls, a step from a geometric range may do better.
    reach = max(2 * min(side.dual.weight for side in sides) / step, 1.0)
    count = min(_MOST_TRIALS, 1 + math.ceil(math.log(reach, 4)))
    lengths = from_host([step * reach ** ((k + 1) / count) for k in range(count)], f)
    trials = xp.concat([newton, 0 * newton, newton / 4, xp.where(masses[0] > masses[1], lengths, -lengths)])
    trials = xp.minimum(xp.maximum(trials, first.floor - xp.min(f)), xp.min(g) - second.floor)
    gains = first.gain(f + trials[:, None]), second.gain(g - trials[:, None])
    totals = xp.where(xp.isnan(gains[0] + gains[1]), -math.inf, gains[0] + gains[1])
    noise = 16 * precision(f) * (abs(gains[0][1]) + abs(gains[1][1]))
    chosen = xp.argmax(xp.astype(totals >= xp.max(totals) - noise, f.dtype), keepdims=True)
    return xp.take(trials, chosen)[0]
