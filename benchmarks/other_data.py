"""Time the main problems on other data, and the dispatcher's pick beside our other solvers."""

import argparse
import time

import numpy as np

import otframe as otf
from benchmarks.harness import duration, median_time
from benchmarks.workloads import OTHER_DATA, mean_cost, uniform

PROBLEMS = {
    "exact": lambda x, y: otf.Balanced(x, y),
    "entropic": lambda x, y: otf.Balanced(x, y, epsilon=0.01 * mean_cost(x, y)),
    "entropic-sharp": lambda x, y: otf.Balanced(x, y, epsilon=0.001 * mean_cost(x, y)),
    "unbalanced": lambda x, y: otf.Unbalanced(
        x,
        otf.Measure(y, 1.5 * uniform(len(y))),
        penalty=otf.divergences.KL(mean_cost(x, y)),
        epsilon=0.01 * mean_cost(x, y),
    ),
    "sliced": lambda x, y: otf.Sliced(x, y, directions=200),
}


class Outrun(Exception):
    pass


def seconds(declare, solver=None, limit=np.inf):
    """Infinite if the solver is still iterating at the limit."""

    def watch(progress):
        if progress.seconds > limit:
            raise Outrun

    try:
        start = time.perf_counter()
        solution = otf.solve(declare(), solver, progress=watch)
    except Outrun:
        return np.inf
    first = time.perf_counter() - start
    bounds = solution.certificate()
    if not bounds.gap <= 1e-3 * abs(float(solution.value)):
        raise SystemExit(f"{solution.solver} left {bounds} open on {solution.problem}")
    return min(first, median_time(lambda: otf.solve(declare(), solver), 0.2))


def cell(declare):
    """The pick's time, and another solver's if that is faster."""
    explanation, picked = otf.explain(declare()), seconds(declare)
    names = [
        candidate.solver.name
        for candidate in explanation.candidates
        if candidate.solver.name != explanation.solver and candidate.solver.declines(declare()) is None
    ]
    best, name = min(((seconds(declare, name, picked), name) for name in names), default=(np.inf, None))
    return duration(picked) + (f" ({name}: {duration(best)})" if best < picked else "")


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.other_data", description=__doc__)
    parser.add_argument("--data", nargs="+", choices=OTHER_DATA, default=list(OTHER_DATA))
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--size", type=int, default=2000)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    print("| " + " | ".join(["Data", *options.problems]) + " |")
    for name in options.data:
        x, y = OTHER_DATA[name](options.size, np.random.default_rng(options.seed))
        cells = [cell(lambda own=own, x=x, y=y: PROBLEMS[own](x, y)) for own in options.problems]
        print("| " + " | ".join([name, *cells]) + " |", flush=True)


if __name__ == "__main__":
    main()
