"""What a solver needs from an array library that the Array API does not give."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, ClassVar, TypeAlias

import array_api_extra as xpx
import numpy as np

from otframe.errors import BackendError, GradientError

Array: TypeAlias = Any
HostArray: TypeAlias = np.ndarray[Any, Any]

#: A soft-min holds about five tiles at once, and a backward pass four times that: 0.3 and 1.3 GiB in float64.
#: An operation on one tile still takes several times as long as launching it.
GPU_TILE_SIZE = 2**23


class Adapter:
    """Connects one array library to otframe; pass a subclass to `register_backend`.

    A subclass gives `name`, `owns` and `namespace`. The other methods have defaults that use only the
    Array API and DLPack, for a library without automatic differentiation.
    """

    name: ClassVar[str]
    #: What to tell a user whose `namespace()` raises ImportError.
    install_hint: ClassVar[str] = "Install it"
    #: Whether the library has automatic differentiation, and the methods for it below are given.
    differentiates: ClassVar[bool] = False

    def owns(self, array: object) -> bool:
        """Whether this is one of the library's arrays. Must depend on its type alone."""
        raise TypeError(f"{type(self).__name__} must define owns(array).")

    def namespace(self) -> Any:
        """The library's Array API namespace. Import the library here, not before."""
        raise TypeError(f"{type(self).__name__} must define namespace().")

    # Devices

    def devices(self) -> list[Any]:
        return list(self.namespace().__array_namespace_info__().devices())

    def device(self, spec: Any) -> Any:
        """The library's device object for what a user wrote; `None` is the default device."""
        if spec is None:
            return self.namespace().__array_namespace_info__().default_device()
        for device in self.devices():
            if spec == device or str(spec) == self.device_name(device):
                return device
        raise self._no_such_device(spec)

    def device_name(self, device: Any) -> str:
        return str(device)

    def _no_such_device(self, spec: Any) -> BackendError:
        names = ", ".join(f'"{self.name}:{self.device_name(device)}"' for device in self.devices())
        return BackendError(f"{self.name} has no device {str(spec)!r} here. Pick one of: {names}.")

    def has_float64(self, device: Any) -> bool:
        return "float64" in self.namespace().__array_namespace_info__().dtypes(device=device)

    def activate(self, device: Any) -> AbstractContextManager[Any]:
        """The context in which a solve on `device` runs."""
        return nullcontext()

    def tile_size(self, device: Any) -> int:
        """How many numbers a temporary array of a matrix-free pass may hold."""
        return 2**18

    # Transfer

    def to_host(self, array: Array) -> HostArray:
        return np.from_dlpack(array, device="cpu")

    def from_host(self, array: HostArray, device: Any) -> Array:
        return self.namespace().asarray(array, device=device, copy=True)

    def to_device(self, array: Array, device: Any) -> Array:
        return array.to_device(device)

    def shares_host_memory(self, array: Array) -> bool:
        """Whether `to_host` is free, which lets the compiled CPU kernels work on this array."""
        return False

    # Arithmetic

    def scatter_add(self, indices: Array, values: Array, size: int) -> Array:
        """Sum the rows of real floating-point `values` into `size` bins."""
        sums = np.zeros((size, *values.shape[1:]), self.to_host(values).dtype)
        np.add.at(sums, self.to_host(indices), self.to_host(values))
        return self.from_host(sums, values.device)

    def solve_regular(self, matrix: Array, right: Array) -> Array:
        """Solve systems of one batch shape, without waiting on the device: a singular one is not finite."""
        xp = self.namespace()
        try:
            return xp.linalg.solve(matrix, right)
        except np.linalg.LinAlgError:
            return xp.full_like(right, xp.nan)

    def _smallest_columns(self, matrix: Array, k: int) -> Array:
        return xpx.argpartition(matrix, k - 1, axis=1, xp=self.namespace())[:, :k]

    def _take(self, array: Array, indices: Array) -> Array:
        return self.namespace().take(array, indices, axis=0)

    def snapshot(self, array: Array) -> Array:
        """A copy that later writes to `array` do not reach."""
        return self.namespace().asarray(array, copy=True)

    # Automatic differentiation

    def tracks_gradient(self, array: Array) -> bool:
        """Whether operations on `array` are being recorded right now."""
        return False

    def detach(self, array: Array) -> Array:
        return array

    def no_gradients(self) -> AbstractContextManager[Any]:
        return nullcontext()

    def recompute(self, function: Callable[[], Array]) -> Array:
        """`function()`, with its temporaries computed again in the backward pass instead of kept."""
        return function()

    def pullback(
        self, function: Callable[..., Sequence[Array]], inputs: Sequence[Array], gradients: Sequence[Array]
    ) -> Sequence[Array | None]:
        """The gradients of `inputs`, given those of `function(*inputs)`. Records even in a backward pass."""
        raise GradientError(f"The {self.name} backend has no automatic differentiation; use torch.")

    def with_backward(
        self, outputs: Sequence[Array], inputs: Sequence[Array], backward: Callable[..., Sequence[Array]]
    ) -> tuple[Array, ...]:
        """Constant `outputs`, made to depend on `inputs` through `backward(*output_gradients)`."""
        raise GradientError(f"The {self.name} backend has no automatic differentiation; use torch.")
