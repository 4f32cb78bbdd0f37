"""The numba settings that every kernel shares."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numba

# Blanket fastmath assumes that there are no infinities, and forbidden pairs are infinite.
_VECTOR_FLAGS = {"reassoc", "contract", "nsz", "arcp"}


def _compiler(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    def compile_lazily(function: Callable[..., Any]) -> Any:
        settings = {"nogil": True, "error_model": "numpy", **options}
        try:
            return numba.njit(cache=True, **settings)(function)
        except RuntimeError:  # no writable cache directory: compile in every process
            return numba.njit(**settings)(function)

    return compile_lazily


#: Keeps the order of floating-point operations.
kernel = _compiler()
#: May reorder sums, so that they vectorise.
vector_kernel = _compiler(fastmath=_VECTOR_FLAGS)
