"""Run GIL-free kernels over row blocks.

numba's own `parallel=True` can abort the process when it is entered from several threads or after a fork,
so the kernels are serial and a plain thread pool spreads them.
"""

from __future__ import annotations

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from itertools import pairwise
from typing import Any

_THREAD_VARIABLES = ("OTFRAME_NUM_THREADS", "NUMBA_NUM_THREADS", "OMP_NUM_THREADS")
_LEAST_SHARED_WORK = 400_000  # below this, waking a thread costs more than it saves
_MOST_WORK_A_CALL = 200_000_000  # return to Python this often, for Ctrl-C


def thread_count() -> int:
    """The first thread-count variable that is set, else the cores this process may use."""
    for variable in _THREAD_VARIABLES:
        setting = os.environ.get(variable, "").split(",")[0].strip()
        if setting.isdigit() and int(setting) > 0:
            return int(setting)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _pool(workers: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(workers, thread_name_prefix="otframe")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)  # a child inherits the pool but not its threads


def over_rows(kernel: Callable[..., Any], rows: int, work: float, *arguments: Any) -> list[Any]:
    """Call `kernel(start, stop, *arguments)` on blocks that cover `rows`; the results come in order.

    `work` is the whole job's size, in cost entries or operations as cheap.
    """
    if work < _LEAST_SHARED_WORK or rows < 2:
        return [kernel(0, rows, *arguments)]
    threads = thread_count()
    count = min(rows, threads * (1 + int(work) // (threads * _MOST_WORK_A_CALL)))
    blocks = list(pairwise(rows * block // count for block in range(count + 1)))
    results = []
    for first in range(0, count, threads):
        own, *others = blocks[first : first + threads]
        futures = [_pool(threads - 1).submit(kernel, *block, *arguments) for block in others]
        results.append(kernel(*own, *arguments))
        results.extend(future.result() for future in futures)
    return results
