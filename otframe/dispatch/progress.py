"""Turn the `progress` argument into a callback."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from otframe.errors import InputError
from otframe.solvers.loop import Progress

Callback = Callable[[Progress], object]


@contextmanager
def reporter(progress: bool | Callback, solver: str) -> Iterator[Callback | None]:
    if callable(progress):
        yield progress
    elif progress is True:
        from tqdm.auto import tqdm

        with tqdm(desc=solver) as bar:

            def show(state: Progress) -> None:
                bar.set_postfix_str(f"residual {state.residual:.1e}, tol {state.tol:.0e}", refresh=False)
                bar.update(state.iteration - bar.n)

            yield show
    elif progress in (False, None):
        yield None
    else:
        raise InputError(f"progress must be True, False or a function of one argument, not {progress!r}.")
