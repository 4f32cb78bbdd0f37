"""Training losses and batches."""

import numpy as np

import otframe as otf
from benchmarks.harness import Runners, close, race, trial
from benchmarks.workloads import clouds, mean_cost


@race(
    "divergence",
    "Sinkhorn divergence and gradient, 5000², d=3, float32, ε = 0.01 c̄",
    "GeomLoss multiscale, scaling 0.9",
    5,
    20,
)
def divergence(seed, put):
    import torch

    x, y = clouds(5000, 5000, 3, seed, np.float32)
    epsilon = 0.01 * mean_cost(x, y)

    def with_gradient(loss, dtype=torch.float32):
        source = torch.tensor(x, dtype=dtype, requires_grad=True)
        value = loss(source, torch.tensor(y, dtype=dtype))
        return value.item(), torch.autograd.grad(value, source)[0]

    def ours(source, target):
        return otf.sinkhorn_divergence(source, target, epsilon=epsilon)

    def geomloss(source, target):
        from geomloss import SamplesLoss

        # Its cost is half of ours, and its ε is blur².
        return 2 * SamplesLoss(blur=(epsilon / 2) ** 0.5, scaling=0.9, backend="multiscale")(source, target)

    def check(found, annealed):
        value, gradient = with_gradient(ours, torch.float64)
        near = (found[1] - gradient).norm() < 1e-3 * gradient.norm()
        return near and close(1e-3)(found[0], value) and close(2e-2)(annealed[0], value)

    return Runners(lambda: with_gradient(ours), lambda: with_gradient(geomloss), check, compiles=True)


@race("batch", "256 entropic problems of 64×64, d=2, ε = 0.05 c̄", "POT `solve_batch`", 3, 10)
def batch(seed, put):
    x, y = map(np.stack, zip(*(clouds(64, 64, 2, [seed, k]) for k in range(256)), strict=True))
    epsilon, sent = 0.05 * np.mean(list(map(mean_cost, x, y))), (put(x), put(y))

    def pot():
        import ot

        # Its plain method is much faster than its default here. It stops on the L2 error of one marginal.
        options = {"method": "sinkhorn", "tol": 1e-6 / 8, "max_iter": 10**5, "reg_type": "kl"}
        return ot.solve_batch(ot.dist_batch(x, y), epsilon, **options).value

    def ours():
        problems = [otf.Balanced(*pair, epsilon=epsilon) for pair in zip(*sent, strict=True)]
        return [solution.value for solution in otf.solve_many(problems)]

    return Runners(ours, pot, lambda found, expected: np.allclose(found, expected, rtol=1e-5))


@race("sliced", "20,000², d=50, 200 directions", "POT", 10, 25)
def sliced(seed, put):
    x, y = clouds(20_000, 20_000, 50, seed)
    directions = np.random.default_rng(seed).normal(size=(200, 50))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    sent = put(x), put(y), put(directions)

    def pot():
        import ot

        return ot.sliced_wasserstein_distance(x, y, projections=directions.T)

    return Runners(lambda: otf.sliced_wasserstein(*sent[:2], directions=sent[2]), pot, close(1e-9))


@trial("mmd-large", "energy distance and gradient, 50,000², d=3, float32")
def mmd_large(seed, put):
    import torch

    x, y = map(torch.from_numpy, clouds(50_000, 50_000, 3, seed, np.float32))

    def run():
        value = otf.mmd(x.requires_grad_(), y, "energy")
        value.backward()
        return f"value {value.item():.4g}"

    return run
