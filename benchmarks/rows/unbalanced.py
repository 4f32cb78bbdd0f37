"""Relaxed marginals, the bottleneck problem and other regularisers."""

import numpy as np

import otframe as otf
from benchmarks.harness import Runners, close, race, trial
from benchmarks.workloads import clouds, mean_cost, uniform


@race("unbalanced", "entropic row, target mass 1.5, penalty KL(c̄)", "POT translation-invariant", 2.5, 8)
def unbalanced(seed, put):
    x, y = clouds(2000, 2000, 2, seed)
    a, b, scale = uniform(2000), 1.5 * uniform(2000), mean_cost(x, y)
    source, target = (put(x), put(a)), (put(y), put(b))

    def ours():
        measures = otf.Measure(*source), otf.Measure(*target)
        problem = otf.Unbalanced(*measures, penalty=otf.divergences.KL(scale), epsilon=0.01 * scale)
        return otf.solve(problem).transport_cost

    def pot():
        import ot

        costs = ot.dist(x, y)
        plan = ot.unbalanced.sinkhorn_unbalanced(
            a, b, costs, 0.01 * scale, scale, method="sinkhorn_translation_invariant", numItermax=10**6
        )
        return np.vdot(plan, costs)

    return Runners(ours, pot, close(1e-4))


def _surplus(n, seed, put):
    """Two measures, the second of mass 1.5, and their mean cost."""
    x, y = clouds(n, n, 2, seed)
    return otf.Measure(put(x)), otf.Measure(put(y), put(1.5 * uniform(n))), mean_cost(x, y)


@trial("unbalanced-exact", "3000×3000, d=2, target mass 1.5, penalty KL(c̄), ε = 0")
def unbalanced_exact(seed, put):
    source, target, scale = _surplus(3000, seed, put)
    return lambda: otf.solve(otf.Unbalanced(source, target, penalty=otf.divergences.KL(scale)))


@trial("partial-exact", "4000×4000, d=2, target mass 1.5, mass 0.7")
def partial_exact(seed, put):
    source, target, _ = _surplus(4000, seed, put)
    return lambda: otf.solve(otf.Partial(source, target, mass=0.7))


@trial("bottleneck", "2000×2000, d=2")
def bottleneck(seed, put):
    x, y = map(put, clouds(2000, 2000, 2, seed))
    return lambda: otf.solve(otf.Bottleneck(x, y))


@trial("chi-square", "1000×1000, d=2, regulariser ChiSquare, ε = 0.001 c̄")
def chi_square(seed, put):
    x, y = clouds(1000, 1000, 2, seed)
    options = {"epsilon": 0.001 * mean_cost(x, y), "regularizer": otf.divergences.ChiSquare()}
    return lambda: otf.solve(otf.Balanced(put(x), put(y), **options))
