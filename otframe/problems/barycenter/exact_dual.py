"""The dual of a penalised barycenter at ε = 0.

It is max Σ λₛ ⟨bₛ, U₂(gₛ)⟩ subject to fₛ + gₛ ≤ Cₛ, and Σ λₛ U₁(fₛ) ≥ 0 at each atom of the support.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

from otframe.backends import Array, namespace
from otframe.backends.arrays import clip, finite, full
from otframe.divergences.duals import Dual
from otframe.geometry import Geometry

_BISECTIONS, _LEAST_LOG, _MOST_LOG = 16, -45.0, 14.0


def highest_potentials(geometries: Sequence[Geometry], least: float, shares: Array) -> Array:
    """The `(S, n)` potentials on the support above which an input's would fall below `least`."""
    if least == -math.inf:
        return full((len(geometries), geometries[0].shape[0]), math.inf, shares)
    cheapest = [_transform(C, full(C.shape[1], 0.0, shares)) for C in geometries]
    return namespace(shares).stack(cheapest) - least


def admissible(f: Array, inner: Dual, shares: Array) -> Array:
    """For each atom, whether mass on it would gain nothing at these potentials."""
    return shares @ inner.value(clip(f, most=1e30)) >= 0


def feasible_potentials(
    geometries: Sequence[Geometry],
    duals: Sequence[Dual],
    shares: Array,
    marginals: Sequence[Array],
    potentials: Sequence[Array],
    least: float,
) -> list[Array] | None:
    """Feasible gₛ ≥ `least` near these: each atom's fₛ are raised together until they are admissible."""
    xp, (inner, outer) = namespace(shares), duals
    gs = [clip(finite(g), least, outer.ceiling) for g in potentials]
    size = max(float(xp.max(abs(g))) for g in gs) + min(inner.weight, outer.weight)
    gs = [xp.where(b > 0, g, least) for g, b in zip(gs, marginals, strict=True)]
    f = xp.stack([_transform(C, g) for C, g in zip(geometries, gs, strict=True)])
    f = clip(f, most=size * math.exp(_MOST_LOG))
    highest = highest_potentials(geometries, least, shares)

    def raised(logs: Array) -> Array:
        return xp.minimum(f + size * xp.exp(logs), highest)

    low, high = (full(f.shape[1], end, f) for end in (_LEAST_LOG, _MOST_LOG))
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        enough = admissible(raised(middle), inner, shares)
        low, high = xp.where(enough, low, middle), xp.where(enough, middle, high)
    f = raised(high)
    if not bool(xp.all(admissible(f, inner, shares))):
        return None
    return [clip(_transform(C.T, f[s, :]), least, 1e30) for s, C in enumerate(geometries)]


def _transform(geometry: Geometry, g: Array) -> Array:
    return geometry.best(g, 1)[0][:, 0]
