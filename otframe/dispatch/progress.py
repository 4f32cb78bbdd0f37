"""Turn the `progress` argument into a callback."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

from otframe.errors import InputError
from otframe.solvers.loop import Progress

Callback = Callable[[Progress], object]


def reporter(progress: bool | Callback, solver: str) -> AbstractContextManager[Callback | None]:
    if progress is False or progress is None:
        return nullcontext()
    if callable(progress):
        return nullcontext(progress)
    if progress is True:
        return _bar(solver)
    raise InputError(f"progress must be True, False or a function of one argument, not {progress!r}.")


@contextmanager
def _bar(solver: str) -> Iterator[Callback]:
    from tqdm.auto import tqdm

    with tqdm(desc=solver) as bar:

        def show(state: Progress) -> None:
            bar.set_postfix_str(f"residual {state.residual:.1e}, tol {state.tol:.0e}", refresh=False)
            bar.update(state.iteration - bar.n)

        yield show
