from __future__ import annotations

from typing import Any

import numpy as np

from otframe.backends.adapter import Adapter, Array, HostArray


class NumPyAdapter(Adapter):
    name = "numpy"

    def owns(self, array: object) -> bool:
        return isinstance(array, np.ndarray | np.inexact)

    def namespace(self) -> Any:
        return np

    def has_float64(self, device: Any) -> bool:
        return True

    def to_host(self, array: Array) -> HostArray:
        return np.asarray(array)

    def from_host(self, array: HostArray, device: Any) -> Array:
        return array if array.ndim else array[()]

    def to_device(self, array: Array, device: Any) -> Array:
        return array

    def shares_host_memory(self, array: Array) -> bool:
        return True

    def scatter_add(self, indices: Array, values: Array, size: int) -> Array:
        if values.ndim == 1 and values.dtype.kind == "f":
            return np.bincount(indices, values, size).astype(values.dtype, copy=False)
        return super().scatter_add(indices, values, size)

    def snapshot(self, array: Array) -> Array:
        copy = np.array(array, order="C")
        copy.setflags(write=False)
        return copy
