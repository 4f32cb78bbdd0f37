"""Gradients of the value."""

import pytest
import torch

import otframe as otf
from otframe.backends.torch_adapter import TorchAdapter
from otframe.geometry import PointCloud
from tests.helpers import random_clouds

pytestmark = pytest.mark.parametrize("epsilon", [0, 0.4])


def leaves(n=4, m=5):
    return [torch.from_numpy(array).requires_grad_() for array in random_clouds(n, m)]


def value(*arguments, backend=None, **options):
    return otf.solve(otf.Balanced(*arguments, **options), tol=1e-12, backend=backend).value


@pytest.mark.parametrize(
    "cost",
    [None, otf.costs.Euclidean(), otf.costs.Power(3, norm=1), otf.costs.Cosine(), otf.costs.Sphere()],
    ids=repr,
)
def test_points_and_weights(epsilon, cost):
    def loss(x, a, y, b):
        return value(otf.Measure(x, 2 * a), otf.Measure(y, 2 * b), cost, epsilon=epsilon)

    assert torch.autograd.gradcheck(loss, leaves(), eps=1e-7, fast_mode=True)


def test_cost_matrix(epsilon):
    x, a, y, b = leaves()
    matrix = torch.cdist(x, y).detach()
    matrix[0, 0] = torch.inf
    solution = otf.solve(otf.Balanced(a.detach(), b.detach(), matrix.requires_grad_(), epsilon=epsilon))
    solution.value.backward()
    assert torch.allclose(matrix.grad, solution.plan.dense())


class Weighted(otf.Cost):
    def __init__(self, scales):
        self.scales = scales

    def __call__(self, x, y):
        return ((x - y) ** 2 * self.scales[0]).sum(-1)


@pytest.mark.parametrize("work", [None, "numpy"])
@pytest.mark.parametrize(
    "make_cost",
    [
        otf.costs.Mahalanobis,
        otf.costs.Bilinear,
        Weighted,
        lambda A: lambda u, v: torch.cos((u @ A) * v).sum(-1),
    ],
    ids=["mahalanobis", "bilinear", "subclass", "closure"],
)
def test_cost_parameters(epsilon, make_cost, work, monkeypatch):
    monkeypatch.setattr(TorchAdapter, "tile_size", lambda self, device: 4)
    x, _, y, _ = (leaf.detach() for leaf in leaves())
    parameter = torch.tensor([[2, 0.3], [0.1, 1]], dtype=torch.float64, requires_grad=True)

    def loss(A):
        return value(
            x, y, geometry=PointCloud(x, y, make_cost(A), memory_budget=0), epsilon=epsilon, backend=work
        )

    assert torch.autograd.gradcheck(loss, [parameter], fast_mode=True)


def test_a_declared_problem_follows_an_optimisers_steps(epsilon):
    x, _, y, _ = leaves()
    problem = otf.Balanced(x, y.detach(), epsilon=epsilon)
    optimiser = torch.optim.SGD([x], lr=1.0)
    for _ in range(2):
        optimiser.zero_grad()
        otf.solve(problem).value.backward()
        optimiser.step()
    assert otf.solve(problem).value.item() == pytest.approx(
        value(x.detach(), y.detach(), epsilon=epsilon).item()
    )


def test_second_derivatives_raise(epsilon):
    x, _, y, _ = leaves()
    with pytest.raises(otf.GradientError, match="first derivatives"):
        torch.autograd.grad(value(x, y, epsilon=epsilon), x, create_graph=True)


def test_a_hidden_parameter_is_never_dropped_in_silence(epsilon):
    x, _, y, _ = random_clouds(3, 3)
    scale = torch.tensor(2.0, requires_grad=True)
    with pytest.raises(otf.GradientError, match="torch tensors"):
        otf.Balanced(x, y, lambda u, v: scale * torch.as_tensor(u - v).abs().sum(-1), epsilon=epsilon)
