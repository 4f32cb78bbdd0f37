import math

import numpy as np
import pytest
import torch
from scipy import sparse

import otframe as otf
from otframe.geometry import PointCloud
from otframe.geometry.point_cloud import cloud
from otframe.plans import GibbsPlan
from otframe.problems.implicit import Conditions, implicit_plan
from tests.helpers import random_clouds


def leaves(*arrays, dtype=torch.float64):
    return [torch.tensor(array, dtype=dtype, requires_grad=True) for array in arrays]


def outputs(solution):
    probe = torch.linspace(-1, 2, 2 * solution.plan.shape[1], dtype=solution.value.dtype).reshape(-1, 2)
    return (
        solution.value,
        solution.transport_cost,
        solution.plan @ probe,
        solution.plan.dense(),
        *solution.plan.marginals,
        *solution.potentials,
    )


def mixed(arrays):
    random = torch.Generator().manual_seed(0)
    return sum((array * torch.randn(array.shape, generator=random).to(array.dtype)).sum() for array in arrays)


def unrolled(a, b, costs, epsilon, finish=lambda potential: potential, count=300):
    """Potentials that autograd can differentiate through the iterations, also at zero weights."""
    kernel, g = torch.exp(-costs / epsilon), torch.zeros_like(b)
    for _ in range(count):
        f = finish(-epsilon * torch.log(kernel @ (b * torch.exp(g / epsilon))))
        g = finish(-epsilon * torch.log(kernel.T @ (a * torch.exp(f / epsilon))))
    return f, g


def assert_same_gradients(found, expected, inputs, tolerance=1e-7):
    gradients = (torch.autograd.grad(loss, inputs, retain_graph=True) for loss in (found, expected))
    for ours, theirs in zip(*gradients, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=tolerance * float(theirs.abs().max()))


@pytest.mark.parametrize(
    ("cost", "budget", "sizes"),
    [
        (otf.costs.SqEuclidean(), 0, (4, 3)),
        (otf.costs.Euclidean(), 1e6, (3, 4)),
        (otf.costs.Cosine(), 1e6, (3, 3)),
        (lambda u, v: ((u - v) ** 4).sum(-1) / 9, 0, (2, 3)),
    ],
)
def test_gradcheck_in_points_and_weights(cost, budget, sizes):
    def solved(x, a, y, b):
        geometry = PointCloud(x, y, cost, memory_budget=budget)
        problem = otf.Balanced(otf.Measure(x, a), otf.Measure(y, b), geometry=geometry, epsilon=0.7)
        solution = otf.solve(problem, tol=1e-13)
        return *outputs(solution), solution.map(), solution.map(x[:2] + 0.3)

    assert torch.autograd.gradcheck(solved, leaves(*random_clouds(*sizes)), eps=5e-7, fast_mode=True)


def test_gradcheck_in_a_cost_matrix_with_a_forbidden_pair():
    forbidden = torch.zeros(3, 4, dtype=torch.float64)
    forbidden[0, 1] = math.inf
    _, a, _, b = random_clouds(3, 4)

    def solved(costs):
        return outputs(otf.solve(otf.Balanced(a, b, costs + forbidden, epsilon=0.5), tol=1e-13))

    assert torch.autograd.gradcheck(solved, leaves(np.random.default_rng(0).random((3, 4))), fast_mode=True)


@pytest.mark.parametrize("declare", [otf.costs.Mahalanobis, otf.costs.Bilinear, "closure"])
def test_gradcheck_in_a_costs_parameters(declare):
    x, _, y, _ = map(torch.tensor, random_clouds(3, 4))

    def solved(factor):
        A = factor @ factor.T
        cost = (lambda u, v: ((u - v) @ A * (u - v)).sum(-1)) if declare == "closure" else declare(A)
        solution = otf.solve(otf.Balanced(x, y, cost, epsilon=1.0), tol=1e-13)
        return *outputs(solution), solution.map()

    assert torch.autograd.gradcheck(solved, leaves([[1.0, 0.2], [-0.3, 0.7]]), fast_mode=True)


@pytest.mark.parametrize("budget", [0, 1e6])
@pytest.mark.parametrize("p", [2, 3])
def test_empty_atoms_have_their_true_gradients(budget, p):
    x, a, y, b = random_clouds(5, 4)
    a[1] = b[2] = 0
    inputs = x, raw_a, y, raw_b = leaves(x / 2, a, y / 2, b)
    a, b = raw_a / raw_a.sum(), raw_b / raw_b.sum()
    geometry = PointCloud(x, y, otf.costs.Power(p), memory_budget=budget)
    solution = otf.solve(otf.Balanced(a, b, geometry=geometry, epsilon=1.0), tol=1e-12)
    costs = torch.cdist(x, y) ** p
    f, g = unrolled(a, b, costs, 1.0, count=60)
    shift = (f @ a - g @ b) / 2
    plan = a[:, None] * b * torch.exp(f[:, None] + g - costs)
    found = *solution.potentials, solution.plan.dense(), solution.plan @ y, solution.transport_cost
    expected = f - shift, g + shift, plan, plan @ y, (plan * costs).sum()
    assert_same_gradients(mixed(found), mixed(expected), inputs)


@pytest.mark.parametrize("budget", [0, 1e6])
@pytest.mark.parametrize("kind", ["penalty", "mass"])
def test_other_marginal_conditions(kind, budget):
    inputs = x, a, y, b = leaves(*random_clouds(4, 6))
    costs, epsilon = torch.cdist(x, y) ** 2, 0.8
    if kind == "penalty":  # KL with weight 2
        f, g = unrolled(a, b, costs, epsilon, lambda potential: potential * 2 / (2 + epsilon), 60)
        conditions = Conditions(*(epsilon / 2 * torch.exp(-p.detach() / 2) for p in (f, g)))
    else:
        kernel, v, scale = torch.exp(-costs / epsilon), torch.ones_like(b), 1.0
        for _ in range(300):
            u = torch.clamp(1 / (scale * kernel @ (b * v)), max=1)
            v = torch.clamp(1 / (scale * kernel.T @ (a * u)), max=1)
            scale = 0.7 / ((a * u) @ kernel @ (b * v))
        assert 0 < (u < 1).sum() < 4
        f, g = epsilon * torch.log(u * scale), epsilon * torch.log(v)
        conditions = Conditions(*(torch.where(s < 1, 0.0, math.inf).double() for s in (u, v)), (1.0, 0.0))
    geometry = cloud(x, y)._replace(memory_budget=budget)
    plan = implicit_plan(GibbsPlan(geometry, a, b, f.detach(), g.detach(), epsilon), 1e-12, conditions)
    assert_same_gradients(mixed([plan.f, plan.g]), mixed([f, g]), inputs)


@pytest.mark.parametrize("epsilon", [0.5, 0.02])
def test_float32_and_matrix_free_agree_with_stored_float64(epsilon):
    x, _, y, _ = random_clouds(60, 50, 3)
    found = []
    for dtype, budget in ((torch.float64, 1e8), (torch.float32, 0), (torch.float32, 1e8)):
        source, target = leaves(x, y, dtype=dtype)
        geometry = PointCloud(source, target, memory_budget=budget)
        solution = otf.solve(otf.Balanced(source, target, geometry=geometry, epsilon=epsilon))
        found.append(torch.autograd.grad(mixed([solution.map()]) + solution.transport_cost, source)[0])
    for other in found[1:]:
        assert (other - found[0]).norm() < 5e-3 * found[0].norm()


def test_a_plan_in_separate_blocks_has_a_finite_gradient():
    (x,) = leaves([[0.0, 0], [1, 0], [50, 0], [51, 0]])
    solution = otf.solve(otf.Balanced(x, x.detach() + 1, epsilon=0.01))
    np.testing.assert_allclose(torch.autograd.grad(solution.transport_cost, x)[0], -0.5, atol=1e-5)


def test_an_input_stepped_before_backward_is_an_error():
    x, y = leaves(*random_clouds(3, 3)[::2])
    value = otf.solve(otf.Balanced(x, y, epsilon=1.0)).value
    with torch.no_grad():
        x += 1
    with pytest.raises(otf.GradientError, match="changed in place"):
        value.backward()


def test_a_sparse_geometry():
    rows, columns = np.array([[0, 0, 1, 1, 2, 2], [0, 1, 1, 2, 2, 0]])
    costs = sparse.coo_array((np.arange(6.0) % 4, (rows, columns)))
    weights = np.full(3, 1 / 3)

    def solved(a):
        geometry = otf.geometry.SparseCost(costs)
        return otf.solve(otf.Balanced(a, weights, geometry=geometry, epsilon=1.0), tol=1e-13)

    plan = solved(weights).plan
    assert plan.sparse().nnz == 6
    np.testing.assert_allclose(plan.sparse().toarray(), plan.dense())
    assert torch.autograd.gradcheck(lambda a: outputs(solved(a)), leaves(weights), eps=5e-7, fast_mode=True)


def test_grids():
    def solved(first, second, axis):
        measures = (otf.Measure.grid(v / v.sum(), [axis, axis]) for v in (first, second))
        solution = otf.solve(otf.Balanced(*measures, epsilon=0.5), tol=1e-13)
        return *outputs(solution), solution.map()

    inputs = leaves(*np.random.default_rng(0).uniform(0.2, 1, (2, 3, 3)), [0, 0.4, 1])
    assert torch.autograd.gradcheck(solved, inputs, fast_mode=True)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_two_empty_atoms_whose_kernel_overflows(dtype):
    x, a, b = leaves([[0.0, 0], [0.03, 0], [5, 0]], [0.5, 0.5, 0], [0.4, 0.6, 0], dtype=dtype)
    solution = otf.solve(otf.Balanced(otf.Measure(x, a), otf.Measure(x.detach(), b), epsilon=0.001))
    gradients = torch.autograd.grad(solution.transport_cost, (x, a, b), retain_graph=True)
    assert all(gradient.isfinite().all() for gradient in gradients)
    in_x, in_b = torch.autograd.grad(solution.map().sum(), (x, b))
    assert in_x.isfinite().all()
    assert in_b[:2].isfinite().all()


def test_an_undetermined_gradient_raises():
    x = torch.tensor([[0.0, 0], [1, 0], [50, 0], [51, 0]], dtype=torch.float64, requires_grad=True)
    solution = otf.solve(otf.Balanced(x, x.detach() + 0.1, epsilon=0.5))
    solution.plan.dense()[0, 0].backward(retain_graph=True)
    assert x.grad[:2].abs().max() > 0.01 and x.grad[2:].abs().max() < 1e-3
    with pytest.raises(otf.GradientError, match="blocks"):
        solution.potentials[0][0].backward()
