"""Exact transport between clouds."""

import otframe as otf
from benchmarks.harness import Runners, close, median_time, race, trial
from benchmarks.workloads import clouds, uniform, weights


def pot_exact(a, b, costs):
    import ot

    return ot.emd2(a, b, costs, numItermax=10**10)


def pot_clouds(x, y, a=None, b=None):
    import ot

    return pot_exact(uniform(len(x)) if a is None else a, uniform(len(y)) if b is None else b, ot.dist(x, y))


def ours(put, x, y, a=None, b=None):
    x, y, a, b = (None if array is None else put(array) for array in (x, y, a, b))
    return lambda: otf.solve(otf.Balanced(otf.Measure(x, a), otf.Measure(y, b))).value


@race("overhead", "exact, 8×8, declaring included", "POT `solve_sample`", 0.5, 1)
def overhead(seed, put):
    import ot

    x, y = clouds(8, 8, 2, seed)
    return Runners(ours(put, x, y), lambda: ot.solve_sample(x, y).value, close(1e-9))


@race("exact-small", "256×256, d=2", "faster of POT and SciPy", 1.5, 4)
def exact_small(seed, put):
    from scipy.optimize import linear_sum_assignment
    from scipy.spatial.distance import cdist

    x, y = clouds(256, 256, 2, seed)

    def assignment():
        costs = cdist(x, y, "sqeuclidean")
        return costs[linear_sum_assignment(costs)].mean()

    rival = min(assignment, lambda: pot_clouds(x, y), key=lambda runner: median_time(runner, 1.0))
    return Runners(ours(put, x, y), rival, close(1e-9))


@race("exact-2d", "4000×4000, d=2", "POT", 8, 25)
def exact_2d(seed, put):
    x, y = clouds(4000, 4000, 2, seed)
    return Runners(ours(put, x, y), lambda: pot_clouds(x, y), close(1e-9))


@race("exact-50d", "4000×3000, d=50, weighted", "POT", 4, 10)
def exact_50d(seed, put):
    data = *clouds(4000, 3000, 50, seed), weights(4000, seed), weights(3000, seed)
    return Runners(ours(put, *data), lambda: pot_clouds(*data), close(1e-9))


@race("exact-matrix", "the same, given as a cost matrix", "POT", 3, 8)
def exact_matrix(seed, put):
    import ot

    data = weights(4000, seed), weights(3000, seed), ot.dist(*clouds(4000, 3000, 50, seed))
    sent = [put(array) for array in data]
    return Runners(lambda: otf.solve(otf.Balanced(*sent)).value, lambda: pot_exact(*data), close(1e-9))


@race("exact-large", "50,000×50,000, d=2", "POT on 10,000×10,000", 1, 1)
def exact_large(seed, put):
    problem = [put(points) for points in clouds(50_000, 50_000, 2, seed)]
    smaller = clouds(10_000, 10_000, 2, seed)

    def both_right(solution, expected):
        return solution.certificate().gap < 1e-9 and close(1e-9)(ours(put, *smaller)(), expected)

    return Runners(lambda: otf.solve(otf.Balanced(*problem)), lambda: pot_clouds(*smaller), both_right)


def _size_trial(size):
    @trial(f"exact-{size // 1000}k", f"exact, {size:,} points a side, d=2")
    def prepare(seed, put):
        x, y = map(put, clouds(size, size, 2, seed))
        return lambda: otf.solve(otf.Balanced(x, y))


_size_trial(50_000)
_size_trial(250_000)
