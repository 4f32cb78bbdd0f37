"""Entropic transport between clouds."""

import numpy as np

import otframe as otf
from benchmarks.harness import Runners, close, race
from benchmarks.workloads import clouds, mean_cost, uniform


def pot_transport_cost(x, y, epsilon):
    import ot

    # POT stops on the L2 error of one marginal; this is the loosest threshold that bounds the L1 error by 1e-6.
    threshold = 1e-6 / np.sqrt(len(y))
    return ot.sinkhorn2(
        uniform(len(x)), uniform(len(y)), ot.dist(x, y), epsilon, stopThr=threshold, numItermax=10**6
    )


@race("entropic", "2000×2000, d=2, ε = 0.01 c̄", "POT `sinkhorn`", 5, 15)
def entropic(seed, put):
    x, y = clouds(2000, 2000, 2, seed)
    epsilon, sent = 0.01 * mean_cost(x, y), (put(x), put(y))
    return Runners(
        lambda: otf.solve(otf.Balanced(*sent, epsilon=epsilon)).transport_cost,
        lambda: pot_transport_cost(x, y, epsilon),
        close(1e-4),
    )


@race("entropic-sharp", "the same, ε = 0.001 c̄", "POT on the row above", 1.5, 5)
def entropic_sharp(seed, put):
    x, y = clouds(2000, 2000, 2, seed)
    epsilon, sent = 0.001 * mean_cost(x, y), (put(x), put(y))
    return Runners(
        lambda: otf.solve(otf.Balanced(*sent, epsilon=epsilon)),
        lambda: pot_transport_cost(x, y, 10 * epsilon),
        lambda solution, blurrier: solution.certificate().gap < 1e-4 and solution.transport_cost < blurrier,
    )


@race("softmin", "one matrix-free pass, 20,000², d=3, float32", "KeOps", 15, 30)
def softmin(seed, put):
    x, y = clouds(20_000, 20_000, 3, seed, np.float32)
    epsilon, g = (
        0.01 * mean_cost(x, y),
        np.random.default_rng(seed).normal(size=len(y)).astype(np.float32) / 10,
    )
    sent = put(x), put(y), put(g)

    def keops():
        from pykeops.numpy import LazyTensor

        costs = ((LazyTensor(x[:, None]) - LazyTensor(y[None])) ** 2).sum(-1)
        scale = LazyTensor(np.float32([1 / epsilon]))
        return -epsilon * ((LazyTensor(g[None, :, None]) - costs) * scale).logsumexp(axis=1)[:, 0]

    return Runners(
        lambda: otf.geometry.PointCloud(*sent[:2], memory_budget=0).softmin(sent[2], epsilon),
        keops,
        lambda ours, theirs: np.allclose(ours, theirs, atol=1e-4),
        compiles=True,
    )
