"""Barycenters and multi-marginal transport."""

import numpy as np

import otframe as otf
from benchmarks.harness import Runners, race, trial
from benchmarks.workloads import clouds, image, mean_cost


def _pictures():
    return np.stack([image(name, 128) for name in ("camera", "coins", "moon", "horse")])


@race("barycenter", "four 128×128 images, debiased, ε = 0.002", "POT convolutional", 20, 100)
def barycenter(seed, put):
    images = _pictures()
    axis = np.linspace(0, 1, 128)  # POT's own
    sent, axes = [put(own) for own in images], [put(axis)] * 2

    def ours():
        grids = [otf.Measure.grid(own, axes) for own in sent]
        return otf.solve(otf.Barycenter(grids, epsilon=0.002, debiased=True))

    def pot():
        import ot

        return ot.bregman.convolutional_barycenter2d_debiased(images, 0.002, stopThr=1e-6)

    def objective(values):
        """Up to a constant, and by separate solves. Good answers differ in grain that it barely sees."""
        found, *grids = (otf.Measure.grid(own, [axis] * 2).normalized() for own in (values, *images))
        terms = [otf.solve(otf.Balanced(found, own, epsilon=0.002)).value for own in (found, *grids)]
        return np.mean(terms[1:]) - terms[0] / 2

    def agree(solution, theirs):
        reached, rivals = objective(np.asarray(solution.measure.values)), objective(theirs)
        return 0.9 * rivals < reached < rivals + 1e-7  # the `stabThr` that POT adds inside a log biases it

    return Runners(ours, pot, agree)


@trial(
    "multimarginal-chain", "20 marginals of 1000 points, ε = 0.01 c̄, with the end-to-end map and 1000 samples"
)
def chain(seed, put):
    points = [clouds(1000, 1000, 2, seed + s)[s % 2] for s in range(20)]
    epsilon, sent = 0.01 * mean_cost(*points[:2]), [put(own) for own in points]
    cost = otf.costs.PairwiseSum({(s, s + 1): otf.costs.SqEuclidean() for s in range(19)})

    def run():
        solution = otf.solve(otf.MultiMarginal(sent, cost, epsilon=epsilon))
        solution.plan.marginal(0, 19) @ sent[19], solution.plan.sample(1000)
        return solution

    return run
