"""The best potentials of a penalised barycenter on one side of its plans, given those on the other."""

from __future__ import annotations

import math

from otframe.backends import Array, namespace
from otframe.backends.arrays import finite, log, logsumexp
from otframe.divergences.duals import Dual, KLDual

_COARSE_BISECTIONS, _BISECTIONS = 12, 64
_FAR = 1e6  # in units of the penalty's weight; some gains near their limit only like 1/f


def consensus(dual: Dual, softmins: Array, shares: Array, epsilon: float) -> tuple[Array, Array]:
    """The best `(S, n)` potentials on the barycenter's side, from the finite soft-mins there, and ε log a.

    Each is Sinkhorn's update toward a, and a is optimal where their gains have a weighted sum of zero.
    """
    xp = namespace(softmins)
    if dual.weight == math.inf:
        level = -(shares @ softmins)
        return softmins + level, level
    if isinstance(dual, KLDual):
        width = dual.weight + epsilon
        level = width * logsumexp(xp.log(shares)[:, None] - softmins / width, axis=0)
    else:
        low, level = -xp.max(softmins, axis=0), -xp.min(softmins, axis=0)
        for count in range(_BISECTIONS):
            middle = (low + level) / 2
            if count < _COARSE_BISECTIONS:  # halve the orders of magnitude, which a huge cost makes many
                middle = epsilon * xp.sinh((xp.asinh(low / epsilon) + xp.asinh(level / epsilon)) / 2)
            enough = shares @ dual.value(dual.prox(softmins + middle, epsilon)) >= 0
            low, level = xp.where(enough, low, middle), xp.where(enough, middle, level)
    return dual.prox(softmins + level, epsilon), level


def response(dual: Dual, softmin: Array, b: Array, epsilon: float) -> Array:
    """The best multiplier on a penalised input, from the soft-min of C − f there."""
    xp = namespace(b)
    h = bounded(xp.where(b > 0, softmin + epsilon * (log(b) + 1), 0.0), dual, epsilon)
    return xp.where(b > 0, dual.prox(h, epsilon), dual.floor)


def bounded(softmins: Array, dual: Dual, epsilon: float) -> Array:
    """The soft-mins, with a finite stand-in, as good as infinite, where an input cannot reach the atom."""
    xp = namespace(softmins)
    scale = epsilon + (dual.weight if dual.weight < math.inf else 0.0)
    return xp.where(xp.isinf(softmins), xp.max(abs(finite(softmins))) + _FAR * scale, softmins)
