"""Optimal pairs between two minibatches."""

from __future__ import annotations

from typing import Any

import numpy as np

from otframe.backends import Array, Place, from_host, namespace
from otframe.backends.arrays import full, item_size, take
from otframe.backends.gradients import constant_work, detach
from otframe.backends.inputs import as_floats
from otframe.dispatch.solve import solve
from otframe.errors import InputError, require_fits
from otframe.geometry import PointCloud
from otframe.geometry.base import ALL
from otframe.problems.balanced import Balanced


def pair_minibatch(x: Any, y: Any, cost: Any = None) -> tuple[Array, Array]:
    """Indices (i, j), neither with repeats, for which the total cost from `x[i]` to `y[j]` is least.

    There are min(n, m) pairs, and `i` ascends: for batches of one size, `y[j]` lines up with `x`.

    Args:
        x: Samples, `(n, ...)`. Trailing axes are flattened, so images can be passed as they are.
        y: Likewise, `(m, ...)`.
        cost: A `Cost` or a function of flattened samples; ‖x − y‖² by default.
    """
    geometry = detach(PointCloud(_flattened(x, "x"), _flattened(y, "y"), cost))
    (n, m), like = geometry.shape, geometry.like
    with constant_work(Place.of(like)):
        rows, columns, _ = solve(_assignment(geometry)).plan._entries(0.5)
    xp, real = namespace(rows), (rows < n) & (columns < m)
    rows, columns = rows[real], columns[real]
    order = xp.argsort(rows)
    return take(rows, order), take(columns, order)


def _flattened(samples: Any, name: str) -> Array:
    samples = as_floats(samples, name)
    if samples.ndim == 0 or 0 in samples.shape:
        raise InputError(
            f"{name} must hold samples along its first axis, not have shape {tuple(samples.shape)}."
        )
    return namespace(samples).reshape(samples, (samples.shape[0], -1))


def _assignment(geometry: PointCloud) -> Balanced:
    """Unit masses, so that an optimal vertex is a matching. One more atom takes those left over for free."""
    (n, m), like = geometry.shape, geometry.like
    if n == m:
        return Balanced(full(n, 1.0, like), full(m, 1.0, like), geometry=geometry)
    require_fits(f"Pairing {n} samples with {m}", 2 * n * m * item_size(like), "Use batches of one size.")
    free = full((1, m) if n < m else (n, 1), 0.0, like)
    costs = namespace(like).concat([geometry.block(ALL, ALL), free], axis=int(n > m))
    a, b = (_unit_masses(count, max(other - count, 0), like) for count, other in ((n, m), (m, n)))
    return Balanced(a, b, costs)


def _unit_masses(count: int, spare: int, like: Array) -> Array:
    return from_host(np.r_[np.ones(count), [spare] if spare else []], like)
