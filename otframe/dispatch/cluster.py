"""Run tasks on a Dask cluster, sending each array once and again only if its worker dies."""

from __future__ import annotations

import hashlib
import io
import pickle
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from typing import Any

import numpy as np

from otframe.backends import HostArray

_LEAST_SHARED_BYTES = 512  # a smaller array costs less than the reference to it
_ATTEMPTS = 5


def is_dask_client(value: object) -> bool:
    return "distributed" in sys.modules and isinstance(value, sys.modules["distributed"].Client)


def as_executor(executor: Any) -> Any:
    """A Dask client behind the `submit` of an executor; anything else as it is."""
    return _Executor(Store(executor)) if is_dask_client(executor) else executor


class Store:
    """Arrays that live on the workers, by their content. This process keeps them too, to replace a lost one."""

    def __init__(self, client: Any) -> None:
        self.client = client
        self.arrays: dict[bytes, HostArray] = {}
        self._futures: dict[bytes, Any] = {}

    def hold(self, array: HostArray) -> bytes:
        digest = hashlib.blake2b(f"{array.dtype}{array.shape}".encode(), digest_size=16)
        digest.update(np.ascontiguousarray(array).data)
        self.arrays.setdefault(digest.digest(), array)
        return digest.digest()

    def submit(self, function: Callable[..., Any], keys: Sequence[bytes], *arguments: Any) -> Call:
        """Start `function(arrays, *arguments)` near the arrays with these keys."""

        def start() -> Any:
            lost = [
                key for key in keys if key not in self._futures or self._futures[key].status != "finished"
            ]
            if lost:
                sent = self.client.scatter([self.arrays[key] for key in lost], hash=False)
                self._futures.update(zip(lost, sent, strict=True))
            return self.client.submit(function, [self._futures[key] for key in keys], *arguments, pure=False)

        return Call(start)


class Call:
    """A task that starts again when Dask cancels it, as it does when an array that it needs is lost."""

    def __init__(self, start: Callable[[], Any]) -> None:
        self._start, self._future = start, None
        self._attempts = 0
        self._retrying(lambda future: None)

    def result(self) -> Any:
        return self._retrying(lambda future: future.result())

    def cancel(self) -> None:
        if self._future is not None:
            self._future.cancel()

    def _retrying(self, use: Callable[[Any], Any]) -> Any:
        while True:
            try:
                self._future = self._future or self._start()
                return use(self._future)
            except (CancelledError, OSError):
                failed_there = self._future is not None and self._future.status == "error"
                self._future, self._attempts = None, self._attempts + 1
                if failed_there or self._attempts >= _ATTEMPTS:
                    raise


class _Executor:
    """Pickles each call with its arrays replaced by keys, on the way out and on the way back."""

    def __init__(self, store: Store) -> None:
        self._store = store

    def submit(self, function: Callable[..., Any], *arguments: Any) -> _Unpacking:
        keys: dict[int, tuple[bytes, HostArray]] = {}

        def key_of(array: HostArray) -> bytes:
            if id(array) not in keys:
                keys[id(array)] = self._store.hold(array), array
            return keys[id(array)][0]

        payload = _dumps((function, arguments), key_of)
        needed = list(dict.fromkeys(key for key, _ in keys.values()))
        return _Unpacking(
            self._store.submit(_run, needed, [key.hex() for key in needed], payload), self._store
        )


class _Unpacking:
    def __init__(self, call: Call, store: Store) -> None:
        self._call, self._store, self.cancel = call, store, call.cancel

    def result(self) -> Any:
        return _loads(self._call.result(), self._store.arrays)


def _run(arrays: list[HostArray], names: list[str], payload: bytes) -> bytes:
    held = dict(zip(map(bytes.fromhex, names), arrays, strict=True))
    function, arguments = _loads(payload, held)
    keys = {id(array): key for key, array in held.items()}
    return _dumps(function(*arguments), lambda array: keys.get(id(array)))


def _dumps(value: Any, key_of: Callable[[HostArray], bytes | None]) -> bytes:
    import cloudpickle  # comes with Dask, and carries lambdas

    class Pickler(cloudpickle.CloudPickler):
        def persistent_id(self, part: Any) -> bytes | None:
            shared = (
                type(part) is np.ndarray and part.nbytes >= _LEAST_SHARED_BYTES and not part.dtype.hasobject
            )
            return key_of(part) if shared else None

    stream = io.BytesIO()
    Pickler(stream).dump(value)
    return stream.getvalue()


def _loads(payload: bytes, arrays: dict[bytes, HostArray]) -> Any:
    class Unpickler(pickle.Unpickler):
        def persistent_load(self, key: bytes) -> HostArray:
            return arrays[key]

    return Unpickler(io.BytesIO(payload)).load()
