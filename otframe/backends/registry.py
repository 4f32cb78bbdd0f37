"""Find the adapter for a backend's name or for an array."""

from __future__ import annotations

from typing import Any, TypeVar

from otframe.backends.adapter import Adapter
from otframe.backends.cupy_adapter import CuPyAdapter
from otframe.backends.numpy_adapter import NumPyAdapter
from otframe.backends.strict_adapter import StrictAdapter
from otframe.backends.torch_adapter import TorchAdapter
from otframe.errors import BackendError, InputError

AdapterOrClass = TypeVar("AdapterOrClass", bound=Adapter | type[Adapter])

NUMPY = NumPyAdapter()
_by_name: dict[str, Adapter] = {a.name: a for a in (NUMPY, TorchAdapter(), CuPyAdapter(), StrictAdapter())}
_by_type: dict[type, Adapter | None] = {}
_namespaces: dict[type, Any] = {}


def register_backend(adapter: AdapterOrClass) -> AdapterOrClass:
    """Add an array library. Takes an `Adapter` or its class, so it also works as a decorator."""
    instance = adapter() if isinstance(adapter, type) else adapter
    if not isinstance(instance, Adapter) or not isinstance(getattr(instance, "name", None), str):
        raise InputError(
            f"register_backend takes a subclass of otframe.Adapter with a name, not {adapter!r}."
        )
    _by_name[instance.name] = instance
    _by_type.clear()
    _namespaces.clear()
    return adapter


def adapters() -> list[Adapter]:
    return list(_by_name.values())


def adapter_named(name: str) -> Adapter:
    if name not in _by_name:
        raise BackendError(
            f"There is no backend {name!r}. Pick one of {', '.join(_by_name)}, or add it with register_backend."
        )
    adapter = _by_name[name]
    try:
        adapter.namespace()
    except ImportError as error:
        raise BackendError(
            f'The {name} backend cannot import its library ({error}). {adapter.install_hint}, or pick "numpy".'
        ) from error
    return adapter


def find_adapter(value: object) -> Adapter | None:
    """The adapter that owns `value`, or `None` if it is not an array. The latest registration wins."""
    kind = type(value)
    try:
        return _by_type[kind]
    except KeyError:
        owner = _by_type[kind] = next((a for a in reversed(adapters()) if a.owns(value)), None)
        return owner


def adapter_of(array: object) -> Adapter:
    """As `find_adapter`, with NumPy's for lists and numbers."""
    return _by_type.get(type(array)) or find_adapter(array) or NUMPY


def namespace(array: object) -> Any:
    """The Array API namespace of `array`."""
    try:
        return _namespaces[type(array)]
    except KeyError:
        xp = _namespaces[type(array)] = adapter_of(array).namespace()
        return xp
