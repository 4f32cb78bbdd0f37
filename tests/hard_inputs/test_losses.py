import random
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import otframe as otf
from otframe.geometry import PointCloud
from tests.helpers import peak_bytes, random_clouds

LOSSES = {
    "exact": lambda x, y: otf.wasserstein(x, y),
    "divergence": lambda x, y: otf.sinkhorn_divergence(x, y, epsilon=0.1, cost=otf.costs.Euclidean()),
    "relative": lambda x, y: otf.sinkhorn_divergence(x, y, epsilon=otf.Relative(0.1)),
    "gaussian": lambda x, y: otf.mmd(x, y),
    "energy": lambda x, y: otf.mmd(x, y, "energy"),
    "laplacian": lambda x, y: otf.mmd(x, y, "laplacian", squared=True),
    "sliced": lambda x, y: otf.sliced_wasserstein(x, y, 1),
    "max-sliced": lambda x, y: otf.sliced_wasserstein(x, y, reduce="max"),
}
in_one_and_two_axes = pytest.mark.parametrize("axes", [1, 2])


def line(values, axes):
    return np.pad(np.array(values, float)[:, None], ((0, 0), (0, axes - 1)))


class LargestTensor(TorchDispatchMode):
    entries = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        self.entries = max([self.entries, *(t.numel() for t in tree_leaves(result) if torch.is_tensor(t))])
        return result


def taped_entries(function):
    """How many numbers autograd keeps for the backward pass."""
    sizes = []
    with torch.autograd.graph.saved_tensors_hooks(lambda t: sizes.append(t.numel()) or t, lambda t: t):
        result = function()
    return sum(sizes), result


@in_one_and_two_axes
@pytest.mark.parametrize("epsilon", [0, 0.5])
def test_upstream_gradient(axes, epsilon):
    x = torch.tensor(line([0, 1], axes), requires_grad=True)
    value = otf.solve(otf.Balanced(x, line([2, 3], axes), epsilon=epsilon)).value
    (-3 * value).backward()
    assert x.grad[:, 0].mean() == pytest.approx(6)
    assert epsilon or x.grad[:, 0].tolist() == pytest.approx([6, 6])


@pytest.mark.parametrize("kernels", [True, False])
@pytest.mark.parametrize("points", [[[0, 0], [1, 0]], [[2, 3]], [[2, 3]] * 5])
@pytest.mark.parametrize("loss", LOSSES.values(), ids=LOSSES)
def test_distance_zero_and_zero_diameter(loss, points, kernels):
    x, y = (torch.tensor(points, dtype=torch.float64, requires_grad=True) for _ in "xy")
    with otf.use_kernels(kernels):
        value = loss(x, y)
        value.backward()
    assert value.item() == 0
    np.testing.assert_allclose(torch.cat([x.grad, y.grad]), 0, atol=1e-12)


def test_equal_eigenvalues():
    covariance = torch.eye(3, dtype=torch.float64, requires_grad=True)
    source, target = (otf.Gaussian(torch.zeros(3).double(), c) for c in (covariance, 4 * covariance.detach()))
    value = otf.sinkhorn_divergence(source, target, epsilon=1e-4)
    value.backward()
    assert value.item() == pytest.approx(3, abs=1e-3)
    np.testing.assert_allclose(covariance.grad, -np.eye(3), atol=1e-3)


def test_tape_does_not_grow():
    points, _, y, _ = random_clouds(40, 40)
    found = []
    for count in (10, 1000):

        def loss(count=count):
            x = torch.tensor(points, requires_grad=True)
            geometry = PointCloud(x, y, memory_budget=0)
            problem = otf.Balanced(x, y, geometry=geometry, epsilon=0.01)
            solution = otf.solve(problem, tol=1e-300, max_iter=count, on_failure="ignore")
            return solution.iterations, solution.value + solution.map().square().sum()

        entries, (iterations, value) = taped_entries(loss)
        value.backward()
        found.append((iterations, entries))
    assert found[1][0] > 5 * found[0][0]
    assert found[0][1] == found[1][1] < 40 * 40


@pytest.mark.parametrize(
    "cost",
    [
        otf.costs.SqEuclidean(),
        otf.costs.Euclidean(),
        otf.costs.Cosine(),
        otf.costs.Mahalanobis(np.diag([1.0, 2.0])),
        lambda u, v: (u - v).abs().sum(-1),
    ],
    ids=lambda cost: type(cost).__name__,
)
def test_lazy_gradients_hold_no_full_matrix(cost, monkeypatch):
    n = 400
    monkeypatch.setattr(type(otf.backends.adapter_of(torch.ones(1))), "tile_size", lambda *_: 2**12)
    x, y = (torch.tensor(points, requires_grad=True) for points in random_clouds(n, n)[::2])
    geometry = PointCloud(x, y, cost, memory_budget=0)

    def loss():
        solution = otf.solve(otf.Balanced(x, y, geometry=geometry, epsilon=5.0), tol=1e-3)
        parts = solution.value, solution.transport_cost, *solution.plan.marginals, solution.plan @ y
        return sum(part.square().sum() for part in parts)

    with LargestTensor() as largest:
        entries, value = taped_entries(loss)
        value.backward()
    assert max(entries, largest.entries) < n * n / 2
    assert x.grad.abs().sum() > 0


def test_forward_passes_with_gradients_on_use_the_compiled_kernels():
    x, y = (torch.tensor(points, requires_grad=True) for points in random_clouds(500, 500)[::2])
    with LargestTensor() as largest:
        solution = otf.solve(otf.Balanced(x, y, otf.costs.Euclidean(), epsilon=1.0))
        results = solution.plan @ y, *solution.plan.marginals, solution.map(), solution.transport_cost
        assert all(result.requires_grad for result in (*results, otf.mmd(x, y)))
    assert largest.entries <= 10 * 500


def test_many_axes_need_no_cube():
    x, _, y, _ = random_clouds(200, 200, 1000)
    for loss in (LOSSES["divergence"], LOSSES["energy"], LOSSES["sliced"]):
        loss(x[:2], y[:2])
        assert peak_bytes(lambda loss=loss: loss(x, y)) < 20e6


@pytest.mark.parametrize("enabled", [True, False])
def test_global_state(enabled):
    def state():
        generators = torch.get_rng_state().tolist(), np.random.get_state()[1].tolist(), random.getstate()
        return torch.is_grad_enabled(), generators, list(warnings.filters), np.geterr()

    x, y = (torch.tensor(points, requires_grad=True) for points in random_clouds(5, 5)[::2])
    for loss in LOSSES.values():  # first imports may add filters
        loss(x, y)
    with torch.set_grad_enabled(enabled):
        before = state()
        assert all(loss(x, y).requires_grad == enabled for loss in LOSSES.values())
        with pytest.raises(otf.ConvergenceError):
            otf.sinkhorn_divergence(x, y, epsilon=0.01, max_iter=1)
        assert state() == before


def test_threads():
    points, _, y, _ = random_clouds(30, 30)

    def gradient(_):
        x = torch.tensor(points, requires_grad=True)
        return torch.autograd.grad(
            otf.solve(otf.Balanced(x, y, epsilon=0.5)).transport_cost + otf.mmd(x, y), x
        )[0]

    with ThreadPoolExecutor(8) as pool:
        first, *others = pool.map(gradient, range(8))
    assert all(torch.equal(first, other) for other in others)


@in_one_and_two_axes
def test_small_divergences(on, axes):
    x = on(line([0, 1], axes))
    assert float(otf.sinkhorn_divergence(x, x, epsilon=1)) == 0
    assert float(otf.sinkhorn_divergence(x, on(line([0.001, 1.001], axes)), epsilon=1)) == pytest.approx(
        1e-6, rel=1e-4
    )


def test_sliced_along_the_axes(on):
    problem = otf.Sliced(on([[0, 0]]), on([[3, 4]]), directions=on(np.eye(2)))
    assert float(otf.solve(problem).value) == pytest.approx(12.5)


def test_weights_left_unsorted(on):
    source = otf.Measure(on([2, 0]), on([0.75, 0.25]))
    assert float(otf.sliced_wasserstein(source, on([0, 1]), 1)) == pytest.approx(1)


def test_cancellation(on):
    x, y = on([[10000, 10000]], "float32"), on([[10001, 10000]], "float32")
    assert float(otf.sinkhorn_divergence(x, y, epsilon=0.1)) == pytest.approx(1)
    assert float(otf.mmd(x, y, "energy", squared=True)) == pytest.approx(2)
    assert float(otf.sliced_wasserstein(x, y, directions=[[3, 4]])) == pytest.approx(0.6)


@pytest.mark.parametrize("distance", [otf.wasserstein, otf.sliced_wasserstein])
def test_powers_that_underflow_are_not_a_distance_of_zero(on, distance):
    x = on([0, 1e-3], "float32")
    with pytest.raises(otf.InputError, match="underflow"):
        distance(x, x + 1e-3, 20)
    assert float(distance(1e3 * x, 1e3 * x, 20)) == 0


@pytest.mark.parametrize("length", [1e-200, 1e200])
def test_the_length_of_a_direction_does_not_matter(on, length):
    found = otf.sliced_wasserstein(on([[0, 0]]), on([[3, 4]]), directions=on(length * np.eye(2)))
    assert float(found) ** 2 == pytest.approx(12.5)


def test_repeated_samples_are_the_same_measure(on):
    x = random_clouds(7, 7)[0]
    assert float(otf.sliced_wasserstein(on(x), on(np.tile(x, (3, 1))), directions=on(np.eye(2)))) == 0


def test_scales_past_the_range_of_floats_are_refused(on):
    x = on([0, 1], "float32")
    for call in (
        lambda: otf.mmd(x, x + 1, bandwidth=1e30),
        lambda: otf.mmd(x, x + 1, bandwidth=1e-200),
        lambda: otf.sliced_wasserstein(x, 1e30 * x),
        lambda: otf.Gaussian.fit(1e30 * x),
    ):
        with pytest.raises(otf.InputError, match=r"bandwidth|overflow"):
            call()


@pytest.mark.parametrize("variance", [1e-312, 1e-200, 1e200])
def test_gaussians_of_extreme_variance(variance):
    ends = otf.Gaussian(0, variance), otf.Gaussian(0, 4 * variance)
    solution = otf.solve(otf.Balanced(*ends))
    assert solution.value / variance == pytest.approx(1)
    assert solution.map([[1.0]])[0, 0] == pytest.approx(2)
    assert solution._bounds().lower <= solution.value
    assert otf.Balanced(*ends, epsilon=otf.Relative(1)).epsilon / variance == pytest.approx(5 * 2**0.5)


def test_bad_samples_of_a_gaussian():
    with pytest.raises(otf.InputError, match="seed must be"):
        otf.Gaussian(0, 1).sample(2, "now")
    with pytest.raises(otf.TooLargeError):
        otf.Gaussian(0, 1).sample(10**13)
