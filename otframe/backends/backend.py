"""Where arrays live, and the settings that choose where work is done."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from otframe.backends.adapter import Adapter, Array
from otframe.backends.registry import NUMPY, adapter_named, adapter_of, namespace
from otframe.errors import BackendError

_COMPLEX = {"float32": "complex64", "float64": "complex128"}
_chosen: ContextVar[Backend | None] = ContextVar("otframe_backend", default=None)
_kernels: ContextVar[bool | None] = ContextVar("otframe_kernels", default=None)


@dataclass(frozen=True)
class Backend:
    """An array library, with a device and a precision. `None` keeps what the arrays have, where possible.

    `Backend("torch", "cuda:1", "float32")`; the string `"torch:cuda:1"` gives the first two.
    """

    name: str
    device: Any = None
    dtype: Any = None

    def __post_init__(self) -> None:
        if self.dtype is None:
            return
        spelled = getattr(self.dtype, "__name__", None) or str(self.dtype).rpartition(".")[2]
        if spelled not in _COMPLEX:
            raise BackendError(f'A backend computes in "float32" or "float64", not {self.dtype!r}.')
        object.__setattr__(self, "dtype", spelled)

    def __str__(self) -> str:
        device = self.device
        if not isinstance(device, str | int | None):
            device = adapter_named(self.name).device_name(device)
        return (
            self.name + ("" if device is None else f":{device}") + (f" in {self.dtype}" if self.dtype else "")
        )


class Place(NamedTuple):
    """A `Backend` with nothing left open."""

    adapter: Adapter
    device: Any
    dtype: str

    @staticmethod
    def of(array: Array) -> Place:
        if type(array) in _HOST_TYPES and (known := _HOST_PLACES.get(array.dtype)):
            return known
        return Place(adapter_of(array), array.device, "float64" if is_wide(array) else "float32")

    def toward(self, backend: Backend | str) -> Place:
        """Where arrays from here go when they are sent to `backend`."""
        backend = parse_backend(backend)
        adapter = adapter_named(backend.name)
        stays = backend.device is None and adapter is self.adapter
        device = self.device if stays else adapter.device(backend.device)
        dtype = backend.dtype or self.dtype
        if dtype == "float64" and not adapter.has_float64(device):
            name = adapter.device_name(device)
            raise BackendError(
                f'{adapter.name}:{name} has no float64. Pick Backend("{adapter.name}", "{name}", "float32").'
            )
        return Place(adapter, device, dtype)

    def widened(self) -> Place:
        """The same place in float64, if the device has it."""
        if self.dtype == "float64" or not self.adapter.has_float64(self.device):
            return self
        return Place(self.adapter, self.device, "float64")

    def on_host(self) -> Place:
        return _HOST_PLACES[_FLOATS[self.dtype]]

    def receive(self, array: Array) -> Array:
        """`array` moved here, or itself if it is here already. Integers stay integers."""
        if type(array) is np.ndarray and array.dtype.char in _KEPT[self.dtype]:
            return array if self.adapter is NUMPY else self.adapter.from_host(array, self.device)
        origin = adapter_of(array)
        if origin is not self.adapter:
            host = origin.to_host(array)
            kept = host.dtype.char in _KEPT[self.dtype]
            return self.adapter.from_host(host if kept else self._cast(host), self.device)
        if array.device == self.device:
            return self._cast(array)
        # Of the two devices, only the one that holds float64 is sure to have it.
        if self.dtype == "float32":
            return origin.to_device(self._cast(array), self.device)
        return self._cast(origin.to_device(array, self.device))

    def _cast(self, array: Array) -> Array:
        xp = namespace(array)
        dtype = getattr(xp, self.dtype)
        if array.dtype == dtype or array.dtype == xp.int64 or xp.isdtype(array.dtype, ("integral", "bool")):
            return array
        if xp.isdtype(array.dtype, "complex floating"):
            dtype = getattr(xp, _COMPLEX[self.dtype])
        return array.astype(dtype, copy=False) if xp is np else xp.astype(array, dtype, copy=False)

    def backend(self) -> Backend:
        return Backend(self.adapter.name, self.device, self.dtype)


# Small solves spend much of their time asking where NumPy arrays are.
_HOST_TYPES = frozenset({np.ndarray, np.float32, np.float64})
_FLOATS = {name: np.dtype(name) for name in _COMPLEX}
_HOST_PLACES: dict[Any, Place] = {dtype: Place(NUMPY, "cpu", name) for name, dtype in _FLOATS.items()}
_KEPT = {"float32": "fFlq?", "float64": "dDlq?"}


def is_wide(array: Array) -> bool:
    """Whether it is in double precision."""
    dtype = array.dtype
    if type(array) in _HOST_TYPES:
        return dtype.char in "dD"
    xp = namespace(array)
    return bool(dtype == xp.float64 or dtype == xp.complex128)


def parse_backend(backend: Backend | str) -> Backend:
    if isinstance(backend, Backend):
        return backend
    if not isinstance(backend, str):
        raise BackendError(f'backend must be a Backend or a string such as "torch:cuda", not {backend!r}.')
    name, _, device = backend.strip().partition(":")
    return Backend(name, device or None)


def choose_place(home: Place, backend: Backend | str | None) -> Place:
    """The argument, then `use_backend`, then OTFRAME_BACKEND, then where the inputs are."""
    if backend is None:
        backend = _chosen.get() or os.environ.get("OTFRAME_BACKEND") or None
    return home if backend is None else home.toward(backend)


@contextmanager
def use_backend(backend: Backend | str) -> Iterator[None]:
    """Solve on `backend` inside this block, in this thread or task."""
    backend = parse_backend(backend)
    adapter_named(backend.name).device(backend.device)
    token = _chosen.set(backend)
    try:
        yield
    finally:
        _chosen.reset(token)


@contextmanager
def use_kernels(enabled: bool) -> Iterator[None]:
    """Switch the compiled CPU kernels on or off inside this block. Off runs the code that a GPU runs."""
    token = _kernels.set(bool(enabled))
    try:
        yield
    finally:
        _kernels.reset(token)


def kernels_enabled() -> bool:
    enabled = _kernels.get()
    return os.environ.get("OTFRAME_KERNELS") != "0" if enabled is None else enabled
