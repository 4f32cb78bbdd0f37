"""Count the array operations and the host reads in a solver's loop, on a pretend device."""

from collections import Counter
from contextlib import ExitStack
from unittest import mock

import array_api_strict as strict

import otframe as otf
from otframe.backends.strict_adapter import StrictAdapter

DEVICE = "strict:device1"
_Array = type(strict.empty(0))
# A GPU must finish its queue to give a number, or an array whose shape depends on the data.
_READS = [
    *((_Array, name) for name in ("__bool__", "__complex__", "__float__", "__index__", "__int__")),
    *(
        (strict, name)
        for name in ("nonzero", "unique_all", "unique_counts", "unique_inverse", "unique_values")
    ),
    (StrictAdapter, "to_host"),
]
# Torch waits for these too, to check that they succeeded.
_FACTORISATIONS = ("cholesky", "eigh", "eigvalsh", "inv", "pinv", "solve", "svd", "svdvals")
# One operation each in the adapters of real devices, whatever the defaults do.
_NATIVE = ("scatter_add", "solve_regular")


def _masks(_, key):
    parts = key if isinstance(key, tuple) else (key,)
    return any(isinstance(part, _Array) and part.dtype == strict.bool for part in parts)


def count_work(problem, solver=None, **options):
    """The `iterations` that `Run.iterate` ran, and the `operations`, `reads` and `factorisations` in them.

    The work of inner solves is included, but not their iterations. Views count as operations.
    """
    counts, state = Counter(), Counter()

    def counted(function, kind, when=lambda *_: True):
        def wrapper(*arguments, **keywords):
            if state["loops"] and not state["native"] and when(*arguments):
                counts[kind] += 1
            return function(*arguments, **keywords)

        return wrapper

    def within(function, scope):
        def wrapper(*arguments, **keywords):
            state[scope] += 1
            try:
                return function(*arguments, **keywords)
            finally:
                state[scope] -= 1

        return wrapper

    patches = [
        (otf.Run, "iterate", within(otf.Run.iterate, "loops")),
        (_Array, "_new", staticmethod(counted(_Array._new, "operations"))),
        (_Array, "__getitem__", counted(_Array.__getitem__, "reads", _masks)),
        *((owner, name, counted(getattr(owner, name), "reads")) for owner, name in _READS),
        *(
            (strict.linalg, name, counted(getattr(strict.linalg, name), "factorisations"))
            for name in _FACTORISATIONS
        ),
        *(
            (StrictAdapter, name, counted(within(getattr(StrictAdapter, name), "native"), "operations"))
            for name in _NATIVE
        ),
    ]
    with ExitStack() as stack:
        for patch in patches:
            stack.enter_context(mock.patch.object(*patch))
        solution = otf.solve(problem.to(DEVICE), solver, on_failure="ignore", **options)
    counts["iterations"] = solution.iterations
    return counts
