"""Inputs that have broken other transport libraries. Point cases run on the line and with a zero second axis."""

import math
import multiprocessing

import numpy as np
import pytest
import torch

import otframe as otf
from otframe.geometry import PointCloud
from tests.helpers import host, random_clouds

SWAP = [[0.0, 1.0], [1.0, 0.0]]
both_epsilons = pytest.mark.parametrize("epsilon", [0, 0.1])


@pytest.fixture(params=[1, 2], ids=["line", "plane"])
def atoms(request, on):
    def build(points, weights=None, dtype="float64"):
        padded = np.pad(np.array(points, float)[:, None], [(0, 0), (0, request.param - 1)])
        return otf.Measure(on(padded, dtype), None if weights is None else on(weights, dtype))

    return build


def solved(*arguments, **options):
    return otf.solve(otf.Balanced(*arguments, **options))


@pytest.mark.parametrize("epsilon", [0, 0.01])
def test_stopping_early_is_never_silent(on, epsilon):
    x, a, y, b = map(on, random_clouds(30, 40))
    problem = otf.Balanced(otf.Measure(x, a), otf.Measure(y, b), epsilon=epsilon)
    with pytest.raises(otf.ConvergenceError, match="max_iter") as caught:
        otf.solve(problem, max_iter=1)
    early = otf.solve(problem, max_iter=1, on_failure="ignore")
    assert not early.converged
    assert float(caught.value.solution.value) == float(early.value)
    bounds = early.certificate()
    assert -math.inf < bounds.lower < float(otf.solve(problem).value) < bounds.upper < math.inf


@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-5), ("float32", 2e-2)])
def test_no_stall_at_small_epsilon(on, dtype, tolerance):
    solution = solved(on([0.4, 0.6], dtype), on([0.6, 0.4], dtype), 1000 * on(SWAP, dtype), epsilon=0.01)
    assert float(solution.transport_cost) == pytest.approx(200, rel=tolerance)


def test_kernel_underflow(atoms):
    assert float(solved(atoms([0, 1]), atoms([10, 11]), epsilon=0.01).transport_cost) == pytest.approx(100)


def test_which_value(atoms):
    solution = solved(atoms([0, 1]), atoms([0, 1]), epsilon=1)
    assert float(solution.value) == pytest.approx(0.37989, abs=1e-5)
    assert float(solution.transport_cost) == pytest.approx(0.26894, abs=1e-5)


def test_root(atoms):
    assert float(solved(atoms([0]), atoms([3])).value) == 9
    assert float(otf.wasserstein(atoms([0]), atoms([3]))) == 3


@both_epsilons
def test_rounded_masses(atoms, epsilon):
    solution = solved(
        atoms([0, 1, 2], [1 / 3] * 3, "float32"), atoms([1, 2, 3], [1 / 3] * 3), epsilon=epsilon
    )
    assert float(solution.transport_cost) == pytest.approx(1, abs=1e-4 if epsilon else 1e-6)
    assert solution.certificate().gap < 1e-4


def test_unequal_masses(atoms):
    with pytest.raises(otf.InputError, match=r"has 1 and .* has 1\.1\..*normalized\(\).*Unbalanced"):
        otf.Balanced(atoms([0], [1]), atoms([1], [1.1]))


def test_wrong_shapes(on):
    with pytest.raises(otf.InputError, match=r"cost has shape \(3, 3\).*source has 2"):
        otf.Balanced(on([0.5, 0.5]), on([0.5, 0.5]), on(np.ones((3, 3))))
    with pytest.raises(otf.InputError, match=r"source has shape \(4, 2\).*target \(4, 3\)"):
        otf.Balanced(on(np.ones((4, 2))), on(np.ones((4, 3))))
    with pytest.raises(otf.InputError, match=r"target.*empty.*\(0, 2\)"):
        otf.Balanced(on(np.ones((4, 2))), on(np.ones((0, 2))))


@both_epsilons
def test_zero_weights(atoms, epsilon):
    solution = solved(atoms([0, 2, 5], [0, 1, 0]), atoms([0, 2, 5], [1, 0, 0]), epsilon=epsilon)
    assert float(solution.transport_cost) == pytest.approx(4)
    f, g = map(host, solution.potentials)
    slack = np.subtract.outer([0, 2, 5], [0, 2, 5]) ** 2 - f[:, None] - g
    assert np.isfinite(slack).all()
    if epsilon:
        assert np.allclose(slack[:, 0], 0) and np.allclose(slack[1], 0)
    else:
        assert slack.min() >= -1e-12


def test_integers(on):
    assert float(solved([0.5, 0.5], [0.5, 0.5], on([[3, 1], [2, 4]], "int64")).value) == 1.5
    assert float(solved(on([[0, 0], [10, 0]], "uint8"), on([[255, 0], [245, 0]], "uint8")).value) == 245**2


@both_epsilons
def test_strided_and_read_only_arrays(backend, epsilon):
    table = np.random.default_rng(0).random((6, 6))
    table /= table.sum(0)
    table.flags.writeable = False
    views = table[:, 0], table[::-1, 1], table.T
    values = [
        otf.solve(otf.Balanced(*arrays, epsilon=epsilon), backend=backend).value
        for arrays in (views, [view.copy() for view in views])
    ]
    assert values[0] == pytest.approx(values[1], abs=1e-9)


@pytest.mark.parametrize("huge", [1e32, math.inf])
@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("epsilon", [0, 0.02])
def test_huge_costs(on, huge, dtype, epsilon):
    thirds = on([1 / 3] * 3, dtype)
    solution = solved(
        thirds, thirds, on([[2, 1, huge], [1, 2, huge], [huge, huge, 3]], dtype), epsilon=epsilon
    )
    assert float(solution.transport_cost) == pytest.approx(5 / 3, rel=1e-4)
    assert solution.certificate().gap < 1e-3


@both_epsilons
def test_infeasible(on, epsilon):
    with pytest.raises(otf.InfeasibleError):
        solved(on([0.5, 0.5]), on([0.5, 0.5]), on([[1, math.inf], [2, math.inf]]), epsilon=epsilon)


def test_nan_and_negative_input(on):
    with pytest.raises(otf.InputError, match=r"cost\[1, 0\] is NaN"):
        otf.Balanced([0.5, 0.5], [0.5, 0.5], on([[0, 1], [math.nan, 0]]))
    with pytest.raises(otf.InputError, match=r"points\[1, 0\] is NaN"):
        otf.Measure(on([[0], [math.nan]]))
    with pytest.raises(otf.InputError, match=r"weights\[1\] is negative"):
        otf.Measure(on([0, 1]), on([2, -1]))
    with pytest.raises(otf.InputError, match=r"target points\[1\] is the zero vector"):
        otf.Balanced(on([[1, 0]]), on([[1, 1], [0, 0]]), otf.costs.Cosine())


@both_epsilons
@pytest.mark.parametrize("memory_budget", [0, 1e6])
def test_nan_from_a_custom_cost(on, epsilon, memory_budget):
    def cost(u, v):
        return otf.namespace(u).sqrt(8 - u[..., 0] - v[..., 1])

    x = on(np.arange(6).repeat(2).reshape(6, 2))
    with pytest.raises(otf.InputError, match=r"\[4, 5\] is NaN"):
        solved(x, x, geometry=PointCloud(x, x, cost, memory_budget=memory_budget), epsilon=epsilon)


@both_epsilons
def test_cancellation(atoms, epsilon):
    solution = solved(atoms([10000], dtype="float32"), atoms([10001], dtype="float32"), epsilon=epsilon)
    assert float(solution.value) == pytest.approx(1)


@pytest.mark.parametrize("epsilon", [0, 0.1, otf.Relative(0.1)])
@pytest.mark.parametrize("copies", [1, 5])
def test_zero_diameter(atoms, epsilon, copies):
    solution = solved(atoms([3] * copies), atoms([3] * copies), epsilon=epsilon)
    assert float(solution.value) == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("epsilon", [0, otf.Relative(0.1)])
@pytest.mark.parametrize("cost", [otf.costs.SqEuclidean(), otf.costs.Euclidean(), otf.costs.Power(0.5)])
@pytest.mark.parametrize("shape", [(1, 1), (5, 1), (1, 2), (5, 2)])
def test_zero_diameter_has_zero_gradient(epsilon, cost, shape):
    x = torch.ones(shape, dtype=torch.float64, requires_grad=True)
    solved(x, x, cost, epsilon=epsilon).value.backward()
    assert x.grad.abs().max() == 0


def saved_for_backward(problem, **options):
    sizes = []
    with torch.autograd.graph.saved_tensors_hooks(lambda t: sizes.append(t.numel()) or t, lambda t: t):
        otf.solve(problem, on_failure="ignore", **options)
    return sum(sizes)


def test_the_tape_does_not_grow():
    x, _, y, _ = map(torch.from_numpy, random_clouds(40, 50))
    problem = otf.Balanced(x.requires_grad_(), y, epsilon=0.01)
    assert saved_for_backward(problem, max_iter=10) == saved_for_backward(problem, max_iter=1000) < 40 * 50


@pytest.mark.parametrize("width", [1, 2])
def test_upstream_gradient(width):
    x = torch.tensor([[0.0, 0], [1, 0]])[:, :width].requires_grad_()
    (-3 * solved(x, torch.tensor([[2.0, 0], [3, 0]])[:, :width]).value).backward()
    assert x.grad[:, 0].tolist() == [6, 6]


def value_of(problem):
    return float(otf.solve(problem).value)


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.parametrize("epsilon", [0, 1.0])
def test_fork(epsilon):
    x, _, y, _ = random_clouds(700, 700)
    problem = otf.Balanced(x, y, epsilon=epsilon)
    expected = value_of(problem)
    with multiprocessing.get_context("fork").Pool(1) as child:
        assert child.apply_async(value_of, [problem]).get(timeout=120) == expected


def test_unsorted_weights(atoms):
    solution = solved(atoms([2, 0], [0.75, 0.25]), atoms([0, 1]), otf.costs.Euclidean())
    assert float(solution.value) == pytest.approx(1)


@pytest.mark.parametrize("size", [10, 20_000])
@pytest.mark.parametrize("epsilon", [0, 10.0])
def test_size_does_not_change_the_contract(on, size, epsilon):
    def cost(u, v):
        return abs(u[..., 0] - v[..., 1])

    x = on(random_clouds(size, 1)[0])
    assert otf.explain(otf.Balanced(x, x, cost, epsilon=epsilon)).solver is not None
    assert solved(x, x[:3, :], cost, epsilon=epsilon).certificate().gap < 1e-3


def test_a_hessian_that_is_singular_by_rounding():
    problem = otf.Balanced([1, 1e-30], [1e-30, 1], [[0, 5e11], [5e11, 0]], epsilon=otf.Relative(1))
    bounds = otf.solve(problem, on_failure="ignore").certificate()
    assert bounds.lower <= 5e11 <= bounds.upper
