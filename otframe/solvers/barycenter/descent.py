"""Accelerate a map that improves an objective at every step."""

from __future__ import annotations

from collections.abc import Callable

from otframe.backends import Array, namespace
from otframe.solvers.loop import Run, Step
from otframe.solvers.scaling.anderson import Anderson
from otframe.solvers.scaling.scheme import Sweep

_MAX_ITER, _PATIENCE = 10_000, 500


def descend(sweep: Callable[[Array], Sweep], start: Array, length: float, run: Run) -> Array:
    """The fixed point of `sweep`, or the best point found when `run` ends. `length` is the scale of the entries."""
    method = Anderson(sweep, start, namespace(start).ones_like(start), length / 20)

    def step() -> Step:
        count = run.stride
        for _ in range(count):
            method.advance()
        return Step(float(method.best.residual), count)

    run.iterate(step, default_max_iter=_MAX_ITER, patience=_PATIENCE)
    return method.best.image
