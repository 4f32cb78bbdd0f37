"""Balanced with regularisers other than KL."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
import torch

import otframe as otf
from otframe.divergences import TV, Burg, ChiSquare, Hellinger, JensenShannon, Power
from tests.divergences.test_divergences import NaiveKL
from tests.helpers import highs_value, host, random_clouds, squared_distances, textbook_sinkhorn
from tests.problems.test_relaxed import MODELS, assert_closes

X, A, Y, B = random_clouds(5, 7)
COSTS = squared_distances(X, Y)


def convex_program(a, b, epsilon, regularizer):
    plan = cp.Variable(COSTS.shape, nonneg=True)
    blur = epsilon * regularizer.weight * cp.sum(MODELS[type(regularizer)](plan, np.outer(a, b)))
    objective = cp.Minimize(cp.sum(cp.multiply(COSTS, plan)) + blur)
    return cp.Problem(objective, [cp.sum(plan, 1) == a, cp.sum(plan, 0) == b]).solve(cp.CLARABEL), plan.value


@pytest.mark.parametrize("mass", [1, 3])
@pytest.mark.parametrize(
    "regularizer", [ChiSquare(2), Burg(), Hellinger(), JensenShannon(), Power(3)], ids=repr
)
def test_against_a_convex_program(regularizer, mass):
    value, plan = convex_program(mass * A, mass * B, 0.2, regularizer)
    solution = otf.solve(otf.Balanced(mass * A, mass * B, COSTS, epsilon=0.2, regularizer=regularizer))
    assert_closes(solution, value)
    np.testing.assert_allclose(solution.plan.dense(), plan, atol=2e-4)


@pytest.mark.parametrize("regularizer", [Power(1), NaiveKL()], ids=repr)
def test_kl_in_disguise_is_sinkhorn(regularizer, on):
    value, plan = textbook_sinkhorn(A, B, COSTS, 0.5)
    problem = otf.Balanced(on(A), on(B), on(COSTS), epsilon=0.5, regularizer=regularizer)
    solution = otf.solve(problem)
    assert isinstance(problem, otf.Balanced)
    assert float(solution.value) == pytest.approx(value)
    np.testing.assert_allclose(host(solution.plan.dense()), plan, atol=1e-6)


def test_chi_square_plans_are_sparse_and_warm_start():
    x, _, y, _ = random_clouds(150, 140)
    problem = otf.Balanced(x, y, epsilon=0.002, regularizer=ChiSquare())
    solution = otf.solve(problem)
    assert solution.plan.sparse().nnz < 0.05 * 150 * 140
    assert_closes(solution)
    assert otf.solve(problem, init=solution).iterations < 3


@pytest.mark.parametrize("regularizer", [Burg(), ChiSquare()], ids=repr)
def test_gradient_at_any_mass(regularizer):
    def value(a, b, costs):
        problem = otf.Balanced(a, b * a.sum() / b.sum(), costs, epsilon=0.5, regularizer=regularizer)
        return otf.solve(problem, tol=1e-9).value

    inputs = [torch.tensor(array, requires_grad=True) for array in (2 * A, B, COSTS)]
    assert torch.autograd.gradcheck(value, inputs, eps=1e-5, atol=1e-5, fast_mode=True)


def test_without_epsilon_it_is_exact():
    solution = otf.solve(otf.Balanced(A, B, COSTS, regularizer=Burg()))
    assert solution.value == pytest.approx(highs_value(A, B, COSTS))


def test_pickles():
    problem = otf.Balanced(X, Y, epsilon=1, regularizer=Burg())
    assert repr(pickle.loads(pickle.dumps(problem))) == repr(problem)


def test_refusals():
    with pytest.raises(otf.InputError, match="smooth"):
        otf.Balanced(X, Y, epsilon=1, regularizer=TV())
    with pytest.raises(otf.InfeasibleError, match="every pair"):
        otf.solve(otf.Balanced([1, 1], [1, 1], [[0, np.inf], [1, 0]], epsilon=1, regularizer=Burg()))
    with pytest.raises(otf.TooLargeError, match="ChiSquare"):
        otf.solve(otf.Balanced(*[np.zeros((46_341, 2))] * 2, epsilon=1, regularizer=Burg()))
