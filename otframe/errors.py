"""Everything that otframe raises."""

from __future__ import annotations

from typing import Any

DEFAULT_MAX_BYTES = 4 * 2**30


class OTFrameError(Exception):
    """The base of every error below."""


class InputError(OTFrameError, ValueError):
    """An argument makes no sense as given."""


class BackendError(InputError):
    """The backend's library, device or precision is not available."""


class InfeasibleError(OTFrameError):
    """No plan meets the constraints."""


class NoSolverError(OTFrameError):
    """Every solver declined; the message gives each one's reason."""


class TooLargeError(OTFrameError):
    """The request needs more memory than its limit allows. Nothing was allocated."""


class GradientError(OTFrameError, RuntimeError):
    """Backpropagation reached a quantity that has no gradient."""


class _CarriesSolution(BaseException):
    solution: Any

    def __init__(self, message: str, solution: Any = None) -> None:
        super().__init__(message)
        self.solution = solution


class ConvergenceError(_CarriesSolution, OTFrameError):
    """The solver stopped short of the tolerance. `solution` is what it had reached."""


class Interrupted(_CarriesSolution, KeyboardInterrupt):
    """Ctrl-C during a solve. `solution` is what the solver had reached."""


class ConvergenceWarning(RuntimeWarning):
    """What `on_failure="warn"` issues in place of `ConvergenceError`."""


def require_fits(what: str, size: float, way_out: str, max_bytes: float = DEFAULT_MAX_BYTES) -> None:
    """Refuse an allocation of `size` bytes that is past the limit."""
    if size > max_bytes:
        raise TooLargeError(
            f"{what} would take {size / 2**30:.3g} GiB, past the limit of {max_bytes / 2**30:.3g} GiB. {way_out}"
        )
