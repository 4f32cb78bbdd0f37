"""Where both solvers resume from."""

from __future__ import annotations

import numpy as np

from otframe.backends import HostArray, to_host
from otframe.errors import InputError
from otframe.solvers.loop import Run


def warm_potential(run: Run, size: int) -> HostArray | None:
    """The target's potential in `run.init`; its cells hold it in float64, whatever the problem's precision."""
    if run.init is None:
        return None
    cells = getattr(run.init, "_diagram", None)
    last = (run.init.potentials or [None])[-1]
    g = cells.g if cells is not None else to_host(last) if hasattr(last, "shape") else np.empty(0)
    if g.shape != (size,):
        raise InputError(
            f"init has a potential on {g.shape[0]} atoms, but the target has {size}. Leave out init."
        )
    return np.nan_to_num(g.astype(np.float64), posinf=0.0, neginf=0.0)
