"""Orthonormal frames to project on, held as `(L, dim, d)` arrays."""

from __future__ import annotations

import numbers
from typing import Any

import numpy as np

from otframe.backends import Array, Place, adapter_of, namespace, to_host
from otframe.backends.arrays import divide, dot, power
from otframe.backends.inputs import as_count, as_floats, require_finite
from otframe.errors import GradientError, InputError
from otframe.measures.gaussian import standard_normal


def is_count(directions: Any) -> bool:
    return isinstance(directions, numbers.Number)


def as_frames(directions: Any, dim: int, like: Array, seed: Any) -> Array:
    """Checked, in the place and dimension of the `(n, d)` array `like`, and not yet orthonormal."""
    if is_count(directions):
        return _random_frames(directions, dim, like, seed)
    if not (isinstance(seed, numbers.Integral) and seed == 0):
        raise InputError("seed has no effect on directions that are given. Leave it out.")
    return _given_frames(directions, dim, like)


def _random_frames(count: Any, dim: int, like: Array, seed: Any) -> Array:
    """Gaussian vectors, which are uniform frames once made orthonormal."""
    return standard_normal("The directions", (as_count(count, "directions"), dim, like.shape[1]), like, seed)


def _given_frames(directions: Any, dim: int, like: Array) -> Array:
    frames, d = as_floats(directions, "directions", like), like.shape[1]
    given = tuple(frames.shape)
    if adapter_of(frames) is not adapter_of(like) and adapter_of(frames).tracks_gradient(frames):
        raise GradientError("directions requires a gradient: give the points as torch tensors too.")
    require_finite(frames, "directions")
    frames = adapter_of(like).snapshot(Place.of(like).receive(frames))
    frames = frames[:, None, :] if frames.ndim == 2 else frames
    if tuple(frames.shape[1:]) != (dim, d) or not frames.shape[0]:
        shape = f"(L, {d})" if dim == 1 else f"(L, {dim}, {d})"
        raise InputError(f"directions must be a count or have shape {shape}, not {given}.")
    (flat,) = np.nonzero(np.linalg.matrix_rank(to_host(frames)) < dim)
    if flat.size:
        raise InputError(f"directions[{flat[0]}] is {'zero' if dim == 1 else 'linearly dependent'}. Drop it.")
    return frames


def orthonormal(frames: Array) -> Array:
    """By Gram–Schmidt, which has gradients and needs no check from the device."""
    xp = namespace(frames)
    done: list[Array] = []
    # Squares of very long or very short vectors would leave the range of floats.
    frames = divide(frames, adapter_of(frames).detach(xp.max(abs(frames), axis=2, keepdims=True)))
    for vector in xp.unstack(frames, axis=1):
        for earlier in 2 * done:  # the second round removes the first one's rounding
            vector = vector - dot(vector, earlier)[:, None] * earlier
        done.append(divide(vector, power(dot(vector, vector), 0.5)[:, None]))
    return xp.stack(done, axis=1)
