"""What every way to follow a flow shares: recording its steps, and saying where it failed."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from otframe.backends.arrays import on_cpu
from otframe.backends.inputs import as_count, as_number
from otframe.backends.node import first_array
from otframe.errors import ConvergenceError, require_fits
from otframe.measures.trajectory import Trajectory
from otframe.problems.report import Status
from otframe.solvers.loop import Run

_DEVICE_STRIDE = 10


def march(
    advance: Callable[[float, float], Any],
    start: Any,
    duration: float,
    steps: int,
    every: int = 1,
    overflows: Callable[[], int] = lambda: 0,
) -> Trajectory:
    """Record the measures that `advance(t, step)` gives.

    `overflows` reads how many of the latest steps have not been finite; on a device, it is called once in ten.
    """
    duration = as_number(duration, "duration", strict=True)
    steps, every, like = as_count(steps, "steps"), as_count(every, "every"), first_array(start)
    assert like is not None
    size = 8 * math.prod(like.shape) * (steps // every + 2)
    require_fits(f"A trajectory of {steps} steps", size, "Keep fewer of them, with every=.")
    frames, stride = {0: start}, 1 if on_cpu(like) else _DEVICE_STRIDE

    def before(end: int) -> Trajectory:
        kept = [k for k in frames if k < end]
        return Trajectory([duration * k / steps for k in kept], [frames[k] for k in kept])

    def failure(k: int, cause: str) -> ConvergenceError:
        where = "The trajectory so far is this error's .solution."
        return ConvergenceError(f"The flow failed in step {k} of {steps}. {cause} {where}", before(k))

    for k in range(1, steps + 1):
        try:
            frame = advance(duration * (k - 1) / steps, duration / steps)
        except ConvergenceError as error:
            raise failure(k, str(error).partition(" The solution so far")[0]) from error
        if k % every == 0 or k == steps:
            frames[k] = frame
        if (k % stride == 0 or k == steps) and (lost := overflows()):
            raise failure(
                k + 1 - lost, "A number overflowed or became NaN. Take more steps, or check the field."
            )
    return before(steps + 1)


def require_converged(run: Run) -> None:
    if run.status is Status.INTERRUPTED:
        raise KeyboardInterrupt
    if run.status is not Status.CONVERGED:
        raise ConvergenceError(
            f"{run.solver} did not converge ({run.status}): the residual is {run.history[-1]:.2g} after "
            f"{run.iterations} iterations, and tol is {run.tol:.2g}. Raise max_iter or tol, or take shorter steps."
        )
