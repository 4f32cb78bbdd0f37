import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import otframe as otf
from tests.helpers import host, random_clouds

SOLVERS = ["auction", "hungarian"]


def assignment(costs):
    return otf.Balanced(*[np.full(costs.shape[0], 1 / costs.shape[0])] * 2, costs)


@pytest.mark.parametrize("solver", SOLVERS)
@given(seed=st.integers(0, 2**16), kind=st.sampled_from(["real", "ties", "forbidden", "scaled", "constant"]))
def test_agrees_with_simplex(solver, seed, kind):
    random, n = np.random.default_rng(seed), 1 + seed % 17
    costs = random.normal(size=(n, n))
    costs = {
        "ties": costs.round(),
        "forbidden": np.where((random.random((n, n)) < 0.5) & ~np.eye(n, dtype=bool), np.inf, costs),
        "scaled": costs * 10.0 ** random.integers(-20, 20),
        "constant": 0 * costs,
    }.get(kind, costs)
    solution, expected = otf.solve(assignment(costs), solver), otf.solve(assignment(costs)).value
    slack = 2e-6 * np.abs(costs[np.isfinite(costs)]).max() + 1e-6 * (kind == "constant")
    assert abs(costs[np.arange(n), solution.plan.permutation()].mean() - expected) <= slack
    assert solution.certificate().gap <= slack


def test_auction_stays_on_the_device_and_tol_sets_its_gap(on):
    x, _, y, _ = random_clouds(12, 12)
    problem = otf.Balanced(on(x), on(y))
    with otf.use_kernels(False):
        rough, fine = otf.solve(problem, "auction", tol=0.3), otf.solve(problem, "auction", tol=1e-7)
    assert (
        fine.certificate().gap < 1e-7 * float(fine.value) < rough.certificate().gap < 0.3 * float(rough.value)
    )
    assert (host(fine.plan.permutation()) == otf.solve(otf.Balanced(x, y)).plan.permutation()).all()


def test_auction_cut_short_raises_and_still_brackets():
    problem = otf.Balanced(*random_clouds(30, 30)[::2])
    with pytest.raises(otf.ConvergenceError) as error:
        otf.solve(problem, "auction", max_iter=1)
    bounds = error.value.solution.certificate()
    assert bounds.lower < otf.solve(problem).value < bounds.upper


@pytest.mark.parametrize("solver", SOLVERS)
def test_runs_only_when_named_and_only_on_assignments(solver):
    x, a, y, _ = random_clouds(6, 6)
    assert otf.explain(otf.Balanced(x, y)).solver == "network_simplex"
    for problem in (
        otf.Balanced(otf.Measure(x, a), y),
        otf.Balanced(x, y[1:]),
        otf.Balanced(x, y, epsilon=1),
    ):
        with pytest.raises(otf.NoSolverError, match=r"equal weights|exact"):
            otf.solve(problem, solver)


def test_hungarian_refuses_a_matrix_past_the_limit():
    with pytest.raises(otf.TooLargeError):
        otf.solve(otf.Balanced(np.zeros((46_341, 2)), np.zeros((46_341, 2))), "hungarian")
