import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import kl_div

import otframe as otf
from otframe.geometry import PointCloud
from tests.helpers import random_clouds, squared_distances, textbook_sinkhorn


def textbook(x, a, y, b, epsilon, costs=squared_distances):
    terms = ((x, a, y, b), (x, a, x, a), (y, b, y, b))
    return np.dot([1, -0.5, -0.5], [textbook_sinkhorn(p, q, costs(u, v), epsilon)[0] for u, p, v, q in terms])


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_clouds(on, dtype):
    x, a, y, b = random_clouds(7, 5)
    source, target = otf.Measure(on(x, dtype), on(2 * a, dtype)), otf.Measure(on(y, dtype), on(2 * b, dtype))
    found = otf.sinkhorn_divergence(source, target, epsilon=1.5)
    assert found.dtype == source.weights.dtype
    assert float(found) == pytest.approx(textbook(x, 2 * a, y, 2 * b, 1.5), rel=1e-5)


def test_an_asymmetric_cost_and_a_matrix_free_geometry():
    def cost(u, v):
        return ((u - v) ** 2).sum(-1) + np.maximum(u - v, 0).sum(-1)

    x, a, y, b = random_clouds(5, 6)
    expected = textbook(x, a, y, b, 2.0, lambda u, v: cost(u[:, None], v[None]))
    measures = otf.Measure(x, a), otf.Measure(y, b)
    for given_cost in (cost, PointCloud(x, y, cost, memory_budget=0)):
        assert otf.sinkhorn_divergence(*measures, epsilon=2.0, cost=given_cost) == pytest.approx(expected)


def test_grids_and_histograms(on):
    a, b = (values / values.sum() for values in np.random.default_rng(0).random((2, 3, 4)))
    x = otf.Measure.grid(a).points
    expected = textbook(x, a.ravel(), x, b.ravel(), 0.1)
    grids = otf.sinkhorn_divergence(otf.Measure.grid(on(a)), otf.Measure.grid(on(b)), epsilon=0.1)
    bins = otf.sinkhorn_divergence(
        on(a.ravel()), on(b.ravel()), epsilon=0.1, cost=on(squared_distances(x, x))
    )
    assert [float(grids), float(bins)] == pytest.approx([expected] * 2)


def test_a_relative_epsilon_is_shared():
    x, _, y, _ = random_clouds(6, 5)
    expected = otf.sinkhorn_divergence(x, y, epsilon=0.3 * squared_distances(x, y).std())
    assert otf.sinkhorn_divergence(x, y, epsilon=otf.Relative(0.3)) == pytest.approx(expected)


@given(seed=st.integers(0, 999), n=st.integers(1, 30), epsilon=st.sampled_from([1e-4, 0.05, 30.0]))
def test_a_translation_costs_its_squared_length(seed, n, epsilon):
    x, a, *_ = random_clouds(n, 1, seed=seed)
    found = otf.sinkhorn_divergence(otf.Measure(x, a), otf.Measure(x + 0.5, a), epsilon=epsilon)
    assert found == pytest.approx(0.5, rel=1e-5)


def test_gradcheck():
    def value(x, a, y, b):
        return otf.sinkhorn_divergence(otf.Measure(x, a), otf.Measure(y, b), epsilon=0.5, tol=1e-12)

    inputs = [torch.tensor(array, requires_grad=True) for array in random_clouds(4, 3)]
    assert torch.autograd.gradcheck(value, inputs, eps=5e-7, fast_mode=True)


@pytest.mark.parametrize("epsilon", [1e-4, 1e-2, 1.0])
def test_a_self_term_takes_few_sweeps(epsilon):
    x = random_clouds(300, 1)[0]
    solution = otf.solve(otf.Balanced(x, x, epsilon=epsilon))
    assert solution.solver == "symmetric_sinkhorn"
    assert solution.iterations < 20
    assert solution.certificate().gap < 1e-4


def test_an_asymmetry_that_the_sample_misses_is_still_solved():
    x = random_clouds(200, 1)[0]
    costs, a = squared_distances(x, x), np.full(200, 1 / 200)
    costs[1, 2] = -3
    solution = otf.solve(otf.Balanced(a, a, costs, epsilon=1.0), "symmetric_sinkhorn")
    assert solution.value == pytest.approx(textbook_sinkhorn(a, a, costs, 1.0)[0])


def test_a_matrix_between_different_bins_is_refused():
    with pytest.raises(otf.InputError, match="same bins"):
        otf.sinkhorn_divergence([0.5, 0.5], [1.0], epsilon=1.0, cost=np.ones((2, 1)))


def test_unbalanced_has_the_mass_correction(on):
    def term(x, a, y, b, epsilon=0.5, rho=2.0):
        kernel, v = np.exp(-squared_distances(x, y) / epsilon), np.ones(len(b))
        for _ in range(300):
            u = (kernel @ (b * v)) ** (-rho / (rho + epsilon))
            v = (kernel.T @ (a * u)) ** (-rho / (rho + epsilon))
        plan = np.outer(a * u, b * v) * kernel
        penalties = kl_div(plan.sum(1), a).sum() + kl_div(plan.sum(0), b).sum()
        return (
            (plan * squared_distances(x, y)).sum()
            + rho * penalties
            + epsilon * kl_div(plan, np.outer(a, b)).sum()
        )

    x, a, y, b = random_clouds(5, 4)
    expected = term(x, a, y, 3 * b) - (term(x, a, x, a) + term(y, 3 * b, y, 3 * b)) / 2 + 0.25 * 2**2
    source, target = otf.Measure(on(x), on(a)), otf.Measure(on(y), on(3 * b))
    options = {"epsilon": 0.5, "penalty": otf.divergences.KL(2.0)}
    assert float(otf.sinkhorn_divergence(source, target, **options)) == pytest.approx(expected)
    assert float(otf.sinkhorn_divergence(target, target, **options)) == pytest.approx(0, abs=1e-9)


def test_unbalanced_gradcheck():
    def value(x, a, y, b):
        measures = otf.Measure(x, a), otf.Measure(y, 2 * b)
        return otf.sinkhorn_divergence(*measures, epsilon=0.5, penalty=otf.divergences.KL(), tol=1e-12)

    inputs = [torch.tensor(array, requires_grad=True) for array in random_clouds(4, 3)]
    assert torch.autograd.gradcheck(value, inputs, fast_mode=True)


def test_gaussians_match_their_fine_discretisation(on):
    x = np.linspace(-9, 9, 120)
    a, b = np.exp(-(x**2) / 2), np.exp(-((x - 1) ** 2) / 4)
    expected = textbook(x[:, None], a / a.sum(), x[:, None], b / b.sum(), 1.5)
    source, target = otf.Gaussian(on([0]), on([[1]])), otf.Gaussian(on([1]), on([[2]]))
    assert float(otf.sinkhorn_divergence(source, target, epsilon=1.5)) == pytest.approx(expected, rel=1e-5)
