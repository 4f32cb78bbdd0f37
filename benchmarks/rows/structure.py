"""Transport on the line and the circle."""

import otframe as otf
from benchmarks.harness import Runners, close, race, trial
from benchmarks.workloads import clouds, weights

SIZE = 10**6


def weighted_samples(seed):
    x, y = clouds(SIZE, SIZE, 1, seed)
    return x[:, 0], weights(SIZE, seed), y[:, 0], weights(SIZE, seed + 1)


def solved(x, a, y, b, cost=None):
    return otf.solve(otf.Balanced(otf.Measure(x, a), otf.Measure(y, b), cost))


@race("line", "10⁶×10⁶, d=1, weighted", "POT `emd2_1d`", 1, 2)
def line(seed, put):
    import ot

    x, a, y, b = data = weighted_samples(seed)
    sent = [put(array) for array in data]
    return Runners(lambda: solved(*sent).value, lambda: ot.emd2_1d(x, y, a, b), close(1e-9))


@trial("circle", "exact, 10⁶ weighted points a side on a circle")
def circle(seed, put):
    sent = [put(array) for array in weighted_samples(seed)]
    return lambda: solved(*sent, otf.costs.Circle(2, period=6))


@trial("concave", "exact, 10⁶ points a side on the line, cost √|x − y|")
def concave(seed, put):
    x, y = map(put, clouds(SIZE, SIZE, 1, seed))
    return lambda: solved(x, None, y, None, otf.costs.Power(0.5))
