from __future__ import annotations

import sys
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any

from otframe.backends.adapter import GPU_TILE_SIZE, Adapter, Array, HostArray
from otframe.errors import GradientError


@cache
def _torch() -> Any:
    import torch

    return torch


class TorchAdapter(Adapter):
    name = "torch"
    install_hint = "Install it with `pip install torch` (the `torch` extra)"
    differentiates = True

    def owns(self, array: object) -> bool:
        return "torch" in sys.modules and isinstance(array, _torch().Tensor)

    def namespace(self) -> Any:
        import array_api_compat.torch

        return array_api_compat.torch

    def devices(self) -> list[Any]:
        torch = _torch()
        names = ["cpu", *(f"cuda:{index}" for index in range(torch.cuda.device_count()))]
        return [torch.device(name) for name in names + ["mps:0"] * torch.backends.mps.is_available()]

    def device(self, spec: Any) -> Any:
        try:
            return _torch().empty(0, device=spec).device
        except (RuntimeError, AssertionError, ImportError, TypeError) as error:
            raise self._no_such_device(spec) from error

    def has_float64(self, device: Any) -> bool:
        return bool(device.type != "mps")

    def activate(self, device: Any) -> AbstractContextManager[Any]:
        torch = _torch()
        # Autocast would run the solver's matrix products in half precision.
        casts = torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type)
        return torch.autocast(device.type, enabled=False) if casts else nullcontext()

    def tile_size(self, device: Any) -> int:
        return 2**20 if device.type == "cpu" else GPU_TILE_SIZE

    def to_host(self, array: Array) -> HostArray:
        host: HostArray = array.numpy(force=True)
        return host

    def from_host(self, array: HostArray, device: Any) -> Array:
        shareable = array.flags.behaved and (not array.ndim or min(array.strides) >= 0)
        tensor = _torch().from_numpy(array if shareable else array.copy())
        return tensor if tensor.device == device else tensor.to(device)

    def to_device(self, array: Array, device: Any) -> Array:
        return array.to(device)

    def shares_host_memory(self, array: Array) -> bool:
        return bool(array.is_cpu)

    def scatter_add(self, indices: Array, values: Array, size: int) -> Array:
        return values.new_zeros((size, *values.shape[1:])).index_add(0, indices, values)

    def solve_regular(self, matrix: Array, right: Array) -> Array:
        return _torch().linalg.solve_ex(matrix, right).result

    def _smallest_columns(self, matrix: Array, k: int) -> Array:
        # array-api-extra's argpartition builds its indices on the default device, and reads masks.
        return matrix.topk(k, dim=1, largest=False, sorted=False).indices

    def _take(self, array: Array, indices: Array) -> Array:
        # The portable `take` spends three more passes on negative indices.
        return array.index_select(0, indices)

    def snapshot(self, array: Array) -> Array:
        # A parameter stays live, so that an optimiser's in-place steps reach the next solve.
        return array if array.requires_grad else array.clone()

    def tracks_gradient(self, array: Array) -> bool:
        return bool(array.requires_grad and _torch().is_grad_enabled())

    def detach(self, array: Array) -> Array:
        return array.detach() if array.requires_grad else array

    def no_gradients(self) -> AbstractContextManager[Any]:
        context: AbstractContextManager[Any] = _torch().no_grad()
        return context

    def recompute(self, function: Callable[[], Array]) -> Array:
        from torch.utils.checkpoint import checkpoint

        return checkpoint(function, use_reentrant=False, preserve_rng_state=False)

    def pullback(
        self, function: Callable[..., Sequence[Array]], inputs: Sequence[Array], gradients: Sequence[Array]
    ) -> Sequence[Array | None]:
        torch = _torch()
        leaves = [array.detach().requires_grad_() for array in inputs]
        with torch.enable_grad(), self.activate(leaves[0].device):
            pairs = zip(function(*leaves), gradients, strict=True)
            live = [pair for pair in pairs if self.owns(pair[0]) and pair[0].requires_grad]
            if not live:
                return [None] * len(leaves)
            outputs, seeds = zip(*live, strict=True)
            return torch.autograd.grad(outputs, leaves, seeds, allow_unused=True)

    def with_backward(
        self, outputs: Sequence[Array], inputs: Sequence[Array], backward: Callable[..., Sequence[Array]]
    ) -> tuple[Array, ...]:
        return tuple(_custom_function().apply(tuple(outputs), backward, *inputs))


@cache
def _custom_function() -> Any:
    import torch

    class Transport(torch.autograd.Function):
        @staticmethod
        def forward(ctx: Any, outputs: Sequence[Array], backward: Any, *inputs: Array) -> tuple[Array, ...]:
            ctx.rule = backward
            ctx.versions = [(array, array._version) for array in inputs if array.requires_grad]
            return tuple(output.detach().clone() for output in outputs)

        @staticmethod
        def backward(ctx: Any, *gradients: Array) -> tuple[Array, ...]:
            if torch.is_grad_enabled():
                raise GradientError(
                    "A solve has first derivatives only. Differentiate it without create_graph=True."
                )
            if any(array._version != version for array, version in ctx.versions):
                raise GradientError(
                    "An input was changed in place after the solve. Call backward() before the optimiser's step."
                )
            return None, None, *ctx.rule(*gradients)

    return Transport
