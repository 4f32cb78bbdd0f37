"""The numba settings that every kernel shares."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numba

# Blanket fastmath assumes that there are no infinities, and forbidden pairs are infinite.
_VECTOR_FLAGS = {"reassoc", "contract", "nsz", "arcp"}


def _compiler(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    def compile_lazily(function: Callable[..., Any]) -> Any:
        settings = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, **options}
        try:
            return numba.njit(cache=True, **settings)(function)
        except RuntimeError:  # no writable cache directory: compile in every process
            return numba.njit(**settings)(function)

    return compile_lazily


#: Keeps the order of floating-point operations.
kernel = _compiler()
#: May reorder sums, so that they vectorise.
vector_kernel = _compiler(fastmath=_VECTOR_FLAGS)
#: Allocates nothing, so it skips the atomic reference counts that can cost more than a short call's work.
lean_kernel = _compiler(_nrt=False)
#: For other kernels to call, never Python: compiling the entry from Python can take as long as the body.
inner_kernel = _compiler(_nrt=False, no_cpython_wrapper=True)
#: The same, and may reorder sums so that they vectorise.
inner_vector_kernel = _compiler(_nrt=False, no_cpython_wrapper=True, fastmath=_VECTOR_FLAGS)
