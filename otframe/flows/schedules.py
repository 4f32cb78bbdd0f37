"""The coefficients of an interpolation a(t) X + b(t) Y."""

from __future__ import annotations

from typing import Any

import numpy as np

from otframe.backends import HostArray
from otframe.errors import InputError

_STEP = 1e-6


def _linear(t: HostArray) -> tuple[HostArray, HostArray]:
    return 1 - t, t


def _trigonometric(t: HostArray) -> tuple[HostArray, HostArray]:
    return np.cos(np.pi / 2 * t), np.sin(np.pi / 2 * t)


class Schedule:
    """A name, or a function from times to (a, b). It is never called outside [0, 1]."""

    def __init__(self, given: Any) -> None:
        named = {"linear": _linear, "trigonometric": _trigonometric}
        self._function: Any = named.get(given) if isinstance(given, str) else given
        if not callable(self._function):
            raise InputError(f'schedule must be "linear", "trigonometric" or a function, not {given!r}.')
        ends = np.asarray(self._function(np.array([0.0, 1.0])), dtype=float)
        # Diffusion schedules stop a little short of their ends.
        if ends.shape != (2, 2) or not abs(ends - np.eye(2)).max() <= 0.05:
            raise InputError(
                "schedule must return the pair (a, b), which is (1, 0) at t = 0 and (0, 1) at t = 1; for these "
                f"two times it gave {ends.tolist()}."
            )

    def __call__(self, t: HostArray) -> list[HostArray]:
        """a, b, and their derivatives."""
        if t.min() < 0 or t.max() > 1 + _STEP:
            raise InputError(f"This field is defined for times in [0, 1], not {t.max():g}. Use duration=1.")
        before, now, after = (np.clip(t + shift, 0, 1) for shift in (-_STEP, 0, _STEP))
        rates = (np.array(self._function(after)) - np.array(self._function(before))) / (after - before)
        return [*np.array(self._function(now)), *rates]
