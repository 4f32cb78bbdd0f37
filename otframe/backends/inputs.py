"""Turn what users pass into checked floating-point arrays that live in one place."""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np

from otframe.backends.adapter import Array
from otframe.backends.arrays import all_finite, readable, to_host
from otframe.backends.backend import Place
from otframe.backends.registry import NUMPY, adapter_of, find_adapter, namespace
from otframe.errors import InputError

_DEFAULT = Place(NUMPY, "cpu", "float64")


def as_floats(value: Any, name: str, like: Array | None = None, *, allow_complex: bool = False) -> Array:
    """`value` in float32 or float64, in its own library. It may share memory with the input.

    Lists and integers have no precision of their own: they take `like`'s, or float64.
    """
    if type(value) is np.ndarray and (value.dtype == np.float64 or value.dtype == np.float32):
        return value
    if hasattr(value, "tocoo") or "sparse" in str(getattr(value, "layout", "")):
        raise InputError(
            f"{name} is a sparse matrix, whose absent entries could mean zero or forbidden. "
            "Make it dense for zeros, or wrap a SciPy one in otframe.geometry.SparseCost to forbid them."
        )
    array = value if adapter_of(value) is not NUMPY else _as_numpy(value, name)
    xp = namespace(array)
    if array is value and (array.dtype == xp.float64 or array.dtype == xp.float32):
        return array
    if xp.isdtype(array.dtype, "complex floating"):
        if not allow_complex:
            raise InputError(f"{name} must be real, not complex. Pass the real and imaginary parts as axes.")
        return array
    if xp.isdtype(array.dtype, "real floating") and not isinstance(value, list | tuple | float):
        return Place(adapter_of(array), array.device, _precision_for(array)).receive(array)
    wide = (like is None or Place.of(like).dtype == "float64") and adapter_of(array).has_float64(array.device)
    return xp.astype(array, xp.float64 if wide else xp.float32)


def _precision_for(array: Array) -> str:
    return "float64" if namespace(array).finfo(array.dtype).bits > 32 else "float32"


def _as_numpy(value: Any, name: str) -> Array:
    if np.ma.is_masked(value):
        raise InputError(f"{name} has masked entries. Drop or fill them first.")
    try:
        array = np.asarray(value)
        if array.dtype.kind == "O" and array.ndim:
            array = array.astype(np.float64)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{name} must be a rectangular array of numbers: {error}") from error
    if array.dtype.kind not in "biufc":
        raise InputError(f"{name} must be an array of numbers, not {type(value).__name__} of {array.dtype}.")
    return array if array.dtype.isnative else array.astype(array.dtype.newbyteorder())


def common_place(arrays: Iterable[Array]) -> Place:
    """Where arrays meet: NumPy arrays follow the others, and the widest precision wins."""
    common: Place | None = None
    wide = False
    for array in arrays:
        place = Place.of(array)
        wide = wide or place.dtype == "float64"
        if common is None or common.adapter is NUMPY:
            common = place
        elif place.adapter is not NUMPY and (place.adapter, place.device) != (common.adapter, common.device):
            raise InputError(
                f"The inputs are in two places, {common.backend()} and {place.backend()}. "
                "Move them to one, for instance with .to(backend)."
            )
    if common is None:
        return _DEFAULT
    return common.widened() if wide else common


def first_position(mask: Array) -> str:
    """Where `mask` is first true, as an index to show to a user."""
    return "[" + ", ".join(map(str, np.argwhere(to_host(mask))[0])) + "]"


def require_finite(array: Array, name: str) -> None:
    if not all_finite(array):
        where = first_position(~namespace(array).isfinite(array))
        raise InputError(f"{name}{where} is NaN or infinite. Drop or replace it.")


def require_weights(weights: Array, name: str) -> None:
    """Finite, non-negative and not all zero."""
    weights = readable(weights)
    xp = namespace(weights)
    least, most = (weights.min(), weights.max()) if xp is np else (xp.min(weights), xp.max(weights))
    if float(least) >= 0 and 0 < float(most) < math.inf:
        return
    require_finite(weights, name)
    if float(least) < 0:
        raise InputError(f"{name}{first_position(weights < 0)} is negative. Masses must be zero or more.")
    raise InputError(f"{name} are all zero, so the measure is empty. Give at least one atom some mass.")


def as_number(
    value: Any, name: str, *, least: float = 0.0, strict: bool = False, most: float = math.inf
) -> float:
    """A finite Python float in [least, most]; `strict` excludes `least`."""
    if adapter := find_adapter(value):
        if adapter.tracks_gradient(value):
            raise InputError(f"{name} is held fixed and has no gradient. Pass a plain number.")
        value = float(adapter.detach(value)) if value.ndim == 0 else value
    if isinstance(value, bool) or not isinstance(value, float | int | numbers.Real):
        raise InputError(f"{name} must be a number, not {value!r}.")
    number = float(value)
    if not (math.isfinite(number) and least <= number <= most) or (strict and number == least):
        floor = f"above {least:g}" if strict else f"at least {least:g}"
        ceiling = f" and at most {most:g}" if most < math.inf else ""
        raise InputError(f"{name} must be finite, {floor}{ceiling}; got {value!r}.")
    return number


def as_generator(seed: Any) -> np.random.Generator:
    """Random numbers come from NumPy on every backend, so that one seed gives one result."""
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"seed must be a whole number, at least 0, or a NumPy Generator; got {seed!r}."
        ) from error


def as_count(value: Any, name: str, *, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number, at least {least}; got {value!r}.")
    return int(value)
