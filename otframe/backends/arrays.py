"""Small operations on arrays of any backend."""

from __future__ import annotations

import math
from typing import Any

import array_api_extra as xpx
import numpy as np

from otframe.backends.adapter import Array, HostArray
from otframe.backends.backend import Place, is_wide, kernels_enabled
from otframe.backends.registry import adapter_of, namespace

#: Decorates code in which infinities and underflow are expected.
quietly = np.errstate(all="ignore")


def to_host(array: Array) -> HostArray:
    """A NumPy array, which may share memory with `array`. On a GPU this waits for the device."""
    return array if type(array) is np.ndarray else adapter_of(array).to_host(array)


def from_host(array: Any, like: Array) -> Array:
    """A NumPy array sent to `like`'s library and device; floats take its precision."""
    return Place.of(like).receive(np.asarray(array))


def on_cpu(*arrays: Array) -> bool:
    """Whether the compiled kernels may take these arrays."""
    for array in arrays:
        if type(array) is np.ndarray:
            continue
        adapter = adapter_of(array)
        if not adapter.shares_host_memory(array) or adapter.tracks_gradient(array):
            return False
    return kernels_enabled()


def readable(array: Array) -> Array:
    """`array` without its gradient, and as a NumPy view if that is free: for a check that reads one number."""
    if type(array) is np.ndarray:
        return array
    adapter = adapter_of(array)
    return adapter.to_host(array) if adapter.shares_host_memory(array) else adapter.detach(array)


def full(shape: int | tuple[int, ...], value: float, like: Array) -> Array:
    if type(like) is np.ndarray:
        filled = np.empty(shape, like.dtype)
        filled.fill(value)
        return filled
    return namespace(like).full(shape, value, dtype=like.dtype, device=like.device)


def arange(count: int, like: Array) -> Array:
    return namespace(like).arange(count, device=like.device)


def take(array: Array, indices: Array) -> Array:
    """The rows of `array` at non-negative `indices`."""
    return (
        array.take(indices, axis=0) if type(array) is np.ndarray else adapter_of(array)._take(array, indices)
    )


def smallest_columns(matrix: Array, k: int) -> Array:
    """The columns of each row's `k` smallest entries, in any order."""
    return adapter_of(matrix)._smallest_columns(matrix, k)


def assigned(array: Array, index: Any, values: Array) -> Array:
    """`array` with `array[index] = values`, in place where the library allows it."""
    if type(array) is not np.ndarray:
        return xpx.at(array)[index].set(values, xp=namespace(array))
    array[index] = values
    return array


def scatter_add(indices: Array, values: Array, size: int) -> Array:
    return adapter_of(values).scatter_add(indices, values, size)


def clip(values: Array, least: float = -math.inf, most: float = math.inf) -> Array:
    """Several times quicker than the portable `clip`."""
    xp = namespace(values)
    if least > -math.inf:
        values = xp.maximum(values, full((), least, values))
    return xp.minimum(values, full((), most, values)) if most < math.inf else values


def dot(u: Array, v: Array) -> Array:
    """Σ u·v along the last axis."""
    xp = namespace(u)
    return np.add.reduce(u * v, -1) if xp is np else xp.sum(u * v, axis=-1)


def total(array: Array) -> float:
    """The sum, accumulated in float64 where the device has it."""
    if isinstance(array := readable(array), np.ndarray):
        return float(np.add.reduce(array, None, np.float64))
    return float(namespace(array).sum(Place.of(array).widened().receive(array)))


def largest(array: Array) -> float:
    """max |array|."""
    if isinstance(array := readable(array), np.ndarray):
        return float(_largest_on_host(array))
    return float(namespace(array).max(abs(array)))


def _largest_on_host(array: HostArray) -> Any:
    if array.size < 10_000 or array.dtype.kind != "f":
        sizes = abs(array)
        return sizes.item(sizes.argmax())  # a reduction takes longer to set up
    return np.maximum(array.max(), -array.min())  # spares a temporary


def all_finite(array: Array) -> bool:
    if isinstance(array := readable(array), np.ndarray):
        return bool(np.count_nonzero(np.isfinite(array)) == array.size)
    xp = namespace(array)
    return bool(xp.all(xp.isfinite(array)))


def finite(potential: Array) -> Array:
    """With 0 where it is not finite. An empty atom may be forbidden every partner; any potential then suits it."""
    xp = namespace(potential)
    return xp.where(xp.isfinite(potential), potential, 0.0)


def precision(array: Array) -> float:
    """The machine epsilon of `array`."""
    return 2.0**-52 if is_wide(array) else 2.0**-23


def item_size(array: Array) -> int:
    """The bytes in a real number of `array`."""
    return 8 if is_wide(array) else 4


# `where` leaks NaN gradients from the branch that it drops, so these mask their argument first.


def log(weights: Array) -> Array:
    """The logarithm, −inf at zero."""
    xp = namespace(weights)
    positive = weights > 0
    return xp.where(positive, xp.log(xp.where(positive, weights, 1.0)), -math.inf)


def divide(top: Array, bottom: Array, otherwise: float = 0.0) -> Array:
    """top / bottom, and `otherwise` where bottom is zero."""
    xp = namespace(bottom)
    nonzero = bottom != 0
    return xp.where(nonzero, top / xp.where(nonzero, bottom, 1.0), otherwise)


def power(base: Array, exponent: float) -> Array:
    """base ** exponent for base ≥ 0, with gradient 0 at 0 where the slope is infinite."""
    if exponent == 1:
        return base
    if exponent > 1 or not adapter_of(base).tracks_gradient(base):
        return base**exponent
    xp = namespace(base)
    positive = base > 0
    return xp.where(positive, xp.where(positive, base, 1.0) ** exponent, 0.0)


def masked_product(masses: Array, costs: Array) -> Array:
    """masses · costs, with 0 · ∞ = 0."""
    if type(costs) is np.ndarray and all_finite(costs):
        return masses * costs
    xp = namespace(costs)
    return masses * xp.where((masses == 0) & xp.isinf(costs), 0.0, costs)


def inner_product(masses: Array, costs: Array) -> Array:
    """Σ masses · costs, with 0 · ∞ = 0."""
    terms = masked_product(masses, costs)
    return np.add.reduce(terms, None) if type(terms) is np.ndarray else namespace(terms).sum(terms)


def exp(exponents: Array) -> Array:
    """exp, flushed to zero before it reaches the subnormal numbers, which are very slow."""
    xp = namespace(exponents)
    least = math.log(xp.finfo(exponents.dtype).smallest_normal) + 1
    vanishing = exponents < least
    return xp.where(vanishing, 0.0, xp.exp(xp.where(vanishing, 0.0, exponents)))


def logsumexp(values: Array, axis: int = -1) -> Array:
    xp = namespace(values)
    peak = adapter_of(values).detach(xp.max(values, axis=axis, keepdims=True))
    shift = xp.where(xp.isfinite(peak), peak, 0.0)
    # Terms below e^-60 of the peak cannot change the sum; flooring them keeps clear of subnormals.
    sums = xp.sum(xp.exp(xp.maximum(values - shift, full((), -60.0, values))), axis=axis)
    return xp.log(sums) + xp.squeeze(peak, axis=axis)
