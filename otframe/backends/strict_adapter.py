from __future__ import annotations

import sys
from typing import Any

from otframe.backends.adapter import Adapter, Array, HostArray


class StrictAdapter(Adapter):
    """array-api-strict, whose pretend devices fail on any call that would not work on a GPU."""

    name = "strict"
    install_hint = "Install it with `pip install array-api-strict`"

    def owns(self, array: object) -> bool:
        return "array_api_strict" in sys.modules and isinstance(array, type(self.namespace().empty(0)))

    def namespace(self) -> Any:
        import array_api_strict

        return array_api_strict

    def device_name(self, device: Any) -> str:
        return repr(device).split("'")[1]

    def to_host(self, array: Array) -> HostArray:
        return super().to_host(array.to_device(self.device(None)))
