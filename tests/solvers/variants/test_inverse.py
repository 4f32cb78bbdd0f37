import cvxpy as cp
import numpy as np
import pytest
import torch

import otframe as otf
from tests.helpers import host, random_clouds, textbook_sinkhorn

X, A, Y, B = random_clouds(7, 6)
FEATURES = np.random.default_rng(1).normal(size=(4, 7, 6))
THETA = np.array([1.0, 0.0, -0.5, 0.0])


def noisy_plan():
    plan = textbook_sinkhorn(A, B, np.tensordot(THETA, FEATURES, 1), 0.5)[1]
    return plan * np.random.default_rng(2).uniform(0.3, 1.7, plan.shape)


def test_recovers_planted_features_and_ignores_the_gauge(on):
    plan = textbook_sinkhorn(A, B, np.tensordot(THETA, FEATURES, 1), 0.5)[1]
    gauge = X[:, :1] + Y[:, 0]
    solution = otf.solve(otf.Inverse(on(plan), [*map(on, FEATURES + gauge), on(gauge)], epsilon=0.5))
    np.testing.assert_allclose(host(solution.parameters), [*THETA, 0], atol=1e-5)
    f, g = map(host, solution.potentials)
    implied = np.outer(A, B) * np.exp((f[:, None] + g - host(solution.cost)) / 0.5)
    np.testing.assert_allclose(implied, plan, atol=1e-6)


def test_recovers_a_planted_bilinear_cost(on):
    x, matrix = np.c_[X, X[:, 0] ** 2], np.array([[1.0, -2.0, 0.3], [0.5, 0.0, -1.0]])
    plan = textbook_sinkhorn(A, B, x @ matrix.T @ Y.T, 2.0)[1]
    solution = otf.solve(otf.Inverse(on(plan), points=(on(x), on(Y)), epsilon=2.0))
    np.testing.assert_allclose(host(solution.cost.A), matrix, atol=1e-4)


def test_recovers_a_matching_and_its_cost_up_to_scale():
    x, _, y, _ = random_clouds(80, 80)
    matrix = np.array([[-1.0, 0.7], [0.2, -0.4]])
    matching = otf.solve(otf.Balanced(x, y, otf.costs.Bilinear(matrix))).plan
    solution = otf.solve(otf.Inverse(matching.sparse(), points=(x, y)))
    found = solution.parameters
    assert solution.value < 1e-9
    np.testing.assert_allclose(found / np.linalg.norm(found), matrix / np.linalg.norm(matrix), atol=0.05)
    np.testing.assert_allclose(otf.solve(otf.Balanced(x, y, solution.cost)).plan.dense(), matching.dense())


@pytest.mark.parametrize("l1", [0, 0.08])
@pytest.mark.parametrize("epsilon", [0, 0.5])
def test_matches_cvxpy_on_a_plan_that_no_cost_explains(epsilon, l1):
    plan = noisy_plan()
    a, b, mass = plan.sum(1), plan.sum(0), plan.sum()
    theta, f, g = cp.Variable(4), cp.Variable((7, 1)), cp.Variable((1, 6))
    costs = sum(theta[r] * FEATURES[r] for r in range(4))
    loss, constraints = cp.sum(cp.multiply(plan, costs - f - g)) + l1 * cp.norm1(theta), []
    if epsilon:
        loss += epsilon * cp.sum(cp.multiply(np.outer(a, b), cp.exp((f + g - costs) / epsilon)))
        loss += epsilon * ((plan * np.log(plan / np.outer(a, b))).sum() - mass)
    else:
        constraints = [f + g <= costs, cp.sum(cp.multiply(np.outer(a, b) / mass - plan, costs)) == mass]
    expected = cp.Problem(cp.Minimize(loss), constraints).solve(cp.CLARABEL)
    solution = otf.solve(otf.Inverse(plan, FEATURES, epsilon=epsilon, l1=l1))
    bounds = solution.certificate()
    assert solution.value == pytest.approx(expected, abs=2e-6)
    assert bounds.lower - 1e-7 <= expected <= bounds.upper + 1e-7
    assert bounds.gap < 1e-5
    np.testing.assert_allclose(solution.parameters, theta.value, atol=1e-3)
    assert ((np.abs(solution.parameters) < 1e-12) == (np.abs(theta.value) < 1e-6)).all()


def test_the_independent_plan_has_no_exact_explanation():
    with pytest.raises(otf.InfeasibleError, match="independent"):
        otf.solve(otf.Inverse(np.outer(A, B), FEATURES))


def test_a_gradient_is_refused_aloud():
    features = torch.tensor(FEATURES, requires_grad=True)
    with pytest.raises(otf.GradientError):
        otf.solve(otf.Inverse(noisy_plan(), features, epsilon=0.5)).value.backward()


@pytest.mark.parametrize("epsilon", [0, 0.5])
def test_counts_and_repeated_features_change_nothing(epsilon):
    plain = otf.solve(otf.Inverse(noisy_plan(), FEATURES, epsilon=epsilon))
    repeated = np.r_[FEATURES, FEATURES[:1] + 1e-9 * FEATURES[1:2] ** 2]
    solution = otf.solve(otf.Inverse(1e9 * noisy_plan(), repeated, epsilon=epsilon))
    assert solution.value == pytest.approx(1e9 * plain.value, rel=1e-5)
    assert solution.certificate().gap < 1e-4 * solution.value
    np.testing.assert_allclose(solution.cost, plain.cost, atol=1e-3)
    np.testing.assert_allclose(solution.plan.marginals[0], 1e9 * noisy_plan().sum(1))
    if epsilon:
        (f, g), (a, b) = solution.potentials, solution.plan.marginals
        implied = np.outer(a, b) * np.exp((f[:, None] + g - solution.cost) / epsilon)
        np.testing.assert_allclose(implied, solution.plan.dense(), rtol=1e-6)


def test_relative_epsilon_means_what_it_does_for_balanced(on):
    plan = otf.solve(otf.Balanced(A, B, FEATURES[0], epsilon=otf.Relative(0.7))).plan.dense()
    solution = otf.solve(otf.Inverse(on(plan), on(FEATURES[:1]), epsilon=otf.Relative(0.7)))
    np.testing.assert_allclose(host(solution.parameters), [1], rtol=1e-4)
    products = [np.outer(x, y) for x in X.T for y in Y.T]
    bilinear = otf.Inverse(on(plan), points=(on(X), on(Y)), epsilon=otf.Relative(1))
    assert bilinear.epsilon == pytest.approx(otf.Inverse(plan, products, epsilon=otf.Relative(1)).epsilon)
    assert otf.Inverse(plan, np.full((1, 7, 6), 3.0), epsilon=otf.Relative(0.1)).epsilon == 0.1
