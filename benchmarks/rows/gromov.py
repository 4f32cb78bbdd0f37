"""Gromov-Wasserstein: speed, the quality of the optima, and size."""

import numpy as np
from scipy.sparse.csgraph import shortest_path
from scipy.spatial.distance import cdist
from scipy.special import xlogy

import otframe as otf
from benchmarks.harness import Runners, race, trial
from benchmarks.workloads import clouds, uniform


def noisy_copy(x, noise, random):
    """Rotated, shuffled and jittered."""
    rotation = np.linalg.qr(random.normal(size=(x.shape[1],) * 2))[0]
    return random.permutation(x) @ rotation + noise * random.normal(size=x.shape)


def copies(n, seed):
    random = np.random.default_rng(seed)
    x = random.normal(size=(n, 3))
    return x, noisy_copy(x, 0.02, random)


def distortion(first, second, plan):
    p, q = plan.sum(1), plan.sum(0)
    return p @ first**2 @ p + q @ second**2 @ q - 2 * np.vdot(first @ plan, plan @ second.T)


def pot_value(first, second):
    import ot

    return ot.gromov.gromov_wasserstein2(first, second, uniform(len(first)), uniform(len(second)))


def no_worse(ours, theirs):
    return float(ours) <= theirs + 1e-6 * abs(theirs) + 1e-12


@race("gromov", "1000 points in 3-D, against a rotated, shuffled, noisy copy; value no worse", "POT", 2, 5)
def gromov(seed, put):
    x, y = copies(1000, seed)
    sent = put(x), put(y)
    return Runners(
        lambda: otf.solve(otf.GromovWasserstein(*sent)).value,
        lambda: pot_value(cdist(x, x), cdist(y, y)),
        no_worse,
    )


@race("gromov-entropic", "the same, ε = 0.05", "POT", 10, 30)
def gromov_entropic(seed, put):
    x, y = copies(1000, seed)
    sent, epsilon = (put(x), put(y)), 0.05

    def pot():
        import ot

        first, second = cdist(x, x), cdist(y, y)
        plan = ot.gromov.entropic_gromov_wasserstein(first, second, epsilon=epsilon)
        return distortion(first, second, plan) + epsilon * xlogy(plan, plan * plan.size).sum()

    return Runners(lambda: otf.solve(otf.GromovWasserstein(*sent, epsilon=epsilon)).value, pot, no_worse)


def seeded_pair(index, seed):
    """Two distance matrices: of noisy isometric clouds, relabelled graphs or unrelated clouds, in turn."""
    random = np.random.default_rng([seed, index])
    n, m, d = *random.integers(30, 150, size=2), random.integers(2, 4)
    if index % 3 == 1:
        edges = np.triu(random.random((n, n)) < 3 / n, 1)
        edges[random.integers(np.arange(1, n)), np.arange(1, n)] = True  # a random tree connects it
        hops, order = shortest_path(edges, directed=False, unweighted=True), random.permutation(n)
        return hops, hops[np.ix_(order, order)]
    x, y = clouds(n, m, d, random.integers(2**32))
    y = y if index % 3 else noisy_copy(x, 0.05, random)
    return cdist(x, x), cdist(y, y)


@trial(
    "gromov-optima", "50 seeded pairs of 30 to 150 atoms: noisy copies, relabelled graphs, unrelated clouds"
)
def gromov_optima(seed, put):
    pairs = [seeded_pair(index, seed) for index in range(50)]
    rivals = [pot_value(*pair) for pair in pairs]

    def compare():
        spaces = ([otf.Space(distance=put(matrix)) for matrix in pair] for pair in pairs)
        values = [float(otf.solve(otf.GromovWasserstein(*pair)).value) for pair in spaces]
        matched = sum(map(no_worse, values, rivals))
        better = 50 - sum(map(no_worse, rivals, values))
        return f"no worse than POT on {matched}, and better on {better}"

    return compare


@trial("gromov-large", "20,000 points in 3-D against a noisy copy, squared-Euclidean distances")
def gromov_large(seed, put):
    spaces = [otf.Space(put(points), otf.costs.SqEuclidean()) for points in copies(20_000, seed)]

    def solve():
        solution = otf.solve(otf.GromovWasserstein(*spaces))
        return f"value {float(solution.value):.4g}, residual {solution.residual:.0e}"

    return solve
