"""Anderson acceleration inside a trust region, with no read from the device."""

from __future__ import annotations

from collections.abc import Callable

from otframe.backends import Array, adapter_of, namespace
from otframe.backends.arrays import assigned, clip, divide, full, precision
from otframe.solvers.scaling.scheme import Sweep

_MEMORY = 20
_LEAST_CURVATURE = 3e-4
_FIRST_RADIUS, _LEAST_RADIUS = 4.0, 0.1  # in units of ε


class Anderson:
    """Extrapolates from the last sweeps toward the point that a sweep would leave in place.

    A guess that lowers the dual objective is not kept and shrinks the trust region. After two in a row comes
    a plain sweep, which cannot fail. Every choice is a `where`, so each problem of a batch makes its own.

    Attributes:
        best: The sweep from the last point that was kept.
    """

    def __init__(self, sweep: Callable[[Array], Sweep], start: Array, weights: Array, epsilon: float) -> None:
        xp = self._xp = namespace(start)
        self._sweep, self._epsilon, self._count = sweep, epsilon, 0
        self._metric = xp.sqrt(weights / xp.max(weights, axis=-1, keepdims=True)) / epsilon
        self._stretch: Array = 1.0
        self._boost: Array | None = None
        self.best = sweep(start)
        self._move = (self.best.image - start) * self._metric
        self._guess = self.best.image
        batch, memory = start.shape[:-1], min(_MEMORY, start.shape[-1])
        self._image_changes, self._move_changes = (
            full((*batch, memory, start.shape[-1]), 0.0, start) for _ in "ab"
        )
        self._radius = full(batch, _FIRST_RADIUS * epsilon, start)
        self._reach, self._misses = full(batch, 0.0, start), full(batch, 0.0, start)
        self._gram = full((*batch, memory, memory), 0.0, start)
        self._ridge = xp.eye(memory, dtype=start.dtype, device=start.device)
        self._rounding, self._tiny = 16 * precision(start), xp.finfo(start.dtype).smallest_normal ** 0.5

    def advance(self) -> None:
        xp, best = self._xp, self.best
        trial = self._sweep(self._guess)
        move = (trial.image - self._guess) * self._metric
        self._remember(trial.image - best.image, move - self._move)
        rises = trial.objective >= best.objective - self._rounding * abs(best.objective)
        kept = rises | (trial.residual < best.residual) | (self._misses >= 2)
        self.best = Sweep(
            xp.where(kept[..., None], trial.image, best.image),
            xp.where(kept, trial.objective, best.objective),
            xp.where(kept, trial.residual, best.residual),
        )
        self._move = xp.where(kept[..., None], move, self._move)
        self._misses = xp.where(kept, 0.0, self._misses + 1)
        self._radius = xp.where(
            kept, xp.maximum(self._radius, 2 * self._reach), self._reach / 4 + _LEAST_RADIUS * self._epsilon
        )
        self._guess = self.best.image + self._extrapolation()

    @property
    def report(self) -> Array:
        """The largest move that the best sweep makes, in units of ε; a light atom's counts for less."""
        return self._xp.max(abs(self._move) / self._stretch)

    def precondition(self, inertia: Array) -> None:
        """From now on, move each entry as far as it would go alone; see `Scheme.inertia`."""
        xp = self._xp
        gain = 1 / (xp.where(inertia < 1, 1 - inertia, 0.0) + _LEAST_CURVATURE)
        change, self._stretch = xp.sqrt(gain) / self._stretch, xp.sqrt(gain)
        self._metric, self._move = self._metric * change, self._move * change
        self._move_changes = self._move_changes * change[..., None, :]
        self._gram = self._move_changes @ self._move_changes.mT
        self._boost = divide(gain - 1, self._metric)

    def _remember(self, image_change: Array, move_change: Array) -> None:
        slot = self._count % self._ridge.shape[0]
        self._count += 1
        row = ..., slot, slice(None)
        self._image_changes = assigned(self._image_changes, row, image_change)
        self._move_changes = assigned(self._move_changes, row, move_change)
        overlaps = (self._move_changes @ move_change[..., None])[..., 0]
        self._gram = assigned(assigned(self._gram, row, overlaps), (..., slot), overlaps)

    def _extrapolation(self) -> Array:
        xp, changes = self._xp, self._move_changes
        gram = self._gram + self._ridge * (self._gram * max(1e-10, self._rounding) + self._tiny)
        mixture = adapter_of(gram).solve_regular(gram, changes @ self._move[..., None])
        leap = -(mixture.mT @ self._image_changes)[..., 0, :]
        if self._boost is not None:
            left = self._move - (mixture.mT @ changes)[..., 0, :]
            leap = leap + clip(self._boost * left, -self._epsilon, self._epsilon)
        length = xp.max(abs(leap), axis=-1)
        usable = xp.isfinite(length) & (self._misses < 2)
        self._reach = xp.where(usable, xp.minimum(length, self._radius), 0.0)
        return xp.where(usable[..., None], leap * (self._reach / (length + self._tiny))[..., None], 0.0)
