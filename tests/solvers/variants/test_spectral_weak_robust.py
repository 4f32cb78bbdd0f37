import math

import cvxpy as cp
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog
from scipy.special import xlogy

import otframe as otf
from otframe.gauges import KyFan, Schatten
from tests.helpers import highs_value, host, random_clouds, squared_distances, textbook_sinkhorn

X, A, Y, B = random_clouds(7, 8, 3)


def measures(on=np.asarray):
    return otf.Measure(on(X), on(A)), otf.Measure(on(Y), on(B))


def over_couplings(objective):
    plan = cp.Variable((7, 8), nonneg=True)
    return cp.Problem(cp.Minimize(objective(plan)), [plan.sum(1) == A, plan.sum(0) == B]).solve(cp.CLARABEL)


def covariance(plan):
    across = X.T @ plan @ Y
    return (X.T * A) @ X + (Y.T * B) @ Y - across - across.T


def assert_optimal(solution, expected):
    bounds = solution.certificate()
    assert float(solution.value) == pytest.approx(expected, rel=3e-6)
    assert bounds.lower - 5e-7 <= expected <= bounds.upper + 5e-7  # the accuracy of Clarabel
    assert bounds.gap <= 1e-5 * max(1, abs(expected))


@pytest.mark.parametrize(
    ("gauge", "norm"),
    [
        (KyFan(1), cp.lambda_max),
        (KyFan(2), lambda matrix: cp.lambda_sum_largest(matrix, 2)),
        (KyFan(3), cp.trace),
        (Schatten(1), cp.trace),
        (Schatten(2), lambda matrix: cp.norm(matrix, "fro")),
        (Schatten(math.inf), cp.lambda_max),
    ],
)
def test_spectral_matches_cvxpy(gauge, norm):
    solution = otf.solve(otf.Spectral(*measures(), gauge=gauge))
    assert_optimal(solution, over_couplings(lambda plan: norm(covariance(plan))))
    np.testing.assert_allclose(solution.covariance, covariance(solution.plan.dense()), atol=1e-12)


@given(seed=st.integers(0, 999), p=st.floats(1.1, 9))
def test_the_worst_metric_is_allowed_and_gives_the_value(seed, p):
    x, a, y, b = random_clouds(5, 4, 3, seed)
    solution = otf.solve(otf.Spectral(otf.Measure(x, a), otf.Measure(y, b), gauge=Schatten(p)))
    steps = x[:, None] - y
    costs = np.einsum("ijk,kl,ijl->ij", steps, solution.metric, steps)
    assert np.linalg.norm(np.linalg.eigvalsh(solution.metric), p / (p - 1)) <= 1 + 1e-9
    assert highs_value(a, b, costs) == pytest.approx(solution.value, rel=2e-6)


def test_spectral_resumes_from_its_metric():
    problem = otf.Spectral(*measures(), gauge=Schatten(2))
    first = otf.solve(problem)
    assert otf.solve(problem, init=first).history[0] < first.history[0]


def test_subspace_robust_distance_of_a_translation(on):
    found = otf.subspace_robust_wasserstein(on(X), on(X + np.array([3, 0, 4])), k=1)
    assert float(found) == pytest.approx(5, rel=1e-6)
    assert otf.subspace_robust_wasserstein(X, Y, 3) == pytest.approx(otf.wasserstein(X, Y))
    assert otf.subspace_robust_wasserstein(X, Y, 1) < 0.9 * otf.wasserstein(X, Y)


def test_barycentric_weak_matches_cvxpy(on):
    solution = otf.solve(otf.Weak(*measures(on)))
    roots = np.sqrt(A)[:, None]
    assert_optimal(
        solution, over_couplings(lambda P: cp.sum_squares(roots * X - cp.multiply(1 / roots, P @ Y)))
    )
    assert A @ ((host(solution.map()) - X) ** 2).sum(1) == pytest.approx(float(solution.value))


@given(seed=st.integers(0, 999))
def test_weak_vanishes_in_convex_order(seed):
    x, a, noise, _ = random_clouds(6, 6, 2, seed)
    spread = otf.Measure(np.r_[x + noise, x - noise], np.r_[a, a] / 2)
    assert otf.solve(otf.Weak(otf.Measure(x, a), spread)).value < 1e-7
    assert otf.solve(otf.Weak(spread, otf.Measure(x, a))).value > 1e-3


def test_a_quartic_weak_cost(on):
    def cost(x, y, laws):
        return otf.namespace(x).sum((laws @ y - x) ** 4, axis=1)

    problem = otf.Weak(*measures(on), cost, gradient=lambda x, y, laws: 4 * (laws @ y - x) ** 3 @ y.T)
    expected = over_couplings(
        lambda P: A @ cp.sum(cp.power(cp.multiply(1 / A[:, None], P @ Y) - X, 4), axis=1)
    )
    assert_optimal(otf.solve(problem), expected)


@pytest.mark.parametrize("elsewhere", ["numpy", "torch"])
def test_entropic_transport_is_a_weak_cost(elsewhere):
    costs = squared_distances(X, Y)
    problem = otf.Weak(
        *measures(),
        lambda x, y, laws: (laws * costs + xlogy(laws, laws / B)).sum(1),
        gradient=lambda x, y, laws: costs + np.log(laws / B) + 1,
    )
    assert_optimal(otf.solve(problem, backend=elsewhere), textbook_sinkhorn(A, B, costs, 1.0)[0])


def test_gradient_in_a_weak_cost_parameter():
    scale = torch.tensor(2.0, dtype=torch.float64, requires_grad=True)
    problem = otf.Weak(
        *measures(torch.tensor),
        lambda x, y, laws: scale * ((laws @ y - x) ** 2).sum(1),
        gradient=lambda x, y, laws: 2 * scale * (laws @ y - x) @ y.T,
    )
    otf.solve(problem).value.backward()
    assert float(scale.grad) == pytest.approx(otf.solve(otf.Weak(*measures())).value, rel=1e-5)


def robust_program(a, distances, losses, radius, p):
    n, m = distances.shape
    allowed = (distances <= radius if p == math.inf else np.isfinite(distances)).ravel()
    budget = {} if p == math.inf else {"A_ub": distances.ravel()[None, allowed] ** p, "b_ub": [radius**p]}
    return linprog(
        -np.tile(losses, n)[allowed], A_eq=np.kron(np.eye(n), np.ones(m))[:, allowed], b_eq=a, **budget
    )


@given(seed=st.integers(0, 999), p=st.sampled_from([1, 2, 3.5, math.inf]), radius=st.floats(0.05, 4))
def test_robust_matches_highs(seed, p, radius):
    x, a, y, _ = random_clouds(5, 9, 2, seed)
    candidates, losses = np.r_[x, y], np.random.default_rng(seed).normal(size=14)
    solution = otf.solve(otf.Robust(otf.Measure(x, a), losses, candidates, radius=radius, p=p))
    expected = robust_program(a, np.sqrt(squared_distances(x, candidates)), losses, radius, p)
    assert_optimal(solution, -expected.fun)
    assert solution.measure.weights @ losses == pytest.approx(-expected.fun)
    if p < math.inf:
        assert solution.multiplier == pytest.approx(-expected.ineqlin.marginals[0], abs=1e-7)
        assert otf.wasserstein(otf.Measure(x, a), solution.measure, p=p) <= radius * (1 + 1e-9)


@pytest.mark.parametrize("p", [2, math.inf])
def test_robust_with_a_distance_matrix_that_forbids(on, p):
    distances = np.sqrt(squared_distances(X, X))
    losses = np.arange(7.0)
    distances[:4, 6] = np.inf
    solution = otf.solve(otf.Robust(on(A), on(losses), radius=1.5, p=p, distance=on(distances)))
    assert_optimal(solution, -robust_program(A, distances, losses, 1.5, p).fun)


def test_robust_gradient_in_the_losses_is_the_worst_measure():
    losses = torch.arange(7.0, dtype=torch.float64, requires_grad=True)
    solution = otf.solve(otf.Robust(otf.Measure(X, A), losses, radius=0.8))
    solution.value.backward()
    np.testing.assert_allclose(losses.grad, host(solution.measure.weights))
    assert np.abs(host(losses.grad) - A).sum() > 0.1


def test_robust_takes_a_loss_function_and_a_distance():
    line = np.linspace(0, 3, 31)
    problem = otf.Robust(
        otf.Measure([0.0]), lambda z: z[:, 0], line, radius=1, distance=lambda x, y: 2 * abs(x - y).sum(-1)
    )
    assert otf.solve(problem).value == pytest.approx(0.5)


def test_tied_directions_take_few_iterations():
    x, y = np.random.default_rng(0).normal(size=(2, 100, 10))
    solution = otf.solve(otf.Spectral(x, y, gauge=KyFan(2)), max_iter=40)
    steps = x[:, None] - y
    costs, uniform = np.einsum("ijk,kl,ijl->ij", steps, solution.metric, steps), np.full(100, 0.01)
    assert highs_value(uniform, uniform, costs) == pytest.approx(solution.value, rel=2e-6)


def test_a_weak_cost_between_two_dimensions(on):
    def cost(x, y, laws):
        return (laws @ y[:, 0] - x[:, 0]) ** 2

    def gradient(x, y, laws):
        return 2 * (laws @ y[:, :1] - x) * y[:, 0]

    problem = otf.Weak(on(X[:, :1]), on(Y), cost, gradient=gradient)
    solution = otf.solve(problem)
    assert problem.cost is cost and solution.map().shape == (7, 3)
    assert float(solution.value) == pytest.approx(otf.solve(otf.Weak(X[:, :1], Y[:, :1])).value, rel=1e-5)
    with pytest.raises(otf.InputError, match="one dimension"):
        solution.interpolate(0.5)
