"""Kernels that allocate nothing, and so need not count references."""

from __future__ import annotations

from otframe.kernels.jit import _VECTOR_FLAGS, _compiler

#: Counting is atomic and is done for each array in each call, which can cost more than a short call's work.
lean_kernel = _compiler(_nrt=False, no_cfunc_wrapper=True)
#: For other kernels to call, never Python: compiling the entry from Python can take as long as the body.
inner_kernel = _compiler(_nrt=False, no_cfunc_wrapper=True, no_cpython_wrapper=True)
#: The same, and may reorder sums so that they vectorise.
inner_vector_kernel = _compiler(
    _nrt=False, no_cfunc_wrapper=True, no_cpython_wrapper=True, fastmath=_VECTOR_FLAGS
)
