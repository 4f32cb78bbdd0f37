"""Two kinds of row: a race against a rival, and a trial of size with none."""

import math
import re
import resource
import statistics
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

RACES: dict[str, "Race"] = {}
TRIALS: dict[str, "Trial"] = {}


@dataclass
class Runners:
    """Both go from the same arrays to the final answer. `check(ours, theirs)` says whether both are right.

    A rival that `compiles` gets its warm-up however long that takes.
    """

    ours: Callable[[], Any]
    rival: Callable[[], Any]
    check: Callable[[Any, Any], bool]
    compiles: bool = False


@dataclass
class Race:
    workload: str
    rival: str
    floor: float
    goal: float
    prepare: Callable[..., Runners]


@dataclass
class Trial:
    workload: str
    prepare: Callable[..., Callable[[], Any]]


def race(name, workload, rival, floor, goal):
    """Register `prepare(seed, put)`, where `put` sends a NumPy array to the library under test."""

    def register(prepare):
        RACES[name] = Race(workload, rival, floor, goal, prepare)
        return prepare

    return register


def trial(name, workload):
    """Register `prepare(seed, put)`, which returns the timed function.

    That returns a solution, whose certificate's gap is reported, or a phrase about its accuracy.
    """

    def register(prepare):
        TRIALS[name] = Trial(workload, prepare)
        return prepare

    return register


def close(tolerance):
    return lambda ours, theirs: math.isclose(float(ours), float(theirs), rel_tol=tolerance)


def duration(seconds):
    scale, unit = (1, "s") if seconds >= 1 else (1e3, "ms") if seconds >= 1e-3 else (1e6, "µs")
    return f"{float(f'{seconds * scale:.3g}'):g} {unit}"


def _timed(function):
    start = time.perf_counter()
    answer = function()
    return time.perf_counter() - start, answer


def median_time(function, seconds):
    """Of as many runs as fill that many seconds, and of at least three if they are short."""
    times, end = [], time.perf_counter() + seconds
    while not times or time.perf_counter() < end or (len(times) < 3 and times[0] < 2):
        times.append(_timed(function)[0])
    return statistics.median(times)


def run_race(name, seed, put, *, alone=False):
    """Our time and the rival's."""
    runners = RACES[name].prepare(seed, put)
    answer = runners.ours()  # compiles
    if alone:
        return median_time(runners.ours, 2.0), math.nan
    first, expected = _timed(runners.rival)
    if not runners.check(answer, expected):
        raise SystemExit(f"{name}: the answers disagree: {answer} against {expected}")
    if first > 20 and not runners.compiles:  # a warm-up would change little
        return median_time(runners.ours, 2.0), first
    return _alternated(runners.ours, runners.rival)


def _alternated(first, second):
    """Both times in the round with the median ratio. Rounds are short, since a machine's speed drifts."""
    rounds, end = [], time.perf_counter() + 5
    while len(rounds) < 3 or time.perf_counter() < end or len(rounds) % 2 == 0:
        rounds.append((median_time(first, 0.05), median_time(second, 0.05)))
    return sorted(rounds, key=lambda times: times[1] / times[0])[len(rounds) // 2]


def peak_memory():
    """Of this process, in bytes."""
    if sys.platform == "linux":  # there, `ru_maxrss` starts at the parent's peak
        return 1024 * int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def run_libraries(name, seed, puts):
    """Our time on the arrays of two libraries."""
    runners = [RACES[name].prepare(seed, put).ours for put in puts]
    for runner in runners:
        runner()
    return _alternated(*runners)


def run_trial(name, seed, put):
    """Meant for a fresh process, whose peak memory is then the trial's."""
    seconds, answer = _timed(TRIALS[name].prepare(seed, put))
    if not isinstance(answer, str):
        answer = f"gap {answer.certificate().gap:.1e} on {float(answer.value):.4g}"
    return seconds, peak_memory(), answer
