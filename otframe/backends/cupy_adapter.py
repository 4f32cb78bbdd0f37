from __future__ import annotations

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from types import ModuleType
from typing import Any

from otframe.backends.adapter import GPU_TILE_SIZE, Adapter, Array, HostArray
from otframe.errors import BackendError


@cache
def _cupy() -> Any:
    import cupy

    return cupy


@cache
def _namespace() -> ModuleType:
    """array-api-compat's, but for two functions that it writes with masks, each of which waits for the device."""
    cupy = _cupy()
    import array_api_compat.cupy as compat

    def clip(x: Array, /, min: Any = None, max: Any = None) -> Array:
        x = x if min is None else cupy.maximum(x, min)
        return x if max is None else cupy.minimum(x, max)

    def sign(x: Array, /) -> Array:
        return cupy.where(cupy.isnan(x), x, cupy.sign(x))

    xp = ModuleType(compat.__name__)
    vars(xp).update(vars(compat), clip=clip, sign=sign)
    return xp


class CuPyAdapter(Adapter):
    name = "cupy"
    install_hint = (
        "Install it with `pip install cupy-cuda12x` or `cupy-cuda13x` (the `cuda12` and `cuda13` extras)"
    )

    def owns(self, array: object) -> bool:
        return "cupy" in sys.modules and isinstance(array, _cupy().ndarray)

    def namespace(self) -> Any:
        return _namespace()

    def devices(self) -> list[Any]:
        cuda = _cupy().cuda
        try:
            return [cuda.Device(index) for index in range(cuda.runtime.getDeviceCount())]
        except cuda.runtime.CUDARuntimeError:
            return []

    def device(self, spec: Any) -> Any:
        if not self.devices():
            raise BackendError('CuPy finds no CUDA device. Check the driver, or pick backend="numpy".')
        if spec is None or str(spec) == "cuda":
            return _cupy().cuda.Device()
        index = str(getattr(spec, "id", spec)).removeprefix("cuda:")
        if not (index.isdigit() and int(index) < len(self.devices())):
            raise self._no_such_device(spec)
        return _cupy().cuda.Device(int(index))

    def device_name(self, device: Any) -> str:
        return f"cuda:{device.id}"

    def has_float64(self, device: Any) -> bool:
        return True

    @contextmanager
    def activate(self, device: Any) -> Iterator[None]:
        import cupyx

        # By default a factorisation that fails returns whatever it had reached.
        with _cupy().cuda.Device(device.id), cupyx.errstate(linalg="raise"):
            yield

    def tile_size(self, device: Any) -> int:
        return GPU_TILE_SIZE

    def to_host(self, array: Array) -> HostArray:
        host: HostArray = _cupy().asnumpy(array)
        return host

    def from_host(self, array: HostArray, device: Any) -> Array:
        with self.activate(device):
            return _cupy().asarray(array, blocking=True)  # host solvers reuse their buffers

    def to_device(self, array: Array, device: Any) -> Array:
        with self.activate(device):
            return _cupy().asarray(array)

    def scatter_add(self, indices: Array, values: Array, size: int) -> Array:
        with self.activate(values.device):
            sums = _cupy().zeros((size, *values.shape[1:]), values.dtype)
            _cupy().add.at(sums, indices, values)
        return sums

    def solve_regular(self, matrix: Array, right: Array) -> Array:
        import cupyx

        with cupyx.errstate(linalg="ignore"):
            return _cupy().linalg.solve(matrix, right)

    def snapshot(self, array: Array) -> Array:
        with self.activate(array.device):
            return array.copy()
