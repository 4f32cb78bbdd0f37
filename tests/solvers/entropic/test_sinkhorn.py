import math

import numpy as np
import ot
import pytest
from hypothesis import given
from hypothesis import strategies as st

import otframe as otf
from otframe.solvers.scaling.newton import newton_solve
from tests.helpers import highs_value, host, random_clouds, squared_distances, textbook_sinkhorn


def test_matches_the_textbook_and_pot(on):
    x, a, y, b = random_clouds(12, 17)
    solution = otf.solve(
        otf.Balanced(otf.Measure(on(x), on(a)), otf.Measure(on(y), on(b)), epsilon=0.3), tol=1e-11
    )
    value, plan = textbook_sinkhorn(a, b, squared_distances(x, y), 0.3)
    assert float(solution.value) == pytest.approx(value, abs=1e-11)
    assert np.allclose(host(solution.plan.dense()), plan, atol=1e-11)
    assert np.allclose(plan, ot.sinkhorn(a, b, squared_distances(x, y), 0.3), atol=1e-8)
    f, g = map(host, solution.potentials)
    assert f @ a == pytest.approx(g @ b)
    assert np.allclose(np.outer(a, b) * np.exp((f[:, None] + g - squared_distances(x, y)) / 0.3), plan)


@given(st.integers(1, 25), st.integers(1, 25), st.integers(0, 999), st.integers(-8, 3), st.booleans())
def test_converges_at_any_epsilon(n, m, seed, exponent, clustered):
    x, a, y, b = random_clouds(n, m, seed=seed)
    if clustered:
        x[::2] += 5
        y[::3] += 5
    epsilon = 10.0**exponent
    solution = otf.solve(otf.Balanced(otf.Measure(x, a), otf.Measure(y, b), epsilon=epsilon))
    exact = highs_value(a, b, squared_distances(x, y))
    assert exact - 1e-6 <= solution.value <= exact + epsilon * math.log(min(n, m)) + 1e-6
    assert solution.certificate().gap < 1e-3 * max(1, epsilon)


def test_a_small_imbalance_crosses_a_wide_gap(on):
    problem = otf.Balanced(on([0.5001, 0.4999]), on([0.5, 0.5]), on([[0, 1000], [1000, 0]]), epsilon=0.01)
    assert float(otf.solve(problem, tol=1e-9).transport_cost) == pytest.approx(0.1, rel=1e-4)


@pytest.mark.parametrize("kernels", [True, False])
def test_vanishing_weights(kernels):
    t = np.linspace(0, 1, 60)
    a, b = np.exp(-900 * (t - 0.2) ** 2), np.exp(-700 * (t - 0.7) ** 2)
    a, b, costs = a / a.sum(), b / b.sum(), (t[:, None] - t) ** 2
    with otf.use_kernels(kernels):
        solution = otf.solve(otf.Balanced(a, b, costs, epsilon=1e-3), tol=1e-10)
    value, plan = textbook_sinkhorn(a, b, costs, 1e-3)
    assert solution.value == pytest.approx(value, abs=1e-10)
    assert np.allclose(solution.plan.dense(), plan, rtol=0, atol=1e-9)
    assert np.allclose(solution.plan.marginals[0], a, rtol=1e-6, atol=0)


def test_forbidden_pairs(on):
    x, a, y, b = random_clouds(8, 9)
    costs = np.where(np.random.default_rng(1).random((8, 9)) < 0.3, np.inf, squared_distances(x, y))
    solution = otf.solve(otf.Balanced(on(a), on(b), on(costs), epsilon=0.5))
    assert float(solution.value) == pytest.approx(textbook_sinkhorn(a, b, costs, 0.5)[0], abs=1e-8)
    assert host(solution.plan.dense())[np.isinf(costs)].max() == 0
    assert solution.certificate().gap < 1e-4


def test_forbidden_pairs_that_force_an_allowed_one_to_zero(on):
    costs = np.where(np.tri(4), 1.0, np.inf)
    solution = otf.solve(otf.Balanced(on([0.25] * 4), on([0.25] * 4), on(costs), epsilon=0.5))
    assert float(solution.value) == pytest.approx(1 + 0.5 * math.log(4), abs=1e-5)
    assert solution.certificate().gap < 1e-4


def test_an_empty_atom_may_be_forbidden_everything(on):
    solution = otf.solve(
        otf.Balanced(on([1, 0]), on([0, 1]), on([[np.inf, 2], [np.inf, np.inf]]), epsilon=0.5)
    )
    assert float(solution.value) == pytest.approx(2)
    assert all(np.isfinite(host(potential)).all() for potential in solution.potentials)
    assert solution.certificate().gap < 1e-9


@pytest.mark.parametrize(("dtype", "epsilon", "tol"), [("float64", 0.1, 1e-30), ("float32", 1e-9, None)])
def test_an_unreachable_tolerance_is_a_prompt_error(dtype, epsilon, tol):
    x, a, y, b = (array.astype(dtype) for array in random_clouds(9, 8))
    with pytest.raises(otf.ConvergenceError, match="float64") as caught:
        otf.solve(otf.Balanced(otf.Measure(x, a), otf.Measure(y, b), epsilon=epsilon), tol=tol)
    assert caught.value.solution.iterations < 1000


def test_warm_start():
    x, _, y, _ = random_clouds(60, 80)
    problem = otf.Balanced(x, y, epsilon=0.1)
    cold = otf.solve(problem)
    assert otf.solve(problem, init=cold).iterations == 1
    unrelated = otf.solve(otf.Balanced(10 * x[::-1], y, epsilon=0.1))
    assert otf.solve(problem, init=unrelated).value == pytest.approx(cold.value, abs=1e-8)
    with pytest.raises(otf.InputError, match=r"init .* \(60, 80\)"):
        otf.solve(otf.Balanced(x[:5], y, epsilon=0.1), init=cold)


@pytest.mark.parametrize("solver", ["sinkhorn", "multiscale_sinkhorn"])
def test_heavy_tails_take_few_sweeps_and_no_newton_step(monkeypatch, solver):
    x, y = np.random.default_rng(0).standard_t(1.5, size=(2, 400, 2))
    monkeypatch.setattr("otframe.solvers.entropic.balanced_scheme.pair_newton_price", lambda _: math.inf)
    solution = otf.solve(otf.Balanced(x, y, epsilon=0.3), solver, max_iter=400)
    assert solution.certificate().gap < 1e-3 * solution.value


def test_a_nearly_sharp_plan_is_preconditioned(monkeypatch):
    x, _, y, _ = random_clouds(200, 200, 50)
    monkeypatch.setattr("otframe.solvers.entropic.balanced_scheme.pair_newton_price", lambda _: math.inf)
    problem = otf.Balanced(x, y, epsilon=0.7)
    solution = otf.solve(problem)
    monkeypatch.setattr("otframe.solvers.entropic.balanced_scheme.BalancedScheme.inertia", lambda *_: None)
    plain = otf.solve(problem)
    assert solution.value == pytest.approx(plain.value, rel=1e-8)
    assert solution.iterations < plain.iterations / 2


def test_a_singular_hessian_gives_no_step(on):
    assert host(newton_solve(on(np.ones((2, 2))), on([1, 2]))).tolist() == [0, 0]
