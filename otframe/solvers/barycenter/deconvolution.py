"""Find d ≥ 0 with Kd ≥ G, and Kd = G wherever d is positive: the minimiser of ½ dᵀKd − ⟨G, d⟩.

The usual multiplicative steps settle the smooth part of d at once, and its detail only like 1/k. So there are faster
steps that sharpen it: a splitting in the eigenvectors of K where those are affordable, else momentum.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import reduce

from otframe.backends import Array, Place, move, namespace
from otframe.backends.arrays import clip, exp, full, logsumexp, take
from otframe.geometry import Geometry, Grid
from otframe.geometry.base import ALL

_MOST_EIGENVALUES = 2048
_LEAST = 1e-12  # of d beside G: an empty atom keeps a finite potential
_PLAIN_STEPS, _SPLITTING_STEPS, _MOMENTUM_STEPS = 4, 24, 80  # in each call
_LEAST_PENALTY, _NEGLIGIBLE_MODE = 1e-3, 1e-9  # beside the largest eigenvalue
_RELAXATION = 1.8
_BLEND = 0.12  # the splitting jitters as it converges, which would mislead the extrapolation of the sweeps
_FLOAT32_ACCURACY = 5e-8


class Deconvolution:
    """Follows a G that changes a little from call to call.

    The work is done on diag(u) K diag(u), whose rows sum to about 1, with G scaled to peak at 1. Then d is of the
    size of G, and nothing needs logarithms.
    """

    def __init__(self, geometry: Geometry, epsilon: float) -> None:
        self._epsilon = epsilon
        self._d: Array | None = None
        self._sharpener: _Splitting | _Momentum | None = None
        if parts := _kernel_parts(geometry):
            self._factors, units = zip(*(_normalised(costs / -epsilon) for costs in parts), strict=True)
            self._log_units = reduce(lambda u, v: _flat(u[:, None] + v), units)
        else:
            self._factors, self._transforms = (), geometry._transforms_at(epsilon, 0.0)
            zeros = Place.of(geometry.like).widened().receive(full(geometry.shape[0], 0.0, geometry.like))
            self._log_units = clip(self._transforms.rows(zeros) / (2 * epsilon), most=1e30)

    @property
    def is_nearly_diagonal(self) -> bool:
        xp = namespace(self._log_units)
        diagonals = [xp.linalg.diagonal(factor) for factor in self._factors]
        return bool(diagonals) and float(xp.min(xp.concat(diagonals))) > 0.9

    def resume(self, log_d: Array) -> None:
        self._d = _below_peak(log_d - self._log_units)

    def start_sharpening(self, accuracy: float) -> None:
        """Add the faster steps to later calls. This reads from the device."""
        xp = namespace(self._log_units)
        spectra = [xp.linalg.eigh(factor) for factor in self._factors]
        least = [float(values[0] / values[-1]) for values, _ in spectra]
        if spectra and min(least) > -_LEAST_PENALTY / 4:
            penalty = max(_LEAST_PENALTY, math.sqrt(math.prod(max(own, 0.0) for own in least)))
            self._sharpener = _Splitting(spectra, penalty, self._d, narrow=accuracy >= _FLOAT32_ACCURACY)
        else:
            self._sharpener = _Momentum(self, self._d)

    def smoothed(self, d: Array) -> Array:
        if self._factors:
            return _kronecker(self._factors, d)
        softmin = self._transforms.rows(self._epsilon * (namespace(d).log(d) + self._log_units))
        return exp(self._log_units - softmin / self._epsilon)

    def __call__(self, log_g: Array) -> tuple[Array, Array, Array]:
        """log d, the masses d · Kd, and the total that a gradient step would add to them where Kd < G.

        The size of G does not matter: d is scaled so that the masses sum to 1.
        """
        xp, target = namespace(log_g), _below_peak(log_g + self._log_units)
        least = _LEAST * target
        d = target if self._d is None else self._d
        if self._sharpener is not None:
            d = self._sharpener.advance(d, target)
        d = xp.maximum(d, least)
        for _ in range(_PLAIN_STEPS):
            d = xp.maximum(d * target / self.smoothed(d), least)
        self._d, smoothed = d, self.smoothed(d)
        masses, lacking = d * smoothed, xp.sum(target * clip(target - smoothed, 0.0))
        mass = xp.sum(masses)
        return xp.log(d / xp.sqrt(mass)) + self._log_units, masses / mass, lacking / mass


class _Splitting:
    """Douglas-Rachford steps between d ≥ 0 and the quadratic, whose proximal map is diagonal in the eigenvectors.

    Args:
        spectra: The eigenvalues and eigenvectors of each factor of K.
        penalty: The inverse step size, beside the largest eigenvalue.
        d: Where to start.
        narrow: Step in float32. The multiplicative steps that follow take out most of its error.
    """

    def __init__(
        self, spectra: Sequence[tuple[Array, Array]], penalty: float, d: Array, narrow: bool
    ) -> None:
        self._wide = Place.of(d)
        self._place = self._wide._replace(dtype="float32") if narrow else self._wide
        kept = [_significant(*spectrum) for spectrum in spectra]
        values = reduce(lambda u, v: _flat(u[:, None] * v), [own for own, _ in kept])
        self._penalty = penalty * values[-1]
        self._filter = [own for _, own in kept], _RELAXATION * values / (values + self._penalty)
        self._quick_filter, self._state = move((self._filter, d), self._place)
        self._target: Array | None = None

    def advance(self, d: Array, target: Array) -> Array:
        """`d`, moved toward the positive part of the state. The negative part is the multiplier of d ≥ 0."""
        xp, state = namespace(d), self._state
        if self._target is not None:  # the detail of d follows a smooth change of G
            state = xp.where(
                state > 0, state * self._place.receive(clip(target / self._target, most=2.0)), state
            )
        pull = self._place.receive((_RELAXATION * target - _filtered(*self._filter, target)) / self._penalty)
        for _ in range(_SPLITTING_STEPS):
            mirrored = abs(state)
            state = (
                state
                + _RELAXATION / 2 * (mirrored - state)
                + (pull - _filtered(*self._quick_filter, mirrored))
            )
        self._state, self._target = state, target
        return d + _BLEND * (self._wide.receive(clip(state, 0.0)) - d)


class _Momentum:
    """Projected gradient steps with Nesterov's momentum."""

    def __init__(self, kernel: Deconvolution, d: Array) -> None:
        self._smoothed, self._d, self._previous, self._count = kernel.smoothed, d, d, 0

    def advance(self, _: Array, target: Array) -> Array:
        """It goes on from its own d, since the multiplicative steps would spoil the momentum."""
        xp, d, previous = namespace(target), self._d, self._previous
        least, step = _LEAST * target, target / self._smoothed(target)  # safe at each atom, however light
        for _step in range(min(_MOMENTUM_STEPS, 2 * d.shape[0])):  # a few atoms need few steps
            self._count += 1
            ahead = xp.maximum(d + self._count / (self._count + 3) * (d - previous), least)
            d, previous = xp.maximum(ahead + step * (target - self._smoothed(ahead)), least), d
        self._d, self._previous = d, previous
        return d


def _kernel_parts(geometry: Geometry) -> list[Array]:
    """Small float64 cost matrices whose Kronecker sum is the geometry; none if K is plainly not positive."""
    if isinstance(geometry, Grid) and geometry._by_axes:
        parts = geometry._axis_costs()
    elif geometry.shape[0] <= _MOST_EIGENVALUES:
        parts = [geometry._widened().block(ALL, ALL)]
    else:
        return []
    xp = namespace(geometry.like)
    for costs in parts:
        own = xp.linalg.diagonal(costs)
        if not bool(xp.all(xp.isfinite(own)) & xp.all(2 * costs >= own[:, None] + own)):
            return []
    return parts


def _below_peak(logs: Array) -> Array:
    """exp(logs), scaled to peak at 1, and floored so that no product with it underflows."""
    xp = namespace(logs)
    return xp.exp(clip(logs - xp.max(logs), math.log(xp.finfo(logs.dtype).smallest_normal) / 4))


def _normalised(logs: Array) -> tuple[Array, Array]:
    """exp(logs) scaled on both sides to rows that sum to about 1, and the logarithm of that scaling."""
    xp = namespace(logs)
    units = xp.linalg.diagonal(logs) / -2
    units = units - logsumexp(logs + units[:, None] + units) / 2
    factor = exp(logs + units[:, None] + units)
    # Smaller entries would make products subnormal, and very slow.
    return xp.where(factor > xp.finfo(logs.dtype).smallest_normal ** 0.5, factor, 0.0), units


def _significant(values: Array, vectors: Array) -> tuple[Array, Array]:
    """Most eigenvalues of a smooth kernel are negligible."""
    xp = namespace(values)
    (kept,) = xp.nonzero(abs(values) > _NEGLIGIBLE_MODE * values[-1])
    return take(values, kept), xp.take(vectors, kept, axis=1)


def _filtered(bases: Sequence[Array], gains: Array, vector: Array) -> Array:
    return _kronecker(bases, gains * _kronecker([basis.T for basis in bases], vector))


def _kronecker(factors: Sequence[Array], vector: Array) -> Array:
    if len(factors) == 1:
        return factors[0] @ vector
    xp = namespace(vector)
    for factor in reversed(factors):  # each sums out the last axis, and puts the new one first
        vector = factor @ xp.reshape(vector, (-1, factor.shape[1])).T
    return _flat(vector)


def _flat(array: Array) -> Array:
    return namespace(array).reshape(array, (-1,))
