"""Two kinds of row: a race against a rival, and a trial of size with none."""

import math
import resource
import statistics
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

RACES: dict[str, "Race"] = {}
TRIALS: dict[str, "Trial"] = {}


@dataclass
class Runners:
    """Both go from the same arrays to the final answer. `check(ours, theirs)` says whether both are right."""

    ours: Callable[[], Any]
    rival: Callable[[], Any]
    check: Callable[[Any, Any], bool]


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


def _timed(function):
    start = time.perf_counter()
    answer = function()
    return time.perf_counter() - start, answer


def median_time(function, seconds=2.0):
    """The median after a warm-up. A first run of over 20 seconds has nothing to gain from one, and counts."""
    first, answer = _timed(function)
    if first > 20:
        return first, answer
    count = max(3 if first < 5 else 1, min(2000, int(seconds / first)))
    return statistics.median(_timed(function)[0] for _ in range(count)), answer


def run_race(name, seed, put, *, alone=False):
    runners = RACES[name].prepare(seed, put)
    runners.ours()  # compiles
    ours, answer = median_time(runners.ours)
    if alone:
        return ours, math.nan
    theirs, expected = median_time(runners.rival)
    if not runners.check(answer, expected):
        raise SystemExit(f"{name}: the answers disagree: {answer} against {expected}")
    return ours, theirs


def run_trial(name, seed, put):
    """Meant for a fresh process, whose peak memory is then the trial's."""
    seconds, answer = _timed(TRIALS[name].prepare(seed, put))
    if not isinstance(answer, str):
        answer = f"gap {answer.certificate().gap:.1e} on {float(answer.value):.4g}"
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return seconds, peak, answer
