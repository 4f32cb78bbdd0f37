"""Memory, threads and global state, on every backend."""

import random
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import otframe as otf
from otframe import costs
from otframe.backends import adapter_of
from otframe.geometry import PointCloud
from tests.helpers import host, peak_bytes, random_clouds


class LargestTensor(TorchDispatchMode):
    size = 0

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        result = function(*arguments, **(options or {}))
        if isinstance(result, torch.Tensor):
            self.size = max(self.size, result.untyped_storage().nbytes())
        return result


def footprint(function):
    """In bytes: the peak of NumPy, which array-api-strict runs on, or the largest tensor that torch made."""
    with LargestTensor() as largest:
        torch.zeros(1)  # the first call under a mode imports much of torch
        return max(peak_bytes(function), largest.size)


@pytest.fixture
def small_tiles(on, monkeypatch):
    for adapter in (otf.Adapter, type(adapter_of(on([0])))):
        monkeypatch.setattr(adapter, "tile_size", lambda self, device: 2**14)


def taxicab(u, v):
    return otf.namespace(u).sum(abs(u - v), axis=-1)


def test_more_pairs_than_32_bits_count(on):
    x = on(np.random.default_rng(0).random((46_341, 2)), "float32")
    problem = otf.Balanced(x, x, epsilon=1.0)
    assert not problem.geometry.stored
    plan = otf.plans.GibbsPlan(problem.geometry, *problem.marginals, 0 * x[:, 0], 0 * x[:, 0], 1.0)

    def refused():
        for request in (plan.dense, plan.sparse):
            with pytest.raises(otf.TooLargeError):
                request()

    assert footprint(refused) < 2e7
    last = on([46_340], "int64")
    assert host(problem.geometry.entries(last, last)) == 0


@pytest.mark.parametrize("epsilon", [0, 30])
@pytest.mark.parametrize(("cost", "kernels"), [(None, True), (None, False), (taxicab, True)])
def test_no_cube_temporary(on, epsilon, kernels, cost):
    x, _, y, _ = map(on, random_clouds(200, 200, 1000))

    def use(axes):
        return otf.solve(otf.Balanced(x[:, :axes], y[:, :axes], cost, epsilon=epsilon)).certificate()

    with otf.use_kernels(kernels):
        use(10)  # compiling allocates too
        assert footprint(lambda: use(1000)) < 2e7


@pytest.mark.parametrize(
    "cost",
    [
        costs.SqEuclidean(),
        costs.Euclidean(),
        costs.Cosine(),
        costs.Mahalanobis([[2, 1], [1, 2]]),
        costs.Bilinear(np.eye(2)),
        costs.Circle(),
        pytest.param(taxicab, id="custom"),
    ],
    ids=repr,
)
def test_matrix_free_stays_matrix_free(on, cost, small_tiles):
    x, _, y, _ = map(on, random_clouds(700, 700))

    def use(x, y):
        geometry = PointCloud(x, y, cost, memory_budget=0)
        solution = otf.solve(otf.Balanced(x, y, geometry=geometry, epsilon=50.0), tol=1e-2)
        return solution.plan.marginals, solution.plan @ y, solution.transport_cost, solution.certificate()

    use(x[:60, :], y[:60, :])
    assert footprint(lambda: use(x, y)) < 700 * 700 * 8 / 3


@pytest.mark.parametrize("grad_mode", [True, False])
def test_global_state(on, grad_mode):
    x, _, y, _ = map(on, random_clouds(20, 20))
    live = on.name == "torch"
    problem = otf.Balanced(x.requires_grad_() if live else x, y, epsilon=0.05)
    otf.solve(problem)  # a library may add a warning filter as it is first imported

    def state():
        generators = torch.get_rng_state().tolist(), np.random.get_state()[1].tolist(), random.getstate()
        return torch.is_grad_enabled(), generators, list(warnings.filters), np.geterr()

    with torch.set_grad_enabled(grad_mode):
        before = state()
        assert getattr(otf.solve(problem).value, "requires_grad", False) == (live and grad_mode)
        with pytest.raises(otf.ConvergenceError):
            otf.solve(problem, max_iter=1)
        assert state() == before


@pytest.mark.parametrize("epsilon", [0, 1.0])
def test_threads(on, epsilon):
    size = 60 if on.name == "strict" else 700
    x, _, y, _ = map(on, random_clouds(size, size))
    problem = otf.Balanced(x, y, epsilon=epsilon)
    with ThreadPoolExecutor(8) as threads:
        values = [float(solution.value) for solution in threads.map(otf.solve, [problem] * 8)]
    assert values == pytest.approx([float(otf.solve(problem).value)] * 8, rel=1e-12)
