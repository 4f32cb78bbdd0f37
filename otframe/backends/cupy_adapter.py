from __future__ import annotations

import sys
from contextlib import AbstractContextManager
from typing import Any

from otframe.backends.adapter import Adapter, Array, HostArray
from otframe.errors import BackendError


def _cupy() -> Any:
    import cupy

    return cupy


class CuPyAdapter(Adapter):
    name = "cupy"
    install_hint = (
        "Install it with `pip install cupy-cuda12x` or `cupy-cuda13x` (the `cuda12` and `cuda13` extras)"
    )

    def owns(self, array: object) -> bool:
        return "cupy" in sys.modules and isinstance(array, _cupy().ndarray)

    def namespace(self) -> Any:
        _cupy()
        import array_api_compat.cupy

        return array_api_compat.cupy

    def devices(self) -> list[Any]:
        cuda = _cupy().cuda
        try:
            return [cuda.Device(index) for index in range(cuda.runtime.getDeviceCount())]
        except cuda.runtime.CUDARuntimeError:
            return []

    def device(self, spec: Any) -> Any:
        if not self.devices():
            raise BackendError('CuPy finds no CUDA device. Check the driver, or pick backend="numpy".')
        if spec is None or spec == "cuda":
            return _cupy().cuda.Device()
        return super().device(f"cuda:{spec}" if str(spec).isdigit() else spec)

    def device_name(self, device: Any) -> str:
        return f"cuda:{device.id}"

    def has_float64(self, device: Any) -> bool:
        return True

    def activate(self, device: Any) -> AbstractContextManager[Any]:
        context: AbstractContextManager[Any] = _cupy().cuda.Device(device.id)
        return context

    def tile_size(self, device: Any) -> int:
        return 2**25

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

    def snapshot(self, array: Array) -> Array:
        with self.activate(array.device):
            return array.copy()
